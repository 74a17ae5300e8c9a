"""The filter grammar: which field and operator a parameter names, and what its value is."""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

from django.utils.text import smart_split

from django_fieldspace.conf import get_settings
from django_fieldspace.query import values
from django_fieldspace.query.attributes import Catalog, Target
from django_fieldspace.query.parameters import (
    IGNORED,
    RESERVED,
    Parameters,
    QueryError,
    nearest,
    shorten,
)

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
    """``foreign`` names the parameters that something else reads. Other unknown ones are errors."""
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


def _readings(name: str) -> Iterator[tuple[str, str]]:
    """The operator and field that a name could mean, best first."""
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
    """``called`` is the parameter that the client sent, where ``name`` stands in for it."""
    parameter = called or name
    for operator, field in _readings(name):
        target = catalog.find(field)
        if target:
            parse = functools.partial(_value, parameter, target, operator)
            return Filter(target, operator, read(parameter, text, parse))
    root, dot, path = name.partition(".")
    valid = _spellings(catalog.attributes)
    if dot and root in valid:
        raise QueryError(name, "a dotted path leads only into a JSON field, and has no empty step.")
    problem = "there is no such field to filter by."
    suggestion = None if called else nearest(root, [*valid, *RESERVED, *foreign])
    if suggestion:
        raise QueryError(parameter, problem, suggestion + dot + shorten(path))
    raise QueryError(parameter, f"{problem} The fields are: {', '.join(catalog.attributes)}.")


def _spellings(fields: Collection[str]) -> list[str]:
    """Every parameter that filters by one of these fields."""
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
