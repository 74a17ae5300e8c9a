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


def filtered(rows: models.QuerySet[Any], filters: Filters, search: Sequence[SearchField] = ()) -> models.QuerySet[Any]:
    conditions = [_condition(rows.model, item) for item in filters.fields]
    for term in filters.terms:
        matches = (Filter(field.target, "match", _search_parts(term, field.anchor)) for field in search)
        conditions.append(any_of(_condition(rows.model, match) for match in matches))
    if filters.since is not None:
        conditions.append(Q(sync_position__gt=filters.since))
    return rows.filter(*conditions) if conditions else rows


def for_tombstones(tombstones: models.QuerySet[Any], filters: Filters) -> models.QuerySet[Any]:
    """A tombstone has an id and a stamp. Filters on anything else let it through."""
    for item in filters.fields:
        if lookup := {"id": "key", "last_modified": "last_modified"}.get(item.target.attribute.name):
            target = Target(replace(item.target.attribute, lookup=lookup))
            tombstones = tombstones.filter(_condition(tombstones.model, replace(item, target=target)))
    return tombstones


def any_of(conditions: Iterable[Q]) -> Q:
    listed = list(conditions)
    return reduce(operator.or_, listed) if listed else NOTHING


def _search_parts(term: str, anchor: str) -> list[str]:
    return {"=": [term], "^": [term, ""]}.get(anchor, ["", term, ""])


def _condition(model: type[models.Model], item: Filter) -> Q:
    if item.operator == "like":
        parts = item.value.split("*") if "*" in item.value else ["", item.value, ""]
        item = Filter(item.target, "match", parts)
    elif item.operator in ("eq", "not"):
        item = Filter(item.target, "in" if item.operator == "eq" else "exclude", (item.value,))
    if item.target.attribute.many:
        return _on_related(model, item)
    return _on_json(item) if item.target.attribute.is_json else _on_column(item.target.attribute, item)


def _on_column(attribute: Attribute, item: Filter) -> Q:
    lookup, value = attribute.lookup, item.value
    if item.operator == "match":
        return Q(Like(F(lookup), value))
    if item.operator == "has":
        return Q(**{f"{lookup}__isnull": not value})
    if item.operator in COMPARISONS:
        # Django drops a bound beyond the column's range, and that would let nulls through.
        present_only = {f"{lookup}__isnull": False} if attribute.nullable else {}
        return Q(**{f"{lookup}__{COMPARISONS[item.operator]}": value}, **present_only)
    null, present = Q(**{f"{lookup}__isnull": True}), [one for one in value if one is not None]
    among = Q(**{lookup: present[0]}) if len(present) == 1 else Q(**{f"{lookup}__in": present})
    if item.operator == "in":
        return among | null if None in value else among
    if None in value:
        return ~among & ~null
    return ~among | null if attribute.nullable else ~among


def _on_json(item: Filter) -> Q:
    target, value = item.target, item.value
    if item.operator == "match":
        return Q(Like(JSONPart(target, "text"), value))
    if item.operator == "has":
        return Q(JSONPart(target, "exists")) if value else ~Q(JSONPart(target, "exists"))
    if item.operator in COMPARISONS:
        part = JSONPart(target, "text" if isinstance(value, str) else "number")
        if isinstance(value, int) and abs(value) > LARGEST:
            value = float(Decimal(value))
        return Q(JSON_COMPARISONS[item.operator](part, value))
    if item.operator.startswith("contains"):
        return Q(JSONPart(target, "has_all" if item.operator == "contains" else "has_any", value))
    among = Q(JSONPart(target, "among", value))
    if None in value:
        among |= ~Q(JSONPart(target, "exists"))
    return among if item.operator == "in" else ~among


def _on_related(model: type[models.Model], item: Filter) -> Q:
    """A subquery, where a join would repeat the record for each related row that matches."""
    attribute = item.target.attribute

    def holders(operator: str, value: Any) -> models.QuerySet[Any]:
        condition = _on_column(attribute, Filter(item.target, operator, value))
        return model._base_manager.filter(attribute.shown & condition).order_by().values("pk")

    if item.operator == "has":
        return Q(pk__in=holders("has", True), _negated=not item.value)
    if item.operator == "contains" and item.value:
        matched = holders("in", item.value).annotate(found=models.Count(attribute.lookup, distinct=True))
        return Q(pk__in=matched.filter(found=len(set(item.value))).values("pk"))
    if item.operator == "contains":
        return Q()
    if item.operator in ("exclude", "contains_any"):
        return Q(pk__in=holders("in", item.value), _negated=item.operator == "exclude")
    return Q(pk__in=holders(item.operator, item.value))
