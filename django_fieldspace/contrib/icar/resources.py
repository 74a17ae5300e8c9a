"""ICAR resources on the wire: the properties that the protocol needs, and the arrays that carry them."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import orjson

from django_fieldspace.contrib.icar.locations import Location

CONTEXT = "@context"
CONTINUATION = "@continuation"
FULL_SYNC_HEADER = "icar-full-sync"
#: A client sends this to get versions with a page.
VERSIONS_HEADER = "fieldspace-versions"
#: Our key in the context object, which the protocol leaves to applications.
EXTENSION = "fieldspace"
#: Identifiers are indexed, and PostgreSQL cannot index much more than all of them at this size.
MAX_IDENTIFIER_BYTES = 255


class Rejected(Exception):
    """An array, or one item of it, cannot be applied. ``status`` is the HTTP status that says why."""

    def __init__(self, problem: str, index: int | None = None, path: str = "", status: int = 400) -> None:
        where = "" if index is None else f"Item {index}, {path}: " if path else f"Item {index}: "
        super().__init__(where + problem)
        self.problem, self.index, self.path, self.status = problem, index, path, status


@dataclass(frozen=True, slots=True)
class Entry:
    """A resource or its deletion."""

    source_id: str
    source: str
    type: str
    location: Location
    #: The whole resource, or None for a deletion.
    document: dict[str, Any] | None = None
    #: Its place in the array that it came in.
    index: int | None = None
    #: See ``versions``. None when the sender has none.
    version: int | None = None

    def as_json(self) -> dict[str, Any]:
        if self.document is not None:
            return self.document
        meta = {"source": self.source, "sourceId": self.source_id, "isDeleted": True}
        return {"resourceType": self.type, "location": self.location.as_json(), "meta": meta}


def parse_entry(item: Any, index: int, version: int | None = None) -> Entry:
    if not isinstance(item, dict):
        raise Rejected(f"A resource must be an object, not {_kind(item)}.", index)
    resource_type = _identifier(item, "resourceType", index, "")
    place, meta = _object(item, "location", index), _object(item, "meta", index)
    location = Location(_identifier(place, "scheme", index, "location."), _identifier(place, "id", index, "location."))
    source, source_id = _identifier(meta, "source", index, "meta."), _identifier(meta, "sourceId", index, "meta.")
    deleted = meta.get("isDeleted")
    if deleted is not None and not isinstance(deleted, bool):
        raise Rejected(f"This must be true or false, not {_kind(deleted)}.", index, "meta.isDeleted")
    return Entry(source_id, source, resource_type, location, None if deleted else item, index, version)


def parse_push(body: Any) -> tuple[list[Entry], str | None]:
    """The resources of a push, and the name that a sender with versions gives itself."""
    items = _array(body)
    for index, item in enumerate(items):
        if is_marker(item, CONTINUATION):
            raise Rejected("A push must not hold a continuation object. Leave it out.", index, "id")
    sender = _extension(items).get("sender")
    return _entries(items), sender if isinstance(sender, str) else None


def parse_page(body: Any) -> tuple[list[Entry], str]:
    """The resources of a feed page, and its token."""
    items = _array(body)
    if not items or not is_marker(items[-1], CONTINUATION):
        raise Rejected("The page does not end with a continuation object.")
    if not isinstance(token := items[-1].get("token"), str):
        raise Rejected(f"This must be a string, not {_kind(token)}.", len(items) - 1, "token")
    return _entries(items[:-1]), token


def as_array(entries: Sequence[Entry], **extension: Any) -> list[dict[str, Any]]:
    """A context object and the resources."""
    context: dict[str, Any] = {"id": CONTEXT}
    if any(entry.version is not None for entry in entries):
        context[EXTENSION] = {"versions": [entry.version for entry in entries], **extension}
    return [context, *(entry.as_json() for entry in entries)]


def is_marker(item: Any, name: str) -> bool:
    return isinstance(item, dict) and item.get("id") == name and "resourceType" not in item


def digest_of(document: dict[str, Any]) -> str:
    """Stands for a resource's content, whatever the order of its properties."""
    try:
        text = orjson.dumps(document, option=orjson.OPT_SORT_KEYS)
    except TypeError:  # An integer beyond 64 bits.
        text = json.dumps(document, sort_keys=True).encode()
    return hashlib.blake2b(text, digest_size=16).hexdigest()


def _entries(items: list[Any]) -> list[Entry]:
    first = 1 if items and is_marker(items[0], CONTEXT) else 0
    count = len(items) - first
    versions = _extension(items).get("versions")
    # Software that does not know the extension may pass a context on with other resources.
    if not isinstance(versions, list) or len(versions) != count:
        versions = [None] * count
    entries = []
    for index, (item, version) in enumerate(zip(items[first:], versions, strict=True), first):
        if is_marker(item, CONTEXT):
            raise Rejected("A context object can only be the first item.", index, "id")
        entries.append(parse_entry(item, index, version if type(version) is int and version >= 0 else None))
    return entries


def _extension(items: list[Any]) -> dict[str, Any]:
    found = items[0].get(EXTENSION) if items and is_marker(items[0], CONTEXT) else None
    return found if isinstance(found, dict) else {}


def _array(body: Any) -> list[Any]:
    if not isinstance(body, list):
        raise Rejected(f"The body must be an array of a context object and resources, not {_kind(body)}.")
    return body


def _object(item: dict[str, Any], name: str, index: int) -> dict[str, Any]:
    if isinstance(value := item.get(name), dict):
        return value
    problem = "This property is required." if value is None else f"This must be an object, not {_kind(value)}."
    raise Rejected(problem, index, name)


def _identifier(parent: dict[str, Any], name: str, index: int, prefix: str) -> str:
    value = parent.get(name)
    if value is None:
        problem = "This property is required."
    elif not isinstance(value, str):
        problem = f"This must be a string, not {_kind(value)}."
    elif not value.strip():
        problem = "This must not be blank."
    elif len(value.encode()) > MAX_IDENTIFIER_BYTES:
        problem = f"This is longer than the limit of {MAX_IDENTIFIER_BYTES} bytes."
    elif not value.isprintable() and min(value) < " ":
        problem = "This must not hold control characters."
    else:
        return value
    raise Rejected(problem, index, prefix + name)


def _kind(value: Any) -> str:
    kinds = {dict: "an object", list: "an array", str: "a string", bool: "a boolean", type(None): "null"}
    return kinds.get(type(value), "a number")
