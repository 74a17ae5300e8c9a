"""The schemas and classes with which views describe themselves. They need no optional package."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

Schema = dict[str, Any]

STRING: Schema = {"type": "string"}
INTEGER: Schema = {"type": "integer"}
BOOLEAN: Schema = {"type": "boolean"}
OBJECT: Schema = {"type": "object"}
POSITIVE: Schema = {"type": "integer", "minimum": 1}


def record(required: Mapping[str, Schema] | None = None, /, **optional: Schema) -> Schema:
    """Return the schema of an object, with its required and its optional properties."""
    if not required:
        return {"type": "object", "properties": optional}
    return {"type": "object", "properties": {**required, **optional}, "required": list(required)}


def array(items: Schema) -> Schema:
    return {"type": "array", "items": items}


def nullable(schema: Schema) -> Schema:
    return {**schema, "nullable": True}


def parameter(
    name: str,
    description: str,
    schema: Schema = STRING,
    *,
    location: str = "query",
    required: bool = False,
) -> Schema:
    return {
        "name": name,
        "in": location,
        "description": description,
        "schema": schema,
        "required": required,
    }


META = record(
    {"resourceType": STRING, "responseTime": INTEGER, "date": {**STRING, "format": "date-time"}},
    user=STRING,
)
PRECONDITIONS = (
    parameter("If-Match", "An ETag, or `*`.", location="header"),
    parameter("If-None-Match", "An ETag, or `*`.", location="header"),
)
IDEMPOTENCY_KEY = "Idempotency-Key"
OWN_STAMPS = "Fieldspace-Stamps"
REPLAYED = "Idempotent-Replayed"
KEY_PARAMETER = parameter(
    IDEMPOTENCY_KEY,
    "A new value, such as a UUID, for each write. A repeat writes nothing and gets the first"
    " answer. The same key with another request is a 422.",
    location="header",
)
REPLAYED_HEADER = {REPLAYED: "`true` if this is the stored answer to an earlier request."}
VALIDATORS = {"ETag": "The stamp, in quotes.", "Last-Modified": "The stamp, to the second."}
BASIC_SCHEME = ("basicAuth", {"type": "http", "scheme": "basic"})
BEARER_SCHEME = ("bearerAuth", {"type": "http", "scheme": "bearer"})


@dataclass(frozen=True)
class Operation:
    """The description of one method of a view."""

    summary: str
    #: The body of each status that is not an error. None for no body.
    responses: Mapping[int, Schema | None]
    body: Schema | None = None
    other_bodies: Mapping[str, Schema] = field(default_factory=dict)
    parameters: Sequence[Schema] = ()
    headers: Mapping[str, str] = field(default_factory=dict)
    media_type: str = "application/json"
    #: False for a stream. It runs the viewset's ``list()``, whose name and summary are not its own.
    uses_handler_summary: bool = True

    def with_key(self) -> Operation:
        """Return a copy that takes ``Idempotency-Key``."""
        parameters = [*self.parameters, KEY_PARAMETER]
        return replace(self, parameters=parameters, headers={**self.headers, **REPLAYED_HEADER})


class DescribedAuthentication:
    """One of our authenticators, which a single extension describes to drf-spectacular."""

    #: The name and definition of its security scheme. None leaves it out.
    security_scheme: tuple[str, Schema] | None = None
