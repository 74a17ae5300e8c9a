"""Fetches a feed's rows for a stream or a sync, in the way that a list fetches its page."""

from __future__ import annotations

from typing import Any

from django.db import models

from django_fieldspace.api.read import fitting
from django_fieldspace.api.serializers.presenter import Presenter
from django_fieldspace.feed import Change
from django_fieldspace.query.walk import Walk


def load_changes(presenter: Presenter, rows: models.QuerySet[Any], count: int) -> list[Change[Any]]:
    """The oldest rows, in a form that only this presenter can show. Can raise ``TooLarge``."""
    walk = Walk(rows.order_by("sync_position"))
    del walk.keys[1:]  # No two rows have one position, and the index has no more.
    presenter.prepare(walk)
    fetcher = fitting.FittingFetcher(walk.fetcher)
    found = fetcher.fetch(walk.rows, walk.keys, 0, count)
    return [Change(None, 0, fetcher.value(row, "sync_position"), row) for row in found]
