"""One page of a list that interleaves rows and tombstones."""

from __future__ import annotations

import heapq
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cmp_to_key
from itertools import islice
from typing import Any, NamedTuple, Protocol

from django.db import models
from django.utils.functional import cached_property

from django_fieldspace.declarations import id_field
from django_fieldspace.models.stand_ins import sort_value
from django_fieldspace.query.keyset import Key, Place, fetch_rows, keyed, read_after

#: An item, and the number of the list that it came from. The rows' is 0.
Numbered = tuple[int, Any]


class Gone(NamedTuple):
    """A tombstone in a list."""

    key: Any
    last_modified: int


@dataclass(frozen=True)
class Slice:
    items: list[Any]
    has_more: bool
    #: Where to go on from, for the rows and then for each queryset of tombstones.
    places: tuple[Place | None, ...]


class Fetcher(Protocol):
    """How rows are fetched, and their keys read."""

    def fetch(
        self, rows: models.QuerySet[Any], keys: Sequence[Key], offset: int, count: int
    ) -> list[Any]: ...

    def value(self, row: Any, name: str) -> Any: ...


class InstanceFetcher:
    fetch = staticmethod(fetch_rows)

    def value(self, row: Any, name: str) -> Any:
        return sort_value(row, name)


class Walk:
    """Rows in their queryset's order, with tombstones sorted as if their other fields were null.

    Each queryset keeps a place of its own. Python only decides how they interleave, so a collation
    that it does not share with the database can neither repeat nor skip a record.
    """

    def __init__(
        self, rows: models.QuerySet[Any], tombstones: Sequence[models.QuerySet[Any]] = ()
    ) -> None:
        self.rows, self.keys = keyed(rows)
        self.tombstones = [departures.values_list(*Gone._fields) for departures in tombstones]
        self.fetcher: Fetcher = InstanceFetcher()
        annotations = self.rows.query.annotations
        #: The model's columns that a row's place is read from.
        self.columns = [key.name for key in self.keys if key.name not in annotations]
        #: What a tombstone calls the columns that it has.
        self._gone_names = {id_field(rows.model).attname: "key", "last_modified": "last_modified"}

    def read(
        self, size: int, *, places: Sequence[Place | None] | None = None, offset: int = 0
    ) -> Slice:
        reached = self._starting_places(places or ())
        if offset and not self.tombstones:
            lists = [self.fetcher.fetch(self.rows, self.keys, offset, size + 1)]
            offset = 0
        else:
            lists = self._fetch_all(reached, offset + size + 1)
        end = offset + size
        if any(lists[1:]):
            merged = self._merge(lists, end)
            items = [item for _, item in merged[offset:]]
            last_of_each = dict(merged)
        else:
            items = lists[0][offset:end]
            last_of_each = dict(enumerate(items[-1:]))
        for number, item in last_of_each.items():
            reached[number] = self.place_of(item)
        return Slice(items, sum(map(len, lists)) > end, tuple(reached))

    def fetch_only_keys(self) -> None:
        """For a reader who needs no more of a row than its place."""
        self.rows = self.rows.select_related(None).prefetch_related(None).only(*self.columns)

    def place_of(self, item: Any) -> Place:
        if isinstance(item, Gone):
            return tuple(getattr(item, key.name) for key in self._gone_keys)
        return tuple(self.fetcher.value(item, key.name) for key in self.keys)

    @cached_property
    def _gone_keys(self) -> list[Key]:
        names = self._gone_names
        return [replace(key, name=names[key.name]) for key in self.keys if key.name in names]

    def _starting_places(self, places: Sequence[Place | None]) -> list[Place | None]:
        """Whether the rows that a queryset leaves out need a list can differ between pages."""
        count = 1 + len(self.tombstones)
        missing = count - len(places)
        return [*places[:count], *[None] * missing]

    def _fetch_all(self, places: Sequence[Place | None], count: int) -> list[list[Any]]:
        lists = [read_after(self.rows, self.keys, places[0], count, self.fetcher.fetch)]
        for departures, place in zip(self.tombstones, places[1:], strict=True):
            found = read_after(departures, self._gone_keys, place, count)
            lists.append([Gone(*values) for values in found])
        return lists

    def _merge(self, lists: list[list[Any]], count: int) -> list[Numbered]:
        numbered = [[(number, item) for item in items] for number, items in enumerate(lists)]
        return list(islice(heapq.merge(*numbered, key=cmp_to_key(self._compare)), count))

    def _value(self, item: Any, key: Key) -> Any:
        if not isinstance(item, Gone):
            return self.fetcher.value(item, key.name)
        if key.name in self._gone_names:
            return getattr(item, self._gone_names[key.name])
        return None

    def _compare(self, left: Numbered, right: Numbered) -> int:
        for key in self.keys:
            one = self._value(left[1], key)
            other = self._value(right[1], key)
            if one == other:
                continue
            if one is None or other is None:
                comes_first = (one is None) == key.nulls_first
            else:
                comes_first = (one < other) != key.descending
            return -1 if comes_first else 1
        return 0
