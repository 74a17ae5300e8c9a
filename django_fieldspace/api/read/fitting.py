"""Keeps a page within ``MAX_PAGE_BYTES``: in memory as it is fetched, and then on the wire."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

from django.db import models

from django_fieldspace.api.fastpath.fetching import PlanFetcher
from django_fieldspace.api.fastpath.printing import Printed
from django_fieldspace.api.http.replies import Record
from django_fieldspace.api.http.weights import are_within, weights_of
from django_fieldspace.conf import get_settings
from django_fieldspace.query import sizes
from django_fieldspace.query.keyset import Key
from django_fieldspace.query.walk import Fetcher

#: Rows can hold more than their records show, so loading them is allowed this many times the limit.
LOADING_MARGIN = 2


class TooLarge(Exception):
    def __init__(self, fitting: int) -> None:
        #: How many records to try with.
        self.fitting = fitting


class FittingFetcher:
    """Raises ``TooLarge`` in place of loading too much."""

    def __init__(self, fetcher: Fetcher) -> None:
        self.fetcher = fetcher
        self.value = fetcher.value

    def fetch(
        self, rows: models.QuerySet[Any], keys: Sequence[Key], offset: int, count: int
    ) -> list[Any]:
        fields = sizes.loaded_large_fields(rows)
        if isinstance(self.fetcher, PlanFetcher):
            most_each = most_loaded_bytes() // count
            found = self.fetcher.fetch_if_small(rows, keys, offset, count, most_each)
            if found is not None:
                return found
            fields = self.fetcher.plan.large_fields
        if fields:
            ordered = rows.order_by(*(key.order_by() for key in keys))
            # The last row is fetched only to see whether there are more.
            measured = sizes.sizes_of(ordered, fields, slice(offset, offset + count - 1))
            _require_fit(measured, most_loaded_bytes())
        return self.fetcher.fetch(rows, keys, offset, count)


def how_many_to_load(ordered: models.QuerySet[Any], wanted: int) -> int:
    return sizes.rows_that_fit(ordered, wanted, most_loaded_bytes())


def most_loaded_bytes() -> int:
    return get_settings().MAX_PAGE_BYTES * LOADING_MARGIN


def sendable(records: Sequence[Record]) -> Sequence[Record]:
    limit = get_settings().MAX_PAGE_BYTES
    _require_fit(weights(records, limit), limit)
    return records


def weights(records: Sequence[Record], limit: int = 0) -> Iterable[int]:
    """The bytes of each. There may be none if together they cannot pass the limit."""
    if isinstance(records, Printed):
        return records.weights(limit)
    if limit and are_within(records, limit):
        return ()
    return weights_of(records)


def _require_fit(measured: Iterable[int], most_bytes: int) -> None:
    fitting = sizes.how_many_fit(measured, most_bytes)
    if fitting is not None:
        raise TooLarge(fitting)
