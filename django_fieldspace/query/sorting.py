"""Parses ``sort``, ``order`` and ``_sort``, and also ``fields`` and ``_fields``."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from django.db import models
from django.db.models import F, OrderBy

from django_fieldspace.query.attributes import MAX_PATH_DEPTH, Catalog, Target
from django_fieldspace.query.expressions import JSONPart
from django_fieldspace.query.parameters import Parameters, QueryError, nearest, shorten, split_names

MAX_SORT_FIELDS = 10

#: Names, each with the names below it. Below a name that maps to None there can be anything.
Tree: TypeAlias = Mapping[str, "Tree | None"]


def parse_sort(
    parameters: Parameters, catalog: Catalog, default: Sequence[str], *, true_first: bool = True
) -> list[OrderBy]:
    """Return the order that the client asks for, or nothing if they ask for none.

    ``default`` is what a lone ``order`` turns round. ``true_first`` is how ``_sort`` treats
    booleans.
    """
    parameter, text = parameters.one_of("sort", "_sort") or ("order", "")
    order = (parameters.get("order") or "").strip().lower()
    if order not in ("", "asc", "desc"):
        raise QueryError("order", f"{shorten(order)!r} is neither asc nor desc.")
    names = split_names(text)
    if order and not names:
        names = [name.removeprefix("-") for name in default]
    if len(names) > MAX_SORT_FIELDS:
        raise QueryError(
            parameter, f"it has {len(names)} fields, and the limit is {MAX_SORT_FIELDS}."
        )
    ordering: list[OrderBy] = []
    for signed in names:
        name = signed[1:] if signed[0] in "+-" else signed
        target = catalog.find(name)
        if target is None or target.attribute.many:
            valid = [
                attribute.name for attribute in catalog.attributes.values() if not attribute.many
            ]
            problem = f"{shorten(name)!r} is not a field to sort by. Those are: {', '.join(valid)}."
            raise QueryError(parameter, problem, nearest(name, valid))
        descending = signed[0] == "-" or (order == "desc" and signed[0] != "+")
        ordering += _order_by(target, descending, true_first and parameter == "_sort")
    return ordering


def _order_by(target: Target, descending: bool, true_first: bool) -> Iterator[OrderBy]:
    for expression, is_boolean in _sort_values(target):
        flipped = is_boolean and true_first
        # Null is the greatest value, wherever true and false go.
        if descending:
            yield OrderBy(expression, descending=not flipped, nulls_first=True)
        else:
            yield OrderBy(expression, descending=flipped, nulls_last=True)


def _sort_values(target: Target) -> Iterator[tuple[F | JSONPart, bool]]:
    """Yield what a target sorts by, and whether each is a boolean."""
    attribute = target.attribute
    if attribute.is_json:
        for part in ("rank", "text", "number", "truth"):
            yield JSONPart(target, part), part == "truth"
    else:
        yield F(attribute.lookup), isinstance(attribute.model_field, models.BooleanField)


@dataclass(frozen=True)
class Projection:
    tree: Tree

    def apply(self, record: Mapping[str, Any]) -> dict[str, Any]:
        return _pick(record, self.tree)


def parse_projection(parameters: Parameters, outline: Tree) -> Projection | None:
    """Return the fields that the client asks for, if any. ``outline`` is a whole record's."""
    parameter, text = parameters.one_of("fields", "_fields") or ("", "")
    names = split_names(text)
    if not names:
        return None
    tree: dict[str, Any] = {"id": None}
    if parameter == "_fields":
        tree["last_modified"] = None
    for name in names:
        steps = name.split(".")
        _check(parameter, steps, outline)
        _add(tree, steps)
    return Projection(tree)


def _add(tree: dict[str, Any], steps: list[str]) -> None:
    """Keep all that is at this path, unless something above it is kept whole already."""
    branch = tree
    for step in steps[:-1]:
        below = branch.setdefault(step, {})
        if below is None:
            return
        branch = below
    branch[steps[-1]] = None


def _check(parameter: str, steps: list[str], known: Tree | None) -> None:
    name = shorten(".".join(steps))
    if len(steps) > MAX_PATH_DEPTH or not all(steps):
        raise QueryError(parameter, f"{name!r} has an empty step, or more than {MAX_PATH_DEPTH}.")
    for depth, step in enumerate(steps):
        if known is None:
            return
        if step not in known:
            match = nearest(step, known)
            suggestion = match and ".".join([*steps[:depth], match])
            raise QueryError(parameter, f"there is no field {name!r}.", suggestion)
        known = known[step]


def _pick(record: Mapping[str, Any], tree: Tree) -> dict[str, Any]:
    picked: dict[str, Any] = {}
    for name, value in record.items():
        if name not in tree:
            continue
        below = tree[name]
        if below is None:
            picked[name] = value
        elif isinstance(value, Mapping):
            picked[name] = _pick(value, below)
        elif isinstance(value, list):
            picked[name] = [_pick(item, below) for item in value if isinstance(item, Mapping)]
    return picked
