"""The sync's requests and responses, for OpenAPI."""

from __future__ import annotations

from django_fieldspace.api.http.callers import HEADER
from django_fieldspace.api.openapi.vocabulary import (
    BOOLEAN,
    INTEGER,
    META,
    OBJECT,
    POSITIVE,
    STRING,
    Operation,
    Schema,
    array,
    parameter,
    record,
)


def _by_name(schema: Schema) -> Schema:
    return {"type": "object", "additionalProperties": schema}


COLLECTIONS = parameter(
    "collections",
    "Their names, with commas between. `tasks.done=false` and `tasks.fields=title` then give one "
    "of them the filters and fields that its list takes.",
    required=True,
)
CALLER = parameter(
    HEADER, "As an earlier response gave it. Another user's is a 409.", location="header"
)
PARAMETERS = (
    COLLECTIONS,
    parameter("cursor", "From the last response that was applied. Leave it out to start."),
    parameter("limit", "The most changes in a response, of all collections together.", POSITIVE),
    CALLER,
)
HEADERS = {HEADER: "An opaque id of the user."}

CHANGE = record({"id": STRING}, last_modified=INTEGER, deleted=BOOLEAN)
CHANGES = record({"reset": BOOLEAN, "changes": array({**CHANGE, "additionalProperties": True})})
PROGRESS = record({"cursor": STRING, "has_more": BOOLEAN})
ID_KIND = {**STRING, "enum": ["uuid", "client", "server"]}
DESCRIPTION = record({"path": STRING, "id": ID_KIND, "files": array(STRING)}, retired=OBJECT)
PUSHING = record({"feeds": _by_name(STRING), "batch_limit": INTEGER})

SYNC = Operation(
    "Get the changes to several collections",
    {200: record({"data": _by_name(CHANGES), "meta": {"allOf": [META, PROGRESS]}})},
    parameters=PARAMETERS,
    headers=HEADERS,
)
DESCRIBE = Operation(
    "Describe collections to a client that syncs them",
    {200: record({"data": _by_name(DESCRIPTION), "meta": {"allOf": [META, PUSHING]}})},
    parameters=(COLLECTIONS, CALLER),
    headers=HEADERS,
)
