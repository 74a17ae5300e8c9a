"""Looks for a page of the newest rows among only the last few of each scope and principal.

Otherwise the database fetches and sorts every row that is shared with the caller.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from django.db import models

from django_fieldspace.conf import get_settings
from django_fieldspace.feed import Feed
from django_fieldspace.feed.head import Head, position_before_newest
from django_fieldspace.query.filters import Filters
from django_fieldspace.query.keyset import Key
from django_fieldspace.query.walk import Walk


def is_worth_trying(walk: Walk, head: Head, filters: Filters) -> bool:
    first = walk.keys[0]
    is_newest_first = first.name == "last_modified" and first.descending
    return head.shared and is_newest_first and filters == Filters() and get_settings().FAST_PATHS


class NewestFetcher:
    """``rows_after`` gives the walk's rows, less any that are at or before a position."""

    def __init__(
        self,
        walk: Walk,
        feed: Feed[Any],
        head: Head,
        rows_after: Callable[[int], models.QuerySet[Any]],
    ) -> None:
        self._fetcher = walk.fetcher
        self._rows = walk.rows
        self._feed = feed
        self._diverged = head.diverged
        self._rows_after = rows_after
        self.value = walk.fetcher.value

    def fetch(
        self, rows: models.QuerySet[Any], keys: Sequence[Key], offset: int, count: int
    ) -> list[Any]:
        after = 0
        if rows is self._rows:
            after = position_before_newest(self._feed.visibility, offset + count)
        if after and after >= self._diverged:  # The rows after it have the newest stamps.
            found = self._fetcher.fetch(self._rows_after(after), keys, offset, count)
            if len(found) == count:
                return found
        return self._fetcher.fetch(rows, keys, offset, count)
