"""ICAR resources on the wire: the properties that the protocol needs, and the arrays of them."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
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
REQUIRED = "This property is required."


class Rejected(Exception):
    """An array, or one item of it, cannot be applied. ``status`` is the HTTP status for why."""

    def __init__(
        self, problem: str, index: int | None = None, path: str = "", status: int = 400
    ) -> None:
        if index is None:
            message = problem
        elif path:
            message = f"Item {index}, {path}: {problem}"
        else:
            message = f"Item {index}: {problem}"
        super().__init__(message)
        self.problem = problem
        self.index = index
        self.path = path
        self.status = status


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
    #: The stamp of a deletion that we send.
    deleted_at: int | None = None

    def as_json(self) -> dict[str, Any]:
        if self.document is not None:
            return self.document
        meta = {"source": self.source, "sourceId": self.source_id, "isDeleted": True}
        if self.deleted_at is not None:
            meta["modified"] = moment_of(self.deleted_at)
        return {"resourceType": self.type, "location": self.location.as_json(), "meta": meta}


def parse_entry(item: object, index: int, version: int | None = None) -> Entry:
    if not isinstance(item, dict):
        raise Rejected(f"A resource must be an object, not {_kind(item)}.", index)
    resource_type = _identifier(item, "resourceType", index, "")
    place = _object(item, "location", index)
    meta = _object(item, "meta", index)
    location = Location(
        _identifier(place, "scheme", index, "location."),
        _identifier(place, "id", index, "location."),
    )
    source = _identifier(meta, "source", index, "meta.")
    source_id = _identifier(meta, "sourceId", index, "meta.")
    deleted = meta.get("isDeleted")
    if deleted is not None and not isinstance(deleted, bool):
        problem = f"This must be true or false, not {_kind(deleted)}."
        raise Rejected(problem, index, "meta.isDeleted")
    document = None if deleted else item
    return Entry(source_id, source, resource_type, location, document, index, version)


def parse_push(body: object) -> tuple[list[Entry], str | None]:
    """The resources of a push, and the name that a sender with versions gives itself."""
    items = _array(body)
    for index, item in enumerate(items):
        if is_marker(item, CONTINUATION):
            raise Rejected("A push must not hold a continuation object. Leave it out.", index, "id")
    sender = _extension(items).get("sender")
    if not isinstance(sender, str):
        sender = None
    return _entries(items), sender


def parse_page(body: object) -> tuple[list[Entry], str]:
    """The resources of a feed page, and its token."""
    items = _array(body)
    if not items or not is_marker(items[-1], CONTINUATION):
        raise Rejected("The page does not end with a continuation object.")
    token = items[-1].get("token")
    if not isinstance(token, str):
        raise Rejected(f"This must be a string, not {_kind(token)}.", len(items) - 1, "token")
    return _entries(items[:-1]), token


def as_array(entries: Sequence[Entry], **extension: str) -> list[dict[str, Any]]:
    """A context object and the resources."""
    context: dict[str, Any] = {"id": CONTEXT}
    if any(entry.version is not None for entry in entries):
        context[EXTENSION] = {"versions": [entry.version for entry in entries], **extension}
    return [context, *(entry.as_json() for entry in entries)]


def is_marker(item: object, name: str) -> bool:
    return isinstance(item, dict) and item.get("id") == name and "resourceType" not in item


def moment_of(stamp: int) -> str:
    """A stamp as ``meta.modified`` has it."""
    moment = datetime.fromtimestamp(stamp / 1000, UTC)
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")


def digest_of(document: dict[str, Any]) -> str:
    """Stands for a resource's content, whatever the order of its properties."""
    try:
        text = orjson.dumps(document, option=orjson.OPT_SORT_KEYS)
    except TypeError:  # An integer beyond 64 bits.
        text = json.dumps(document, sort_keys=True).encode()
    return hashlib.blake2b(text, digest_size=16).hexdigest()


def _entries(items: list[Any]) -> list[Entry]:
    first = 1 if _has_context(items) else 0
    versions = _versions(items, len(items) - first)
    entries = []
    for index, item in enumerate(items[first:], first):
        if is_marker(item, CONTEXT):
            raise Rejected("A context object can only be the first item.", index, "id")
        entries.append(parse_entry(item, index, versions[index - first]))
    return entries


def _versions(items: list[Any], count: int) -> list[int | None]:
    """One for each of the array's resources."""
    given = _extension(items).get("versions")
    # Software that does not know the extension may pass a context on with other resources.
    if not isinstance(given, list) or len(given) != count:
        return [None] * count
    return [version if type(version) is int and version >= 0 else None for version in given]


def _has_context(items: list[Any]) -> bool:
    return bool(items) and is_marker(items[0], CONTEXT)


def _extension(items: list[Any]) -> dict[str, Any]:
    if not _has_context(items):
        return {}
    found = items[0].get(EXTENSION)
    return found if isinstance(found, dict) else {}


def _array(body: object) -> list[Any]:
    if not isinstance(body, list):
        raise Rejected(
            f"The body must be an array of a context object and resources, not {_kind(body)}."
        )
    return body


def _object(item: dict[str, Any], name: str, index: int) -> dict[str, Any]:
    value = item.get(name)
    if value is None:
        raise Rejected(REQUIRED, index, name)
    if not isinstance(value, dict):
        raise Rejected(f"This must be an object, not {_kind(value)}.", index, name)
    return value


def _identifier(parent: dict[str, Any], name: str, index: int, prefix: str) -> str:
    value = parent.get(name)
    if value is None:
        problem = REQUIRED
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


def _kind(value: object) -> str:
    kinds = {
        dict: "an object",
        list: "an array",
        str: "a string",
        bool: "a boolean",
        type(None): "null",
    }
    return kinds.get(type(value), "a number")
