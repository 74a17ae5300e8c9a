"""SQL functions that make SQLite answer as PostgreSQL does.

SQLite's own fold case for ASCII alone, cannot compare two JSON objects, and miss keys that Django
stored with escapes. Only queries use these: the triggers need nothing from Python.
"""

import json
import re
from functools import lru_cache
from typing import Any

from django.db.backends.base.base import BaseDatabaseWrapper

from django_fieldspace.documents import same

MISSING = object()
INDEX = re.compile(r"\s*[+-]?\d{1,9}", re.ASCII)
#: The order of JSON types in a sort, which is PostgreSQL's.
RANKS = {str: 1, int: 2, float: 2, bool: 3, list: 4, dict: 5}

_constant = lru_cache(maxsize=256)(json.loads)


def register(connection: BaseDatabaseWrapper, **kwargs: Any) -> None:
    """Receive ``connection_created``."""
    if connection.vendor == "sqlite":
        connection.connection.create_function("fieldspace_lower", 1, _lower, deterministic=True)
        connection.connection.create_function("fieldspace_json", 4, _json, deterministic=True)


def _lower(text: Any) -> str | None:
    # PostgreSQL maps each letter alone, where Python makes a final sigma and two letters of a dotted I.
    return None if text is None else str(text).replace("\u03a3", "\u03c3").replace("\u0130", "i").lower()


def _follow(node: Any, path: list[str]) -> Any:
    for step in path:
        if isinstance(node, dict):
            node = node.get(step, MISSING)
        elif isinstance(node, list) and INDEX.fullmatch(step) and -len(node) <= int(step) < len(node):
            node = node[int(step)]
        else:
            return MISSING
    return node


def _json(document: str | None, path: str, part: str, operand: str | None) -> Any:
    node: Any = MISSING if document is None else _follow(json.loads(document), _constant(path))
    if operand is not None:
        wanted, held = _constant(operand), node if isinstance(node, list) else None
        if part == "among":
            return any(same(node, value) for value in wanted)
        found = (any(same(item, value) for item in held or ()) for value in wanted)
        return held is not None and (all(found) if part == "has_all" else any(found))
    if part == "exists":
        return node is not MISSING
    if part == "rank":
        return RANKS.get(type(node))
    if part == "text":
        return node if isinstance(node, str) else None
    if part == "truth":
        return node if isinstance(node, bool) else None
    if type(node) not in (int, float):
        return None
    return node if abs(node) < 2**63 else float(max(min(node, 10**308), -(10**308)))
