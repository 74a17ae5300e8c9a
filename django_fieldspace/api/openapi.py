"""The vocabulary in which views describe themselves for OpenAPI 3.0. It needs no optional package."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from django_fieldspace.api.errors import CODES

Schema = dict[str, Any]

STRING: Schema = {"type": "string"}
INTEGER: Schema = {"type": "integer"}
BOOLEAN: Schema = {"type": "boolean"}
OBJECT: Schema = {"type": "object"}
POSITIVE: Schema = {"type": "integer", "minimum": 1}


def record(required: Mapping[str, Schema] | None = None, /, **optional: Schema) -> Schema:
    listed = {"required": list(required)} if required else {}
    return {"type": "object", "properties": {**(required or {}), **optional}, **listed}


def array(items: Schema) -> Schema:
    return {"type": "array", "items": items}


def nullable(schema: Schema) -> Schema:
    return {**schema, "nullable": True}


def parameter(
    name: str, description: str, schema: Schema = STRING, *, location: str = "query", required: bool = False
) -> Schema:
    return {"name": name, "in": location, "description": description, "schema": schema, "required": required}


def error_envelope(*more_codes: str) -> Schema:
    code = {"type": "string", "enum": [*CODES.values(), *more_codes]}
    return record({"error": record({"code": code, "message": STRING, "details": OBJECT})})


META = record({"resourceType": STRING, "responseTime": INTEGER, "date": {**STRING, "format": "date-time"}}, user=STRING)
PRECONDITIONS = (
    parameter("If-Match", "An ETag, or `*`.", location="header"),
    parameter("If-None-Match", "An ETag, or `*`.", location="header"),
)
VALIDATORS = {"ETag": "The stamp, in quotes.", "Last-Modified": "The stamp, to the second."}


@dataclass(frozen=True)
class Operation:
    summary: str
    #: The body of each status that is not an error. None for no body.
    responses: Mapping[int, Schema | None]
    body: Schema | None = None
    other_bodies: Mapping[str, Schema] = field(default_factory=dict)
    parameters: Sequence[Schema] = ()
    headers: Mapping[str, str] = field(default_factory=dict)
    media_type: str = "application/json"
