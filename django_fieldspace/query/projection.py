"""Partial records: ``fields`` and ``_fields``."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

from django_fieldspace.query.attributes import MAX_PATH_DEPTH
from django_fieldspace.query.parameters import Parameters, QueryError, nearest, shorten, split_names

#: Names, each with the names below it. Below a name that maps to None there can be anything.
Tree: TypeAlias = Mapping[str, "Tree | None"]


@dataclass(frozen=True)
class Projection:
    tree: Tree

    def apply(self, record: Mapping[str, Any]) -> dict[str, Any]:
        return _pick(record, self.tree)


def parse_projection(parameters: Parameters, outline: Tree) -> Projection | None:
    """``outline`` is what a whole record has."""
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
