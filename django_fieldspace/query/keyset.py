"""Reads one page of rows and tombstones, onwards from a place in any order."""

from __future__ import annotations

import heapq
import operator
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cmp_to_key, reduce
from itertools import islice
from typing import Any, NamedTuple, Protocol, TypeAlias

from django.core.exceptions import ImproperlyConfigured
from django.db import models
from django.db.models import F, OrderBy, Q
from django.db.models.query_utils import DeferredAttribute
from django.utils.functional import cached_property

from django_fieldspace.declarations import AnyField, id_field
from django_fieldspace.models.fallback_values import sort_value
from django_fieldspace.models.managers import filter_first
from django_fieldspace.query.filters import any_of

#: The values of a row's keys.
SortValues: TypeAlias = tuple[Any, ...]
#: Gets, of the rows in the keys' order, those from an offset, up to a count.
Fetch: TypeAlias = Callable[[models.QuerySet[Any], Sequence["Key"], int, int], list[Any]]

#: An item, and the number of the list that it came from. The rows' is 0.
Numbered = tuple[int, Any]


@dataclass(frozen=True)
class Key:
    #: The column or annotation that holds the value.
    name: str
    descending: bool = False
    nulls_first: bool = False
    nullable: bool = False

    def order_by(self) -> OrderBy:
        # Saying where nulls go would keep some indexes from being used on a column that has none.
        if not self.nullable:
            return OrderBy(F(self.name), descending=self.descending)
        if self.nulls_first:
            return OrderBy(F(self.name), descending=self.descending, nulls_first=True)
        return OrderBy(F(self.name), descending=self.descending, nulls_last=True)

    def reversed(self) -> Key:
        return replace(self, descending=not self.descending, nulls_first=not self.nulls_first)

    def equal(self, value: Any) -> Q:
        return self.null(True) if value is None else Q(**{self.name: value})

    def null(self, is_null: bool) -> Q:
        return Q(**{f"{self.name}__isnull": is_null})

    def beyond(self, value: Any, *, or_equal: bool = False) -> Q:
        """Return a condition for values after this one, in the key's direction. No null matches."""
        comparison = "lt" if self.descending else "gt"
        if or_equal:
            comparison += "e"
        return Q(**{f"{self.name}__{comparison}": value})

    def across_nulls(self, value: Any) -> Q | None:
        """Return a condition for the other side of the border with nulls, if that comes later."""
        is_null = value is None
        if self.nullable and is_null == self.nulls_first:
            return self.null(not is_null)
        return None

    def after(self, value: Any) -> Q:
        ways = []
        if value is not None:
            ways.append(self.beyond(value))
        across = self.across_nulls(value)
        if across is not None:
            ways.append(across)
        return any_of(ways)


def keyed(rows: models.QuerySet[Any]) -> tuple[models.QuerySet[Any], list[Key]]:
    """Return the rows with each key as an attribute, and the keys that make their order total."""
    meta = rows.model._meta
    query = rows.query
    ordering: Sequence[Any] = query.order_by
    if not ordering and query.default_ordering:
        ordering = meta.ordering or ()
    last = id_field(rows.model).attname
    keys = []
    for index, item in enumerate([*ordering, last]):
        alias = f"sync_sort_{index}"
        order = _as_order_by(item)
        key = _key(rows.model, order, alias, query.annotations)
        if key.name == alias:
            rows = rows.annotate(**{alias: order.expression})
        keys.append(key)
        if key.name == last:
            break
    if query.standard_ordering:
        return rows, keys
    return rows.reverse(), [key.reversed() for key in keys]


def _key(
    model: type[models.Model], order: OrderBy, alias: str, annotations: Collection[str]
) -> Key:
    """Return an ordering's key: the model's column, or ``alias`` if it is anything else."""
    nulls_first = bool(order.nulls_first or (order.descending and not order.nulls_last))
    column = _column_of(model, order.expression, annotations)
    if column is None:
        return Key(alias, order.descending, nulls_first, nullable=True)
    return Key(column.attname, order.descending, nulls_first, nullable=column.null)


def _column_of(
    model: type[models.Model], expression: object, annotations: Collection[str]
) -> AnyField | None:
    """Return the model's own column, if the expression only names one that instances show."""
    if type(expression) is not F:
        return None
    name = vars(expression)["name"]
    if name in annotations:
        return None
    if name == "pk":
        return model._meta.pk
    for field in model._meta.fields:
        if name in (field.name, field.attname):
            return field if _reads_as_stored(model, field) else None
    return None


def _reads_as_stored(model: type[models.Model], field: AnyField) -> bool:
    """Whether an instance has the column's own value. A translated field's has another column's."""
    is_ours = field == id_field(model) or hasattr(field, "sync_role")
    return is_ours or isinstance(getattr(model, field.attname), DeferredAttribute)


def _as_order_by(item: Any) -> OrderBy:
    if item == "?":
        raise ImproperlyConfigured("A queryset in random order cannot be paged.")
    if isinstance(item, str):
        return OrderBy(F(item.removeprefix("-")), descending=item.startswith("-"))
    return item if isinstance(item, OrderBy) else OrderBy(item)


