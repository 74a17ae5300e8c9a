"""The filter grammar: parses a query string's filters, and turns them into ORM conditions."""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import reduce
from operator import or_
from typing import Any, TypeVar

from django.db import models
from django.db.models import F, Q, lookups
from django.utils.text import smart_split

from django_fieldspace.conf import get_settings
from django_fieldspace.query import values
from django_fieldspace.query.attributes import Attribute, Catalog, Target
from django_fieldspace.query.expressions import JSONPart, Like
from django_fieldspace.query.parameters import (
    IGNORED,
    RESERVED,
    Parameters,
    QueryError,
    nearest,
    shorten,
)
from django_fieldspace.query.values import LARGEST

ValueT = TypeVar("ValueT")

# "contains_any" is tried before "contains".
PREFIXES = (
    "min",
    "max",
    "lt",
    "gt",
    "in",
    "not",
    "exclude",
    "like",
    "has",
    "contains_any",
    "contains",
    "eq",
)
SUFFIXES = ("min", "max")
COMPARISONS = {"min": "gte", "max": "lte", "lt": "lt", "gt": "gt"}
LISTS = frozenset({"in", "exclude", "contains", "contains_any"})
MAX_PATTERN = 1000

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
class Filter:
    target: Target
    operator: str
    #: A tuple for the operators in ``LISTS``.
    value: Any


@dataclass(frozen=True)
class Filters:
    fields: tuple[Filter, ...] = ()
    terms: tuple[str, ...] = ()
    #: Only changes after this position.
    since: int | None = None
    evict: bool = False

    @property
    def polling(self) -> bool:
        """Whether the client asks about changes, and so gets tombstones."""
        return self.since is not None or any(item.target.attribute.is_stamp for item in self.fields)


def read(parameter: str, text: str, parse: Callable[[str], ValueT]) -> ValueT:
    """Turn a value parser's complaint into one that names the parameter."""
    try:
        return parse(text)
    except QueryError:
        raise
    except ValueError as error:
        raise QueryError(
            parameter, f"{shorten(text)!r} is not {str(error).rstrip('.')}."
        ) from error


def parse_filters(
    parameters: Parameters, catalog: Catalog, foreign: Collection[str] = ()
) -> Filters:
    """Return a query string's filters, or raise ``QueryError``.

    ``foreign`` names the parameters that something else reads. Other unknown ones are errors.
    """
    limit = get_settings().MAX_FILTERS
    pairs = parameters.without(RESERVED | IGNORED).pairs
    if len(pairs) > limit:
        raise QueryError(
            pairs[limit][0],
            f"there are {len(pairs)} filters, and the limit is {limit} (MAX_FILTERS).",
        )
    found = [_parse(name, text, catalog, foreign) for name, text in pairs if name not in foreign]
    before = parameters.get("_before")
    if before is not None and before != "null":
        found.append(_parse("lt_last_modified", before, catalog, foreign, called="_before"))

    fields = []
    after = []
    for item in found:
        if item.target.attribute.is_stamp and item.operator == "gt":
            after.append(item.value)
        else:
            fields.append(item)
    since = parameters.get("_since")
    if since is not None and since != "null":
        after.append(_since(since, catalog))

    filters = Filters(
        fields=tuple(fields),
        terms=_terms(parameters.get("q") or "", limit),
        since=max(after, default=None),
        evict=read("_evict", parameters.get("_evict") or "false", values.boolean),
    )
    if filters.evict and not filters.polling:
        raise QueryError("_evict", "it only applies to a poll for changes. Add _since.")
    return filters


def _since(text: str, catalog: Catalog) -> int:
    attribute = catalog.attributes.get("last_modified")
    if attribute is None or not attribute.is_stamp:
        raise QueryError("_since", "this collection has no change feed.")
    return read("_since", text, values.stamp)


def _terms(text: str, limit: int) -> tuple[str, ...]:
    if len(text) > MAX_PATTERN:
        raise QueryError("q", f"it is longer than the limit of {MAX_PATTERN} characters.")
    words = []
    for word in smart_split(text):
        is_quoted = word[0] == word[-1] == '"'
        words.append(word[1:-1] if is_quoted else word)
    terms = tuple(dict.fromkeys(word for word in words if word))
    if len(terms) > limit:
        raise QueryError("q", f"it has {len(terms)} words, and the limit is {limit} (MAX_FILTERS).")
    return terms


