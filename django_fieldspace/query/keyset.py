"""Reads a queryset onwards from a place in its order, whatever that order is."""

from __future__ import annotations

import operator
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from typing import Any, TypeAlias

from django.core.exceptions import ImproperlyConfigured
from django.db import models
from django.db.models import F, OrderBy, Q

from django_fieldspace.query.conditions import any_of

#: The values of a row's keys.
Place: TypeAlias = tuple[Any, ...]
#: Gets, of the rows in the keys' order, those from an offset, up to a count.
Fetch: TypeAlias = Callable[[models.QuerySet[Any], Sequence["Key"], int, int], list[Any]]


@dataclass(frozen=True)
class Key:
    #: The column or annotation that holds the value.
    name: str
    descending: bool = False
    nulls_first: bool = False
    nullable: bool = False

    def order_by(self) -> OrderBy:
        # Saying where nulls go would keep some indexes from being used on a column that has none.
        nulls = {"nulls_first" if self.nulls_first else "nulls_last": True} if self.nullable else {}
        return OrderBy(F(self.name), descending=self.descending, **nulls)

    def reversed(self) -> Key:
        return replace(self, descending=not self.descending, nulls_first=not self.nulls_first)

    def equal(self, value: Any) -> Q:
        return self.null(True) if value is None else Q(**{self.name: value})

    def null(self, is_null: bool) -> Q:
        return Q(**{f"{self.name}__isnull": is_null})

    def beyond(self, value: Any, *, or_equal: bool = False) -> Q:
        """Greater or less than a value, as the direction has it. Nulls do not match."""
        return Q(**{f"{self.name}__{'lt' if self.descending else 'gt'}{'e' if or_equal else ''}": value})

    def across_nulls(self, value: Any) -> Q | None:
        """The rows on the other side of the border between nulls and values, if that side comes later."""
        return self.null(value is not None) if self.nullable and (value is None) == self.nulls_first else None

    def after(self, value: Any) -> Q:
        ways = [None if value is None else self.beyond(value), self.across_nulls(value)]
        return any_of(way for way in ways if way is not None)


def keyed(rows: models.QuerySet[Any]) -> tuple[models.QuerySet[Any], list[Key]]:
    """The keys that make the queryset's order total, and the rows with each key as an attribute."""
    model: Any = rows.model
    meta, query, keys = model._meta, rows.query, []
    ordering = query.order_by or (meta.ordering if query.default_ordering else None) or ()
    for index, item in enumerate([*ordering, "pk"]):
        alias = f"sync_sort_{index}"
        if isinstance(item, str) and not query.annotations:
            key = _named_key(model, item, alias)
        else:
            key = _key(model, _as_order_by(item), alias, query.annotations)
        if key.name == alias:
            rows = rows.annotate(**{alias: _as_order_by(item).expression})
        keys.append(key if query.standard_ordering else key.reversed())
        if key.name == meta.pk.attname:
            break
    return (rows if query.standard_ordering else rows.reverse()), keys


@lru_cache(maxsize=1024)
def _named_key(model: Any, item: str, alias: str) -> Key:
    return _key(model, _as_order_by(item), alias, ())


def _key(model: type[models.Model], order: OrderBy, alias: str, annotations: Collection[str]) -> Key:
    """Named for the model's column, or ``alias`` if the order is by anything else."""
    meta, column = model._meta, None
    if type(order.expression) is F and (name := vars(order.expression)["name"]) not in annotations:
        column = meta.pk if name == "pk" else next((f for f in meta.fields if name in (f.name, f.attname)), None)
    nulls_first = bool(order.nulls_first or (order.descending and not order.nulls_last))
    return Key(column.attname if column else alias, order.descending, nulls_first, not column or column.null)


def _as_order_by(item: Any) -> OrderBy:
    if item == "?":
        raise ImproperlyConfigured("A queryset in random order cannot be paged.")
    if isinstance(item, str):
        return OrderBy(F(item.removeprefix("-")), descending=item.startswith("-"))
    return item if isinstance(item, OrderBy) else OrderBy(item)


def fetch_rows(rows: models.QuerySet[Any], keys: Sequence[Key], offset: int, count: int) -> list[Any]:
    return list(rows.order_by(*(key.order_by() for key in keys))[offset : offset + count])


def after(keys: Sequence[Key], place: Place) -> Q:
    ways, equal = [], Q()
    for key, value in zip(keys, place, strict=True):
        ways.append(equal & key.after(value))
        equal &= key.equal(value)
    return any_of(ways)


def up_to(keys: Sequence[Key], place: Place) -> Q:
    at = reduce(operator.and_, map(Key.equal, keys, place))
    return after([key.reversed() for key in keys], place) | at


def read_after(
    rows: models.QuerySet[Any], keys: Sequence[Key], place: Place | None, count: int, fetch: Fetch = fetch_rows
) -> list[Any]:
    """The next ``count`` rows of a queryset, in the order of ``keys``.

    An index serves a range of values, or nulls, but not both in one scan. So the rows on this side of
    that border come first, and a second query crosses it only when they run out.
    """
    if place is None:
        return fetch(rows, keys, 0, count)
    first, value = keys[0], place[0]
    near = first.null(True) if value is None else first.beyond(value, or_equal=True)
    found = fetch(rows.filter(near, after(keys, place)), keys, 0, count)
    if len(found) < count and (far := first.across_nulls(value)) is not None:
        found += fetch(rows.filter(far), keys, 0, count - len(found))
    return found
