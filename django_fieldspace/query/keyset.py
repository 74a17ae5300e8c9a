"""Reads a queryset onwards from a place in its order, whatever that order is."""

from __future__ import annotations

import operator
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, TypeAlias

from django.core.exceptions import ImproperlyConfigured
from django.db import models
from django.db.models import F, OrderBy, Q

from django_fieldspace.declarations import AnyField, id_field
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
        """Greater or less than a value, as the direction has it. Nulls do not match."""
        comparison = "lt" if self.descending else "gt"
        if or_equal:
            comparison += "e"
        return Q(**{f"{self.name}__{comparison}": value})

    def across_nulls(self, value: Any) -> Q | None:
        """The rows across the border between nulls and values, if that side comes later."""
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
    """The keys that make the queryset's order total, and the rows with each key as an attribute."""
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
    """Named for the model's column, or ``alias`` if the order is by anything else."""
    nulls_first = bool(order.nulls_first or (order.descending and not order.nulls_last))
    column = _column_of(model, order.expression, annotations)
    if column is None:
        return Key(alias, order.descending, nulls_first, nullable=True)
    return Key(column.attname, order.descending, nulls_first, nullable=column.null)


def _column_of(
    model: type[models.Model], expression: object, annotations: Collection[str]
) -> AnyField | None:
    """The model's own column, if the expression only names one."""
    if type(expression) is not F:
        return None
    name = vars(expression)["name"]
    if name in annotations:
        return None
    if name == "pk":
        return model._meta.pk
    for field in model._meta.fields:
        if name in (field.name, field.attname):
            return field
    return None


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


def after(keys: Sequence[Key], place: Place) -> Q:
    ways = []
    equal = Q()
    for key, value in zip(keys, place, strict=True):
        ways.append(equal & key.after(value))
        equal &= key.equal(value)
    return any_of(ways)


def up_to(keys: Sequence[Key], place: Place) -> Q:
    at = reduce(operator.and_, map(Key.equal, keys, place))
    return after([key.reversed() for key in keys], place) | at


def read_after(
    rows: models.QuerySet[Any],
    keys: Sequence[Key],
    place: Place | None,
    count: int,
    fetch: Fetch = fetch_rows,
) -> list[Any]:
    """The next ``count`` rows of a queryset, in the order of ``keys``.

    An index serves a range of values, or nulls, but not both in one scan. So the rows on this side
    of that border come first, and a second query crosses it only when they run out.
    """
    if place is None:
        return fetch(rows, keys, 0, count)
    first = keys[0]
    value = place[0]
    near = first.null(True) if value is None else first.beyond(value, or_equal=True)
    found = fetch(rows.filter(near, after(keys, place)), keys, 0, count)
    far = first.across_nulls(value)
    if len(found) < count and far is not None:
        found += fetch(rows.filter(far), keys, 0, count - len(found))
    return found
