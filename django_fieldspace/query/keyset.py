"""Reads a queryset onwards from a place in its order, whatever that order is."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, TypeAlias

from django.core.exceptions import ImproperlyConfigured
from django.db import models
from django.db.models import F, OrderBy, Q

from django_fieldspace.query.conditions import any_of

#: The values of a row's keys.
Place: TypeAlias = tuple[Any, ...]
Fetch: TypeAlias = Callable[[models.QuerySet[Any]], list[Any]]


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
    """Make the queryset's order total, and each row's place readable from its attributes."""
    meta, keys = rows.model._meta, []
    columns = {"pk": meta.pk} | {name: field for field in meta.fields for name in (field.name, field.attname)}
    ordering = rows.query.order_by or (meta.ordering if rows.query.default_ordering else None) or ()
    for index, item in enumerate([*ordering, "pk"]):
        order = _as_order_by(item)
        name, column = f"sync_sort_{index}", None
        if type(order.expression) is F and (plain := vars(order.expression)["name"]) not in rows.query.annotations:
            column = columns.get(plain)
        if column:
            name = column.attname
        else:
            rows = rows.annotate(**{name: order.expression})
        nulls_first = bool(order.nulls_first or (order.descending and not order.nulls_last))
        keys.append(Key(name, order.descending, nulls_first, not column or column.null))
        if name == meta.pk.attname:
            break
    return rows.order_by(*(key.order_by() for key in keys)), keys


def _as_order_by(item: Any) -> OrderBy:
    if item == "?":
        raise ImproperlyConfigured("A queryset in random order cannot be paged.")
    if isinstance(item, str):
        return OrderBy(F(item.removeprefix("-")), descending=item.startswith("-"))
    return item if isinstance(item, OrderBy) else OrderBy(item)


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
    rows: models.QuerySet[Any], keys: Sequence[Key], place: Place | None, count: int, fetch: Fetch = list
) -> list[Any]:
    """The next ``count`` rows of a queryset that is ordered by ``keys``.

    An index serves a range of values, or nulls, but not both in one scan. So the rows on this side of
    that border come first, and a second query crosses it only when they run out.
    """
    if place is None:
        return fetch(rows[:count])
    first, value = keys[0], place[0]
    near = first.null(True) if value is None else first.beyond(value, or_equal=True)
    found = fetch(rows.filter(near, after(keys, place))[:count])
    if len(found) < count and (far := first.across_nulls(value)) is not None:
        found += fetch(rows.filter(far)[: count - len(found)])
    return found
