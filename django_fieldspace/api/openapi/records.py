"""Describes a viewset's standard actions, around its serializer's schemas."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from django.db import models

from django_fieldspace.api import media_types
from django_fieldspace.api.openapi.vocabulary import (
    BOOLEAN,
    INTEGER,
    META,
    OBJECT,
    POSITIVE,
    PRECONDITIONS,
    STRING,
    VALIDATORS,
    Operation,
    Schema,
    array,
    nullable,
    parameter,
    record,
)
from django_fieldspace.declarations import is_shareable
from django_fieldspace.query.attributes import Catalog
from django_fieldspace.query.filters import PREFIXES, SUFFIXES

TOMBSTONE = record({"id": STRING, "last_modified": INTEGER, "deleted": {**BOOLEAN, "enum": [True]}})
FILE = {**STRING, "format": "binary"}
PERMISSIONS = record(read=array(STRING), write=array(STRING))
PAGE = {"total": INTEGER, "per_page": INTEGER, "has_more": BOOLEAN, "next_cursor": nullable(STRING)}
LIST_META = record(
    {name: META["properties"][name] for name in META["required"]} | PAGE, user=STRING, page=INTEGER
)
PAGE_HEADERS = {
    "Total-Records": "The live matches.",
    "Next-Page": "The next page's URL, if there is more.",
}
JSON_PATCH = array(record({"op": STRING, "path": STRING}, value={}, **{"from": STRING}))
PROJECTION = (
    parameter("fields", "Only `id` and these, with commas between."),
    parameter("_fields", "Only `id`, `last_modified` and these."),
)
SINCE = parameter("_since", "Only what changed after this ETag, with tombstones.")
LIST_PARAMETERS = (
    SINCE,
    parameter("_before", "Only what was last changed before this stamp."),
    parameter("_sort", "Fields to sort by. A minus makes one descending."),
    parameter("_limit", "The size of a keyset page.", POSITIVE),
    parameter("_token", "From `Next-Page`."),
)
NATIVE_LIST_PARAMETERS = (
    parameter(
        "_evict",
        "When polling, send a changed record that no longer matches as a tombstone.",
        BOOLEAN,
    ),
    parameter("sort", "As `_sort`, with `false` before `true`."),
    parameter(
        "order",
        "The direction of the sort fields that have no sign.",
        {**STRING, "enum": ["asc", "desc"]},
    ),
    parameter("page", "The page's number. Not with another paging style.", POSITIVE),
    parameter("per_page", "The size of a numbered page.", POSITIVE),
    parameter(
        "offset",
        "How many records to skip. Not with another paging style.",
        {**INTEGER, "minimum": 0},
    ),
    parameter("limit", "The size of a page by offset.", POSITIVE),
    parameter("cursor", "`meta.next_cursor`, with any size parameter."),
)
SEARCH = parameter("q", "Words to search for.")
FORCED = parameter("last_modified", "Forces the tombstone's stamp.", INTEGER)
BEHAVIOR = parameter(
    "Response-Behavior",
    "Which fields to return.",
    {**STRING, "enum": ["full", "light", "diff"]},
    location="header",
)


@dataclass(frozen=True)
class RecordSchemas:
    shown: Schema
    sent: Schema
    #: The body of a PATCH, in which no field is required.
    changes: Schema
    #: The fields that take a file.
    files: tuple[str, ...] = ()


@dataclass(frozen=True)
class RecordAction:
    """One of a viewset's standard actions."""

    name: str
    model: type[models.Model]
    #: What can be filtered by.
    catalog: Catalog
    is_searchable: bool
    speaks_native: bool
    #: Wraps data, meta and the other keys, so that an adapter's envelope is described too.
    envelope: Callable[[Schema, Schema, dict[str, Schema]], Schema]

    def operation(self, schemas: RecordSchemas) -> Operation:
        describe = {
            "list": self._list,
            "destroy_collection": self._destroy_collection,
            "retrieve": self._retrieve,
            "destroy": self._destroy,
            "partial_update": self._partial_update,
        }
        return describe.get(self.name, self._create)(schemas)

    def filter_parameters(self) -> Iterator[Schema]:
        operators = [f"`{prefix}_`" for prefix in PREFIXES] + [f"`_{end}`" for end in SUFFIXES]
        reserved = {item["name"] for item in (*NATIVE_LIST_PARAMETERS, *PROJECTION, SEARCH)}
        for name, attribute in self.catalog.attributes.items():
            text = f"Equal to this. The name also takes {', '.join(operators)}."
            if attribute.is_json:
                text += " A dotted path leads into it."
            yield parameter(f"eq_{name}" if name in reserved else name, text)

    @property
    def _noun(self) -> str:
        return str(self.model._meta.verbose_name)

    @property
    def _sharing(self) -> dict[str, Schema]:
        return {"permissions": PERMISSIONS} if is_shareable(self.model) else {}

    @property
    def _projection(self) -> tuple[Schema, ...]:
        return PROJECTION if self.speaks_native else PROJECTION[1:]

    @property
    def _list_parameters(self) -> list[Schema]:
        parameters = list(LIST_PARAMETERS)
        if self.speaks_native:
            parameters += NATIVE_LIST_PARAMETERS
        if self.speaks_native and self.is_searchable:
            parameters.append(SEARCH)
        return [*parameters, *self.filter_parameters(), *PRECONDITIONS]

    def _upload(self, data: Schema, files: tuple[str, ...]) -> dict[str, Schema]:
        """Return the multipart body, if a field takes a file. Its object parts are JSON."""
        if not files:
            return {}
        parts = dict.fromkeys(files, FILE) | {"data": data} | self._sharing
        return {media_types.MULTIPART: record(**parts)}

    def _list(self, schemas: RecordSchemas) -> Operation:
        page = self.envelope(array({"anyOf": [schemas.shown, TOMBSTONE]}), LIST_META, {})
        link = {"Link": "The first, last, previous and next pages."}
        return Operation(
            f"List or poll {self._noun} records",
            {200: page, 304: None},
            parameters=[*self._list_parameters, *self._projection],
            headers=VALIDATORS | PAGE_HEADERS | link,
        )

    def _destroy_collection(self, schemas: RecordSchemas) -> Operation:
        return Operation(
            f"Delete the matching {self._noun} records",
            {200: self.envelope(array(TOMBSTONE), LIST_META, {})},
            parameters=self._list_parameters,
            headers=VALIDATORS | PAGE_HEADERS,
        )

    def _retrieve(self, schemas: RecordSchemas) -> Operation:
        return Operation(
            f"Get one {self._noun}",
            {200: self.envelope(schemas.shown, META, self._sharing), 304: None},
            parameters=[*self._projection, *PRECONDITIONS],
            headers=VALIDATORS,
        )

    def _destroy(self, schemas: RecordSchemas) -> Operation:
        return Operation(
            f"Delete one {self._noun}",
            {200: self.envelope(TOMBSTONE, META, {})},
            parameters=[*PRECONDITIONS, FORCED],
            headers=VALIDATORS,
        )

    def _partial_update(self, schemas: RecordSchemas) -> Operation:
        return Operation(
            f"Change one {self._noun}",
            {200: self.envelope({"anyOf": [schemas.shown, OBJECT]}, META, self._sharing)},
            body=record(data=schemas.changes, **self._sharing),
            other_bodies={
                media_types.MERGE_PATCH: record(data=OBJECT, **self._sharing),
                media_types.JSON_PATCH: JSON_PATCH,
                **self._upload(schemas.changes, schemas.files),
            },
            parameters=[*PRECONDITIONS, BEHAVIOR],
            headers=VALIDATORS,
        )

    def _create(self, schemas: RecordSchemas) -> Operation:
        verb = "Create" if self.name == "create" else "Create or replace"
        one = self.envelope(schemas.shown, META, self._sharing)
        return Operation(
            f"{verb} one {self._noun}",
            {200: one, 201: one},
            body=record(data=schemas.sent, **self._sharing),
            other_bodies=self._upload(schemas.sent, schemas.files),
            parameters=PRECONDITIONS,
            headers=VALIDATORS,
        )