def fetch_rows(
    rows: models.QuerySet[Any], keys: Sequence[Key], offset: int, count: int
) -> list[Any]:
    return list(rows.order_by(*(key.order_by() for key in keys))[offset : offset + count])


def after(keys: Sequence[Key], place: SortValues) -> Q:
    ways = []
    equal = Q()
    for key, value in zip(keys, place, strict=True):
        ways.append(equal & key.after(value))
        equal &= key.equal(value)
    return any_of(ways)


def up_to(keys: Sequence[Key], place: SortValues) -> Q:
    at = reduce(operator.and_, map(Key.equal, keys, place))
    return after([key.reversed() for key in keys], place) | at


def read_after(
    rows: models.QuerySet[Any],
    keys: Sequence[Key],
    place: SortValues | None,
    count: int,
    fetch: Fetch = fetch_rows,
) -> list[Any]:
    """Return the next ``count`` rows of a queryset, in the order of ``keys``.

    An index serves a range of values, or nulls, but not both in one scan. So the rows on this side
    of that border come first, and a second query crosses it only when they run out.
    """
    if place is None:
        return fetch(rows, keys, 0, count)
    first = keys[0]
    value = place[0]
    near = first.null(True) if value is None else first.beyond(value, or_equal=True)
    found = fetch(filter_first(rows, near, after(keys, place)), keys, 0, count)
    far = first.across_nulls(value)
    if len(found) < count and far is not None:
        found += fetch(rows.filter(far), keys, 0, count - len(found))
    return found


# Pages that interleave rows and tombstones


class Gone(NamedTuple):
    """A tombstone in a list."""

    key: Any
    last_modified: int


@dataclass(frozen=True)
class Slice:
    items: list[Any]
    has_more: bool
    #: Where to go on from, for the rows and then for each queryset of tombstones.
    last_values: tuple[SortValues | None, ...]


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
        self,
        rows: models.QuerySet[Any],
        tombstones: Sequence[models.QuerySet[Any]] = (),
        narrow_to_page: Callable[..., models.QuerySet[Any] | None] | None = None,
    ) -> None:
        self.rows, self.keys = keyed(rows)
        self.tombstones = [departures.values_list(*Gone._fields) for departures in tombstones]
        self.fetcher: Fetcher = InstanceFetcher()
        #: From the feed's ``Window``.
        self.narrow_to_page = narrow_to_page
        annotations = self.rows.query.annotations
        #: The model's columns that a row's place is read from.
        self.columns = [key.name for key in self.keys if key.name not in annotations]
        #: What a tombstone calls the columns that it has.
        self._gone_names = {id_field(rows.model).attname: "key", "last_modified": "last_modified"}

    def read(
        self, size: int, *, last_values: Sequence[SortValues | None] | None = None, offset: int = 0
    ) -> Slice:
        reached = self._starting_values(last_values or ())
        if offset and not self.tombstones:
            lists = [self._fetch(0, None, size + 1, offset)]
            offset = 0
        else:
            count = offset + size + 1
            lists = [self._fetch(number, place, count) for number, place in enumerate(reached)]
        end = offset + size
        if any(lists[1:]):
            merged = self._merge(lists, end)
            items = [item for _, item in merged[offset:]]
            last_of_each = dict(merged)
        else:
            items = lists[0][offset:end]
            last_of_each = dict(enumerate(items[-1:]))
        for number, item in last_of_each.items():
            reached[number] = self.sort_values_of(item)
        return Slice(items, sum(map(len, lists)) > end, tuple(reached))

    def fetch_only_keys(self) -> None:
        """Load only the columns that a row's place is read from."""
        self.rows = self.rows.select_related(None).prefetch_related(None).only(*self.columns)

    def sort_values_of(self, item: Any) -> SortValues:
        if isinstance(item, Gone):
            return tuple(getattr(item, key.name) for key in self._gone_keys)
        return tuple(self.fetcher.value(item, key.name) for key in self.keys)

    @cached_property
    def _gone_keys(self) -> list[Key]:
        names = self._gone_names
        return [replace(key, name=names[key.name]) for key in self.keys if key.name in names]

    def _starting_values(self, last_values: Sequence[SortValues | None]) -> list[SortValues | None]:
        """Whether the rows that a queryset leaves out need a list can differ between pages."""
        count = 1 + len(self.tombstones)
        missing = count - len(last_values)
        return [*last_values[:count], *[None] * missing]

    def _fetch(
        self, number: int, place: SortValues | None, count: int, offset: int = 0
    ) -> list[Any]:
        """Return the next items of one list, from a narrower range if that has enough."""
        every, keys, fetch = self.rows, self.keys, self.fetcher.fetch
        if number:
            every, keys, fetch = self.tombstones[number - 1], self._gone_keys, fetch_rows

        def read(rows: models.QuerySet[Any]) -> list[Any]:
            if offset:
                return fetch(rows, keys, offset, count)
            return read_after(rows, keys, place, count, fetch)

        near = None
        if self.narrow_to_page and number <= 1:  # Later lists are the few rows that filters drop.
            start = place[0] if place else None
            key = keys[0]
            near = self.narrow_to_page(every, key.name, key.descending, start, offset + count)
        found = [] if near is None else read(near)
        if len(found) < count:
            found = read(every)
        return [Gone(*values) for values in found] if number else found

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