def _interpretations(name: str) -> Iterator[tuple[str, str]]:
    """Yield the operator and field that a name could mean, best first."""
    yield "eq", name
    for prefix in PREFIXES:
        if name.startswith(f"{prefix}_"):
            yield prefix, name.removeprefix(f"{prefix}_")
    for suffix in SUFFIXES:
        if name.endswith(f"_{suffix}"):
            yield suffix, name.removesuffix(f"_{suffix}")


def _parse(
    name: str, text: str, catalog: Catalog, foreign: Collection[str], called: str = ""
) -> Filter:
    """Return one filter. ``called`` is the parameter that was sent, if that is not ``name``."""
    parameter = called or name
    for operator, field in _interpretations(name):
        target = catalog.find(field)
        if target:
            parse = functools.partial(_value, parameter, target, operator)
            return Filter(target, operator, read(parameter, text, parse))
    root, dot, path = name.partition(".")
    valid = _parameter_names(catalog.attributes)
    if dot and root in valid:
        raise QueryError(name, "a dotted path leads only into a JSON field, and has no empty step.")
    problem = "there is no such field to filter by."
    suggestion = None if called else nearest(root, [*valid, *RESERVED, *foreign])
    if suggestion:
        raise QueryError(parameter, problem, suggestion + dot + shorten(path))
    raise QueryError(parameter, f"{problem} The fields are: {', '.join(catalog.attributes)}.")


def _parameter_names(fields: Collection[str]) -> list[str]:
    """Return every parameter that filters by one of these fields."""
    names = list(fields)
    for prefix in PREFIXES:
        names += [f"{prefix}_{field}" for field in fields]
    for suffix in SUFFIXES:
        names += [f"{field}_{suffix}" for field in fields]
    return names


def _value(name: str, target: Target, operator: str, text: str) -> Any:
    attribute = target.attribute
    if operator == "has":
        return values.boolean(text)
    if operator == "like":
        if not attribute.is_text and not attribute.is_json:
            raise QueryError(name, f"like_ matches text, and {attribute.name!r} is not text.")
        if len(text) > MAX_PATTERN:
            raise QueryError(
                name, f"the pattern is longer than the limit of {MAX_PATTERN} characters."
            )
        return values.unquoted(text)
    if operator.startswith("contains") and not attribute.is_json and not attribute.many:
        hint = f"like_{attribute.name}" if attribute.is_text else f"in_{attribute.name}"
        raise QueryError(
            name, f"{operator}_ looks into a list, and {attribute.name!r} is not one.", hint
        )
    if operator in LISTS:
        items = values.split(text)
        limit = get_settings().MAX_LIST_VALUES
        if len(items) > limit:
            raise QueryError(
                name, f"it has {len(items)} values, and the limit is {limit} (MAX_LIST_VALUES)."
            )
        return tuple(values.of_attribute(attribute, item) for item in items)
    value = values.of_attribute(attribute, text)
    is_text_or_number = isinstance(value, int | float | str) and not isinstance(value, bool)
    unordered = attribute.is_json and not is_text_or_number
    if operator in COMPARISONS and (value is None or unordered):
        raise ValueError("something that can be greater or less")
    return value


# From filters to ORM conditions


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
    """Apply the filters on id and stamp to tombstones. Others let a tombstone through."""
    for item in filters.fields:
        lookup = TOMBSTONE_LOOKUPS.get(item.target.attribute.name)
        if lookup:
            target = Target(replace(item.target.attribute, lookup=lookup))
            condition = _condition(tombstones.model, replace(item, target=target))
            tombstones = tombstones.filter(condition)
    return tombstones


def any_of(conditions: Iterable[Q]) -> Q:
    listed = list(conditions)
    return reduce(or_, listed) if listed else NOTHING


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
    """Return a condition on related rows as a subquery, since a join would repeat the record."""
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
