"""ORM expressions for JSON paths and patterns that mean the same on both databases."""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import Any

from django.db import models
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.models.sql.compiler import SQLCompiler

from django_fieldspace.query.attributes import Target
from django_fieldspace.tracking.layout import AnyField


class JSONNumberField(models.Field):
    """Passes a number through as the database gives it: a float would round a large integer."""


ELEMENTS = "jsonb_array_elements(CASE WHEN jsonb_typeof({node}) = 'array' THEN {node} ELSE '[]' END)"
WANTED = "jsonb_array_elements({operand})"

#: Each question about the value at a path: its type, and how PostgreSQL asks it.
JSON_PARTS: dict[str, tuple[type[AnyField], str]] = {
    "exists": (models.BooleanField, "{node} IS NOT NULL"),
    "rank": (
        models.IntegerField,
        "array_position(ARRAY['string', 'number', 'boolean', 'array', 'object'], jsonb_typeof({node}))",
    ),
    "text": (
        models.TextField,
        "CASE WHEN jsonb_typeof({node}) = 'string' THEN {node} #>> ARRAY[]::text[] END COLLATE \"C\"",
    ),
    "number": (JSONNumberField, "CASE WHEN jsonb_typeof({node}) = 'number' THEN {node}::numeric END"),
    "truth": (models.BooleanField, "CASE WHEN jsonb_typeof({node}) = 'boolean' THEN {node}::boolean END"),
    "among": (models.BooleanField, f"coalesce({{node}} IN (SELECT {WANTED}), false)"),
    "has_any": (models.BooleanField, f"EXISTS (SELECT {WANTED} INTERSECT SELECT {ELEMENTS})"),
    "has_all": (
        models.BooleanField,
        f"coalesce(jsonb_typeof({{node}}) = 'array', false) AND NOT EXISTS (SELECT {WANTED} EXCEPT SELECT {ELEMENTS})",
    ),
}


class JSONPart(models.Func):
    """One of ``JSON_PARTS`` at a target's path. ``values`` is what the last three compare with."""

    def __init__(self, target: Target, part: str, values: Sequence[Any] | None = None) -> None:
        super().__init__(models.F(target.attribute.lookup), output_field=JSON_PARTS[part][0]())
        self.path, self.part = target.path, part
        self.operand = None if values is None else json.dumps(list(values))

    @property
    def identity(self) -> tuple[Any, ...]:
        return (type(self), *self.get_source_expressions(), self.path, self.part, self.operand)

    def as_sqlite(self, compiler: SQLCompiler, connection: BaseDatabaseWrapper, **extra: Any) -> Any:
        column, params = compiler.compile(self.get_source_expressions()[0])
        return f"fieldspace_json({column}, %s, %s, %s)", (
            *params,
            json.dumps(self.path),
            self.part,
            self.operand,
        )

    def as_postgresql(self, compiler: SQLCompiler, connection: BaseDatabaseWrapper, **extra: Any) -> Any:
        column, column_params = compiler.compile(self.get_source_expressions()[0])
        pieces: dict[str, tuple[str, list[Any]]] = {
            "node": (f"(to_jsonb({column}) #> %s::text[])", [*column_params, list(self.path)]),
            "operand": ("%s::jsonb", [self.operand]),
        }
        template = JSON_PARTS[self.part][1]
        used = [piece.partition("}")[0] for piece in template.split("{")[1:]]
        sql = template.format(**{name: text for name, (text, _) in pieces.items()})
        return f"({sql})", tuple(param for name in used for param in pieces[name][1])


class Like(models.Func):
    """Whether text is these parts with anything between them, whatever the case."""

    output_field = models.BooleanField()

    def __init__(self, text: Any, parts: Sequence[str]) -> None:
        escaped = (part.replace("!", "!!").replace("%", "!%").replace("_", "!_") for part in parts)
        super().__init__(text, models.Value("%".join(escaped)))

    def as_sql(  # type: ignore[override]
        self, compiler: SQLCompiler, connection: BaseDatabaseWrapper, **extra: Any
    ) -> Any:
        (text, params), (pattern, more) = map(compiler.compile, self.get_source_expressions())
        lower = "fieldspace_lower({})" if connection.vendor == "sqlite" else 'lower({}::text COLLATE "default")'
        return f"({lower.format(text)} LIKE {lower.format(pattern)} ESCAPE '!')", (*params, *more)
