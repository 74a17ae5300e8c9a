"""What a viewset's standard actions take and give, around its serializer's schemas."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from django_fieldspace.api import media
from django_fieldspace.api.filters import catalog_for
from django_fieldspace.api.openapi import (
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
from django_fieldspace.query.filters import PREFIXES, SUFFIXES

TOMBSTONE = record({"id": STRING, "last_modified": INTEGER, "deleted": {**BOOLEAN, "enum": [True]}})
PERMISSIONS = record(read=array(STRING), write=array(STRING))
PAGE = {"total": INTEGER, "per_page": INTEGER, "has_more": BOOLEAN, "next_cursor": nullable(STRING)}
LIST_META = record({name: META["properties"][name] for name in META["required"]} | PAGE, user=STRING, page=INTEGER)
PAGE_HEADERS = {"Total-Records": "The live matches.", "Next-Page": "The next page's URL, if there is more."}
JSON_PATCH = array(record({"op": STRING, "path": STRING}, value={}, **{"from": STRING}))
PROJECTION = (
    parameter("fields", "Only `id` and these, with commas between."),
    parameter("_fields", "Only `id`, `last_modified` and these."),
)
SINCE = parameter("_since", "Only what changed after this ETag, with tombstones.")
WALK = (
    SINCE,
    parameter("_before", "Only what was last changed before this stamp."),
    parameter("_sort", "Fields to sort by. A minus makes one descending."),
    parameter("_limit", "The size of a keyset page.", POSITIVE),
    parameter("_token", "From `Next-Page`."),
)
NATIVE_WALK = (
    parameter("_evict", "When polling, send a changed record that no longer matches as a tombstone.", BOOLEAN),
    parameter("sort", "As `_sort`, with `false` before `true`."),
    parameter("order", "The direction of the sort fields that have no sign.", {**STRING, "enum": ["asc", "desc"]}),
    parameter("page", "The page's number. Not with another paging style.", POSITIVE),
    parameter("per_page", "The size of a numbered page.", POSITIVE),
    parameter("offset", "How many records to skip. Not with another paging style.", {**INTEGER, "minimum": 0}),
    parameter("limit", "The size of a page by offset.", POSITIVE),
    parameter("cursor", "`meta.next_cursor`, with any size parameter."),
)


def filter_parameters(view: Any) -> Iterator[Schema]:
    catalog = catalog_for(view, view.model._base_manager.all(), "filter_fields")
    forms = ", ".join([*(f"`{prefix}_`" for prefix in PREFIXES), *(f"`_{suffix}`" for suffix in SUFFIXES)])
    reserved = {item["name"] for item in (*NATIVE_WALK, *PROJECTION)} | {"q"}
    for name, attribute in catalog.attributes.items():
        paths = " A dotted path leads into it." if attribute.is_json else ""
        yield parameter(
            f"eq_{name}" if name in reserved else name, f"Equal to this. The name also takes {forms}.{paths}"
        )


def record_operation(view: Any, shown: Schema, sent: Schema, partial: Schema) -> Operation:
    """``view.envelope_schema()`` wraps the data, so an adapter's envelope is described too."""
    sharing = {"permissions": PERMISSIONS} if view.is_shareable else {}
    one, name = view.envelope_schema(shown, META, sharing), view.model._meta.verbose_name
    search = [parameter("q", "Words to search for.")] if view.search_fields and view.speaks_native else []
    walk = [*WALK, *(NATIVE_WALK if view.speaks_native else ()), *search, *filter_parameters(view), *PRECONDITIONS]
    projection = PROJECTION if view.speaks_native else PROJECTION[1:]
    write: dict[str, Any] = {"parameters": PRECONDITIONS, "headers": VALIDATORS}
    body = record(data=sent, **sharing)
    if view.action == "list":
        page = view.envelope_schema(array({"anyOf": [shown, TOMBSTONE]}), LIST_META, {})
        headers = VALIDATORS | PAGE_HEADERS | {"Link": "The first, last, previous and next pages."}
        return Operation(
            f"List or poll {name} records", {200: page, 304: None}, None, {}, [*walk, *projection], headers
        )
    if view.action == "destroy_collection":
        page = view.envelope_schema(array(TOMBSTONE), LIST_META, {})
        return Operation(f"Delete the matching {name} records", {200: page}, None, {}, walk, VALIDATORS | PAGE_HEADERS)
    if view.action == "retrieve":
        return Operation(f"Get one {name}", {200: one, 304: None}, None, {}, [*projection, *PRECONDITIONS], VALIDATORS)
    if view.action == "destroy":
        write["parameters"] = [*PRECONDITIONS, parameter("last_modified", "Forces the tombstone's stamp.", INTEGER)]
        return Operation(f"Delete one {name}", {200: view.envelope_schema(TOMBSTONE, META, {})}, **write)
    if view.action == "partial_update":
        behaviors = {**STRING, "enum": ["full", "light", "diff"]}
        behavior = parameter("Response-Behavior", "Which fields to return.", behaviors, location="header")
        write["parameters"] = [*PRECONDITIONS, behavior]
        some = view.envelope_schema({"anyOf": [shown, OBJECT]}, META, sharing)
        others = {media.MERGE_PATCH: record(data=OBJECT, **sharing), media.JSON_PATCH: JSON_PATCH}
        return Operation(f"Change one {name}", {200: some}, record(data=partial, **sharing), others, **write)
    verb = "Create" if view.action == "create" else "Create or replace"
    return Operation(f"{verb} one {name}", {200: one, 201: one}, body, **write)
