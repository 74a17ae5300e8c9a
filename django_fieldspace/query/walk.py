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

from django_fieldspace.query.keyset import Key, Place, fetch_rows, keyed, read_after


class Gone(NamedTuple):
    """A tombstone in a list."""

    key: Any
    last_modified: int


@dataclass(frozen=True)
class Slice:
    items: list[Any]
    has_more: bool
    #: Where to go on from, for the rows and then for each source of tombstones.
    places: tuple[Place | None, ...]


class Reader(Protocol):
    """How rows are fetched, and their keys read."""

    def fetch(self, rows: models.QuerySet[Any], keys: Sequence[Key], offset: int, count: int) -> list[Any]: ...

    def value(self, row: Any, name: str) -> Any: ...


class Instances:
    fetch = staticmethod(fetch_rows)

    def value(self, row: Any, name: str) -> Any:
        return getattr(row, name)


class Walk:
    """Rows in their queryset's order, with tombstones sorted as if their other fields were null.

    Each source keeps a place of its own. Python only decides how they interleave, so a collation that
    it does not share with the database can neither repeat nor skip a record.
    """

    def __init__(self, rows: models.QuerySet[Any], tombstones: Sequence[models.QuerySet[Any]] = ()) -> None:
        self.rows, self.keys = keyed(rows)
        self.reader: Reader = Instances()
        #: The model's columns that a row's place is read from.
        self.columns = [key.name for key in self.keys if key.name not in self.rows.query.annotations]
        self._shared = {rows.model._meta.pk.attname: "key", "last_modified": "last_modified"}
        self.tombstones = [source.values_list(*Gone._fields) for source in tombstones]

    @cached_property
    def _gone_keys(self) -> list[Key]:
        return [replace(key, name=self._shared[key.name]) for key in self.keys if key.name in self._shared]

    def read(self, size: int, *, places: Sequence[Place | None] | None = None, offset: int = 0) -> Slice:
        # Whether a queryset needs a source for the rows that it leaves out can differ between pages.
        reached = [*(places or ()), *[None] * (1 + len(self.tombstones))][: 1 + len(self.tombstones)]
        if offset and not self.tombstones:
            sources, offset = [self.reader.fetch(self.rows, self.keys, offset, size + 1)], 0
        else:
            wanted = offset + size + 1
            sources = [read_after(self.rows, self.keys, reached[0], wanted, self.reader.fetch)]
            for source, place in zip(self.tombstones, reached[1:], strict=True):
                sources.append([Gone(*found) for found in read_after(source, self._gone_keys, place, wanted)])
        if any(sources[1:]):
            tagged = ([(number, item) for item in items] for number, items in enumerate(sources))
            merged = list(islice(heapq.merge(*tagged, key=cmp_to_key(self._compare)), offset + size))
            items, last = [item for _, item in merged[offset:]], dict(merged)
        else:
            items = sources[0][offset : offset + size]
            last = {0: items[-1]} if items else {}
        for number, item in last.items():
            reached[number] = self.place_of(item)
        return Slice(items, sum(map(len, sources)) > offset + size, tuple(reached))

    def place_of(self, item: Any) -> Place:
        if isinstance(item, Gone):
            return tuple(getattr(item, key.name) for key in self._gone_keys)
        return tuple(self.reader.value(item, key.name) for key in self.keys)

    def _value(self, item: Any, key: Key) -> Any:
        if isinstance(item, Gone):
            return getattr(item, self._shared[key.name]) if key.name in self._shared else None
        return self.reader.value(item, key.name)

    def _compare(self, left: tuple[int, Any], right: tuple[int, Any]) -> int:
        for key in self.keys:
            one, other = self._value(left[1], key), self._value(right[1], key)
            if (one is None) != (other is None):
                return -1 if (one is None) == key.nulls_first else 1
            if one != other:
                return -1 if (one < other) != key.descending else 1
        return 0
