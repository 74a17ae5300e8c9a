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
    if not (names := split_names(text)):
        return None
    tree: dict[str, Any] = dict.fromkeys(["id"] if parameter == "fields" else ["id", "last_modified"])
    for name in names:
        steps = name.split(".")
        _check(parameter, steps, outline)
        branch: dict[str, Any] | None = tree
        for step in steps[:-1]:
            branch = None if branch is None else branch.setdefault(step, {})
        if branch is not None:
            branch[steps[-1]] = None
    return Projection(tree)


def _check(parameter: str, steps: list[str], known: Tree | None) -> None:
    name = shorten(".".join(steps))
    if len(steps) > MAX_PATH_DEPTH or not all(steps):
        raise QueryError(parameter, f"{name!r} has an empty step, or more than {MAX_PATH_DEPTH}.")
    for depth, step in enumerate(steps):
        if known is None:
            return
        if step not in known:
            match = nearest(step, known)
            raise QueryError(parameter, f"there is no field {name!r}.", match and ".".join([*steps[:depth], match]))
        known = known[step]


def _pick(record: Mapping[str, Any], tree: Tree) -> dict[str, Any]:
    picked: dict[str, Any] = {}
    for name, value in record.items():
        if name not in tree:
            continue
        if (below := tree[name]) is None:
            picked[name] = value
        elif isinstance(value, Mapping):
            picked[name] = _pick(value, below)
        elif isinstance(value, list):
            picked[name] = [_pick(item, below) for item in value if isinstance(item, Mapping)]
    return picked
