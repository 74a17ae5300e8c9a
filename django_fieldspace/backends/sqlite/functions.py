"""SQL functions that make SQLite answer as PostgreSQL does.

SQLite's own fold case for ASCII alone, cannot compare two JSON objects, and miss keys that Django
stored with escapes. Its LIKE takes the text's length times the pattern's, and cannot be
interrupted. Only queries use these: the triggers need nothing from Python.

Columns are passed as blobs, because the driver refuses text that is not valid UTF-8.
"""

import json
import re
from functools import lru_cache
from typing import Any

from django.db.backends.base.base import BaseDatabaseWrapper

MISSING = object()
INDEX = re.compile(r"\s*[+-]?\d{1,9}", re.ASCII)
#: The order of JSON types in a sort, which is PostgreSQL's.
RANKS = {str: 1, int: 2, float: 2, bool: 3, list: 4, dict: 5}

_constant = lru_cache(maxsize=256)(json.loads)


def register(connection: BaseDatabaseWrapper, **kwargs: Any) -> None:
    """Receive ``connection_created``."""
    if connection.vendor == "sqlite":
        connection.connection.create_function("fieldspace_json", 4, _json, deterministic=True)
        connection.connection.create_function("fieldspace_like", 2, _like, deterministic=True)


def _lower(text: str) -> str:
    # PostgreSQL maps each letter alone. Python makes a final sigma, and two letters of a dotted I.
    return text.replace("\u03a3", "\u03c3").replace("\u0130", "i").lower()


@lru_cache(maxsize=256)
def _lowered_parts(parts: str) -> list[str]:
    return [_lower(part) for part in json.loads(parts)]


def _like(value: bytes | None, parts: str) -> bool | None:
    """Each part is taken where it first occurs, so the text is read once."""
    if value is None:
        return None
    text = _lower(value.decode(errors="replace"))
    first, *others = _lowered_parts(parts)
    if not others:
        return text == first
    if not text.startswith(first):
        return False
    reached = len(first)
    *middle, last = others
    for part in middle:
        found = text.find(part, reached)
        if found < 0:
            return False
        reached = found + len(part)
    return text.endswith(last, reached)


def _follow(node: Any, path: list[str]) -> Any:
    for step in path:
        if isinstance(node, dict):
            node = node.get(step, MISSING)
        elif isinstance(node, list) and _is_index(step, len(node)):
            node = node[int(step)]
        else:
            return MISSING
    return node


def _is_index(step: str, length: int) -> bool:
    return bool(INDEX.fullmatch(step)) and -length <= int(step) < length


def _spelling(value: Any) -> str:
    """Text that two values share only if JSON has them equal: 1 and 1.0, but not 1 and true."""
    if isinstance(value, dict):
        members = [f"{key!r}:{_spelling(value[key])}" for key in sorted(value)]
        return "{" + ",".join(members) + "}"
    if isinstance(value, list):
        return "[" + ",".join(map(_spelling, value)) + "]"
    if isinstance(value, float) and value.is_integer():
        return repr(int(value))
    return repr(value)


@lru_cache(maxsize=256)
def _spellings(operand: str) -> frozenset[str]:
    return frozenset(map(_spelling, json.loads(operand)))


def _compare(node: Any, part: str, wanted: frozenset[str]) -> bool:
    if part == "among":
        return node is not MISSING and _spelling(node) in wanted
    if not isinstance(node, list):
        return False
    held = map(_spelling, node)
    if part == "has_all":
        return wanted.issubset(held)
    return not wanted.isdisjoint(held)


def _parsed(document: bytes) -> Any:
    try:
        return json.loads(document)
    except (ValueError, RecursionError):
        return MISSING


def _json(document: bytes | None, path: str, part: str, operand: str | None) -> Any:
    node: Any = MISSING
    if document is not None:
        node = _follow(_parsed(document), _constant(path))
    if operand is not None:
        return _compare(node, part, _spellings(operand))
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
    if abs(node) < 2**63:
        return node
    # SQLite takes no larger integer, and a float ends near 1e308.
    return float(max(min(node, 10**308), -(10**308)))
