"""ORM expressions for JSON paths and patterns that mean the same on both databases."""

from __future__ import annotations

import json
import re
import string
from collections.abc import Sequence
from typing import Any

from django.db import models
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.models.sql.compiler import SQLCompiler

from django_fieldspace.declarations import AnyField
from django_fieldspace.query.attributes import Target


class JSONNumberField(models.Field):
    """Passes a number through as the database gives it: a float would round a large integer."""


ELEMENTS = (
    "jsonb_array_elements(CASE WHEN jsonb_typeof({node}) = 'array' THEN {node} ELSE '[]' END)"
)
WANTED = "jsonb_array_elements({operand})"

#: PostgreSQL's LIKE takes the text's length times the longest part's, and no timeout interrupts
#: it. Past this length we use a regular expression, which is slower to prepare.
LONGEST_LIKE = 24
PUNCTUATION = re.compile(f"[{re.escape(string.punctuation)}]")

#: Each question about the value at a path: its type, and how PostgreSQL asks it.
JSON_PARTS: dict[str, tuple[type[AnyField], str]] = {
    "exists": (models.BooleanField, "{node} IS NOT NULL"),
    "rank": (
        models.IntegerField,
        "array_position(ARRAY['string', 'number', 'boolean', 'array', 'object'],"
        " jsonb_typeof({node}))",
    ),
    "text": (
        models.TextField,
        "CASE WHEN jsonb_typeof({node}) = 'string' THEN {node} #>> ARRAY[]::text[] END"
        ' COLLATE "C"',
    ),
    "number": (
        JSONNumberField,
        "CASE WHEN jsonb_typeof({node}) = 'number' THEN {node}::numeric END",
    ),
    "truth": (
        models.BooleanField,
        "CASE WHEN jsonb_typeof({node}) = 'boolean' THEN {node}::boolean END",
    ),
    "among": (models.BooleanField, f"coalesce({{node}} IN (SELECT {WANTED}), false)"),
    "has_any": (models.BooleanField, f"EXISTS (SELECT {WANTED} INTERSECT SELECT {ELEMENTS})"),
    "has_all": (
        models.BooleanField,
        "coalesce(jsonb_typeof({node}) = 'array', false)"
        f" AND NOT EXISTS (SELECT {WANTED} EXCEPT SELECT {ELEMENTS})",
    ),
}


class JSONPart(models.Func):
    """One of ``JSON_PARTS`` at a target's path. ``values`` is what the last three compare with."""

    def __init__(self, target: Target, part: str, values: Sequence[Any] | None = None) -> None:
        field_class, _ = JSON_PARTS[part]
        super().__init__(models.F(target.attribute.lookup), output_field=field_class())
        self.path = target.path
        self.part = part
        self.operand = None if values is None else json.dumps(list(values))

    @property
    def identity(self) -> tuple[Any, ...]:
        return (type(self), *self.get_source_expressions(), self.path, self.part, self.operand)

    def as_sqlite(
        self, compiler: SQLCompiler, connection: BaseDatabaseWrapper, **extra: Any
    ) -> Any:
        column, params = compiler.compile(self.get_source_expressions()[0])
        arguments = (json.dumps(self.path), self.part, self.operand)
        return f"fieldspace_json(CAST({column} AS blob), %s, %s, %s)", (*params, *arguments)

    def as_postgresql(
        self, compiler: SQLCompiler, connection: BaseDatabaseWrapper, **extra: Any
    ) -> Any:
        column, column_params = compiler.compile(self.get_source_expressions()[0])
        _, template = JSON_PARTS[self.part]
        sql = template.format(node=f"(to_jsonb({column}) #> %s::text[])", operand="%s::jsonb")
        params: list[Any] = []
        for _, name, _, _ in string.Formatter().parse(template):
            if name == "node":
                params += [*column_params, list(self.path)]
            elif name == "operand":
                params.append(self.operand)
        return f"({sql})", tuple(params)


class Like(models.Func):
    """Whether text is these parts with anything between them, whatever the case."""

    output_field = models.BooleanField()

    def __init__(self, text: Any, parts: Sequence[str]) -> None:
        super().__init__(text)
        self.parts = tuple(parts)

    @property
    def identity(self) -> tuple[Any, ...]:
        return (type(self), *self.get_source_expressions(), self.parts)

    def as_sqlite(
        self, compiler: SQLCompiler, connection: BaseDatabaseWrapper, **extra: Any
    ) -> Any:
        text, params = compiler.compile(self.get_source_expressions()[0])
        return f"fieldspace_like(CAST({text} AS blob), %s)", (*params, json.dumps(self.parts))

    def as_postgresql(
        self, compiler: SQLCompiler, connection: BaseDatabaseWrapper, **extra: Any
    ) -> Any:
        text, params = compiler.compile(self.get_source_expressions()[0])
        escaped = [PUNCTUATION.sub(r"\\\g<0>", part) for part in self.parts]
        if max(map(len, self.parts)) <= LONGEST_LIKE:
            operator = "LIKE"
            pattern = "%".join(escaped)
        else:
            operator = "~"
            pattern = "^" + ".*".join(escaped) + "$"
        lower = 'lower({}::text COLLATE "default")'
        return f"({lower.format(text)} {operator} {lower.format('%s')})", (*params, pattern)
