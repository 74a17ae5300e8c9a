"""Queries and sessions on SQLite, with the SQL functions that make it answer as PostgreSQL does.

SQLite's own fold case for ASCII alone, cannot compare two JSON objects, and miss keys that Django
stored with escapes. Its LIKE takes the text's length times the pattern's, and cannot be
interrupted. Only queries use ours: the triggers need nothing from Python.
"""

import json
import re
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from typing import Any

from django.db import transaction

from django_fieldspace.backends.base import Obstacle
from django_fieldspace.backends.features import DatabaseFeatures
from django_fieldspace.backends.operations import (
    CONVERSION_ERRORS,
    FAILED,
    Comparison,
    DatabaseOperations,
    Fragment,
    StoredValue,
)
from django_fieldspace.backends.sql import quote
from django_fieldspace.declarations import AnyField, value_field

MISSING = object()
INDEX = re.compile(r"\s*[+-]?\d{1,9}", re.ASCII)
#: The order of JSON types in a sort, which is PostgreSQL's.
RANKS = {str: 1, int: 2, float: 2, bool: 3, list: 4, dict: 5}
#: Words in the errors of a database that cannot serve now. Mistakes in SQL have the same class.
UNAVAILABLE = ("locked", "busy", "unable to open", "disk", "readonly")

_constant = lru_cache(maxsize=256)(json.loads)


class SQLiteOperations(DatabaseOperations):
    features = DatabaseFeatures(has_one_writer=True, rebuilds_tables=True, has_loose_types=True)
    binary_collation = "BINARY"
    json_texts_sql = "json_each(%s)"
    raw_value_sql = """typeof({0}) || ':' || CASE typeof({0})
        WHEN 'null' THEN NULL WHEN 'integer' THEN {0}
        WHEN 'real' THEN quote({0}) ELSE hex({0}) END"""
    plain_time_sql = "CAST({0} AS text)"
    # With no statistics on values, SQLite takes any range to leave out most rows.
    unindexed_sql = "+{0}"

    def json_part_sql(
        self, column: Fragment, path: Sequence[str], part: str, operand: str | None
    ) -> Fragment:
        sql, params = column
        arguments = (json.dumps(path), part, operand)
        return f"fieldspace_json(CAST({sql} AS blob), %s, %s, %s)", (*params, *arguments)

    def like_sql(self, text: Fragment, parts: Sequence[str]) -> Fragment:
        sql, params = text
        return f"fieldspace_like(CAST({sql} AS blob), %s)", (*params, json.dumps(parts))

    def bytes_sql(self, field: AnyField, column: str) -> str:
        return f"length(CAST({column} AS blob))"

    def _read_comparison(self, field: AnyField, cursor: Any) -> Comparison | None:
        table = field.model._meta.db_table
        introspection = self.connection.introspection
        if table not in introspection.table_names(cursor):
            return None
        columns = introspection.get_table_description(cursor, table)
        collations = {column.name: column.collation for column in columns}
        declared = getattr(value_field(field), "db_collation", None)
        collation = collations.get(field.column) or declared
        if not collation or collation.strip('"').upper() == "BINARY":
            return None
        return Comparison("text", quote(collation))

    def can_hold_unreadable(self, field: AnyField) -> bool:
        return True

    def driver_values(self, field: AnyField, stored: Sequence[StoredValue]) -> list[Any]:
        converter = sqlite3.converters.get(str(field.db_type(self.connection)).upper())
        return [_driver_value(value, converter) for value in stored]

    @contextmanager
    def _read_transaction(self) -> Iterator[None]:
        # Under the project's "transaction_mode": "IMMEDIATE", reading would stop all writers.
        connection: Any = self.connection
        chosen = connection.transaction_mode
        with ExitStack() as stack:
            connection.transaction_mode = None
            try:
                stack.enter_context(transaction.atomic(connection.alias))
            finally:
                connection.transaction_mode = chosen
            yield

    def prepare_connection(self) -> None:
        driver = self.connection.connection
        driver.create_function("fieldspace_json", 4, _json, deterministic=True)
        driver.create_function("fieldspace_like", 2, _like, deterministic=True)

    def deployment_problems(self) -> Iterator[Obstacle]:
        options = self.connection.settings_dict["OPTIONS"]
        writers_queue = str(options.get("transaction_mode")).upper() in ("IMMEDIATE", "EXCLUSIVE")
        if not (writers_queue and "WAL" in options.get("init_command", "").upper()):
            yield Obstacle(
                "fieldspace.W401",
                f"Readers and writers of database {self.connection.alias!r} will block each other.",
                "Set its OPTIONS to "
                "{'init_command': 'PRAGMA journal_mode = WAL', 'transaction_mode': 'IMMEDIATE'}.",
            )

    @staticmethod
    def is_too_complex(error: Exception) -> bool:
        return "too many SQL" in str(error).partition("\n")[0]

    @staticmethod
    def is_mistake(error: Exception) -> bool:
        first_line = str(error).partition("\n")[0]
        is_unavailable = any(word in first_line for word in UNAVAILABLE)
        return isinstance(error.__cause__, sqlite3.Error) and not is_unavailable


def _driver_value(stored: StoredValue, converter: Any) -> Any:
    content = stored.content
    try:
        if converter:
            return converter(content if isinstance(content, bytes) else str(content).encode())
        if isinstance(content, bytes) and stored.kind == "text":
            return content.decode()
    except CONVERSION_ERRORS:
        return FAILED
    return content


# The SQL functions. Columns come as blobs, because the driver refuses text that is not UTF-8.


def _lower(text: str) -> str:
    # PostgreSQL maps each letter alone. Python makes a final sigma, and two letters of a dotted I.
    return text.replace("\u03a3", "\u03c3").replace("\u0130", "i").lower()


@lru_cache(maxsize=256)
def _lowered_parts(parts: str) -> list[str]:
    return [_lower(part) for part in json.loads(parts)]


def _like(value: bytes | None, parts: str) -> bool | None:
    """Match the parts of a pattern, each where it first occurs, so the text is read once."""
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


def _canonical(value: Any) -> str:
    """Return text that is the same only for equal JSON: for 1 and 1.0, but not for 1 and true."""
    if isinstance(value, dict):
        entries = [f"{key!r}:{_canonical(value[key])}" for key in sorted(value)]
        return "{" + ",".join(entries) + "}"
    if isinstance(value, list):
        return "[" + ",".join(map(_canonical, value)) + "]"
    if isinstance(value, float) and value.is_integer():
        return repr(int(value))
    return repr(value)


@lru_cache(maxsize=256)
def _canonical_items(operand: str) -> frozenset[str]:
    return frozenset(map(_canonical, json.loads(operand)))


def _compare(node: Any, part: str, wanted: frozenset[str]) -> bool:
    if part == "among":
        return node is not MISSING and _canonical(node) in wanted
    if not isinstance(node, list):
        return False
    held = map(_canonical, node)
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
        return _compare(node, part, _canonical_items(operand))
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
