"""Turns parsed filters into ORM conditions."""

from __future__ import annotations

import operator
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import reduce
from typing import Any

from django.db import models
from django.db.models import F, Q, lookups

from django_fieldspace.query.attributes import Attribute, Target
from django_fieldspace.query.expressions import JSONPart, Like
from django_fieldspace.query.filters import COMPARISONS, Filter, Filters
from django_fieldspace.query.values import LARGEST

NOTHING = Q(pk__in=[])
#: The attributes that a tombstone has, and its columns for them.
TOMBSTONE_LOOKUPS = {"id": "key", "last_modified": "last_modified"}
JSON_COMPARISONS = {
    "min": lookups.GreaterThanOrEqual,
    "max": lookups.LessThanOrEqual,
    "lt": lookups.LessThan,
    "gt": lookups.GreaterThan,
}


@dataclass(frozen=True)
class SearchField:
    target: Target
    #: As in DRF: "^" matches the start, "=" the whole value, and "" any part.
    anchor: str = ""


def filtered(
    rows: models.QuerySet[Any], filters: Filters, search: Sequence[SearchField] = ()
) -> models.QuerySet[Any]:
    conditions = [_condition(rows.model, item) for item in filters.fields]
    for term in filters.terms:
        matches = []
        for field in search:
            match = Filter(field.target, "match", _search_parts(term, field.anchor))
            matches.append(_condition(rows.model, match))
        conditions.append(any_of(matches))
    if filters.since is not None:
        conditions.append(Q(sync_position__gt=filters.since))
    return rows.filter(*conditions) if conditions else rows


def for_tombstones(tombstones: models.QuerySet[Any], filters: Filters) -> models.QuerySet[Any]:
    """A tombstone has an id and a stamp. Filters on anything else let it through."""
    for item in filters.fields:
        lookup = TOMBSTONE_LOOKUPS.get(item.target.attribute.name)
        if lookup:
            target = Target(replace(item.target.attribute, lookup=lookup))
            condition = _condition(tombstones.model, replace(item, target=target))
            tombstones = tombstones.filter(condition)
    return tombstones


def any_of(conditions: Iterable[Q]) -> Q:
    listed = list(conditions)
    return reduce(operator.or_, listed) if listed else NOTHING


def _search_parts(term: str, anchor: str) -> list[str]:
    if anchor == "=":
        return [term]
    if anchor == "^":
        return [term, ""]
    return ["", term, ""]


def _condition(model: type[models.Model], item: Filter) -> Q:
    if item.operator == "like":
        parts = item.value.split("*") if "*" in item.value else ["", item.value, ""]
        item = Filter(item.target, "match", parts)
    elif item.operator == "eq":
        item = Filter(item.target, "in", (item.value,))
    elif item.operator == "not":
        item = Filter(item.target, "exclude", (item.value,))
    attribute = item.target.attribute
    if attribute.many:
        return _on_related(model, item)
    if attribute.is_json:
        return _on_json(item)
    return _on_column(attribute, item)


def _on_column(attribute: Attribute, item: Filter) -> Q:
    lookup = attribute.lookup
    if item.operator == "match":
        return Q(Like(F(lookup), item.value))
    if item.operator == "has":
        return Q(**{f"{lookup}__isnull": not item.value})
    if item.operator in COMPARISONS:
        bound = {f"{lookup}__{COMPARISONS[item.operator]}": item.value}
        if attribute.nullable:
            # Django drops a bound beyond the column's range, and that would let nulls through.
            bound[f"{lookup}__isnull"] = False
        return Q(**bound)
    null = Q(**{f"{lookup}__isnull": True})
    among = _among(lookup, [value for value in item.value if value is not None])
    lists_null = None in item.value
    if item.operator == "in":
        return among | null if lists_null else among
    if lists_null:
        return ~among & ~null
    if attribute.nullable:
        return ~among | null
    return ~among


def _among(lookup: str, values: list[Any]) -> Q:
    if len(values) == 1:
        return Q(**{lookup: values[0]})
    return Q(**{f"{lookup}__in": values})


def _on_json(item: Filter) -> Q:
    target = item.target
    value = item.value
    exists = Q(JSONPart(target, "exists"))
    if item.operator == "match":
        return Q(Like(JSONPart(target, "text"), value))
    if item.operator == "has":
        return exists if value else ~exists
    if item.operator in COMPARISONS:
        part = JSONPart(target, "text" if isinstance(value, str) else "number")
        if isinstance(value, int) and abs(value) > LARGEST:
            value = float(Decimal(value))
        return Q(JSON_COMPARISONS[item.operator](part, value))
    if item.operator == "contains":
        return Q(JSONPart(target, "has_all", value))
    if item.operator == "contains_any":
        return Q(JSONPart(target, "has_any", value))
    among = Q(JSONPart(target, "among", value))
    if None in value:
        among |= ~exists
    return among if item.operator == "in" else ~among


def _on_related(model: type[models.Model], item: Filter) -> Q:
    """A subquery, where a join would repeat the record for each related row that matches."""
    attribute = item.target.attribute

    def holders(operator: str, value: Any) -> models.QuerySet[Any]:
        condition = _on_column(attribute, Filter(item.target, operator, value))
        return model._base_manager.filter(attribute.shown & condition).order_by().values("pk")

    if item.operator == "has":
        has_any = Q(pk__in=holders("has", True))
        return has_any if item.value else ~has_any
    if item.operator == "contains":
        if not item.value:
            return Q()
        found = models.Count(attribute.lookup, distinct=True)
        matched = holders("in", item.value).annotate(found=found)
        return Q(pk__in=matched.filter(found=len(set(item.value))).values("pk"))
    if item.operator == "contains_any":
        return Q(pk__in=holders("in", item.value))
    if item.operator == "exclude":
        return ~Q(pk__in=holders("in", item.value))
    return Q(pk__in=holders(item.operator, item.value))
