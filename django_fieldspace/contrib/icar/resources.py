"""ICAR resources on the wire: parsing them, writing them, and validating them against schemas."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias
from urllib.parse import unquote, urldefrag, urljoin

import orjson
from django.core.exceptions import ImproperlyConfigured
from jsonschema import Draft7Validator
from jsonschema.exceptions import best_match
from referencing import Registry
from referencing.exceptions import Unresolvable
from referencing.jsonschema import DRAFT7

from django_fieldspace.contrib.icar.conf import get_icar_settings
from django_fieldspace.models import documents
from django_fieldspace.query.parameters import nearest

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
JSON_KINDS = {dict: "an object", list: "an array", str: "a string", bool: "a boolean"}


class Location(NamedTuple):
    """Where a resource belongs: a herd or a holding, named by a scheme and an id."""

    scheme: str
    id: str

    def __str__(self) -> str:
        """Return ``scheme/id``. A slash in the scheme is escaped, so no two read alike."""
        scheme = self.scheme.replace("%", "%25").replace("/", "%2F")
        return f"{scheme}/{self.id}"

    @classmethod
    def parse(cls, text: str) -> Location:
        scheme, _, identifier = text.partition("/")
        if not scheme or not identifier:
            raise ValueError(
                f"{text[:80]!r} is not a location. Write scheme/id, such as fi.herd-id/990000001."
            )
        return cls(scheme.replace("%2F", "/").replace("%25", "%"), identifier)

    def as_json(self) -> dict[str, str]:
        return {"id": self.id, "scheme": self.scheme}


#: What a client may reach. None is every location.
Locations: TypeAlias = frozenset[Location] | None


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
    #: See ``models.Receipt``. None when the sender has none.
    version: int | None = None
    #: The stamp of a deletion that we send.
    deleted_at: int | None = None

    def as_json(self) -> dict[str, Any]:
        if self.document is not None:
            return self.document
        meta = {"source": self.source, "sourceId": self.source_id, "isDeleted": True}
        if self.deleted_at is not None:
            meta["modified"] = format_stamp(self.deleted_at)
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
    """Return the resources of a push, and the name that a sender with versions gives itself."""
    items = _array(body)
    for index, item in enumerate(items):
        if is_marker(item, CONTINUATION):
            raise Rejected("A push must not hold a continuation object. Leave it out.", index, "id")
    sender = _extension(items).get("sender")
    return _entries(items), sender if isinstance(sender, str) else None


def parse_page(body: object) -> tuple[list[Entry], str]:
    """Return the resources of a feed page, and its token."""
    items = _array(body)
    if not items or not is_marker(items[-1], CONTINUATION):
        raise Rejected("The page does not end with a continuation object.")
    token = items[-1].get("token")
    if not isinstance(token, str):
        raise Rejected(f"This must be a string, not {_kind(token)}.", len(items) - 1, "token")
    return _entries(items[:-1]), token


def as_array(entries: Sequence[Entry], **extension: str) -> list[dict[str, Any]]:
    """Return the protocol's array: a context object, and then the resources."""
    context: dict[str, Any] = {"id": CONTEXT}
    if any(entry.version is not None for entry in entries):
        context[EXTENSION] = {"versions": [entry.version for entry in entries], **extension}
    return [context, *(entry.as_json() for entry in entries)]


def is_marker(item: object, name: str) -> bool:
    return isinstance(item, dict) and item.get("id") == name and "resourceType" not in item


def format_stamp(stamp: int) -> str:
    """Format a stamp for ``meta.modified``."""
    moment = datetime.fromtimestamp(stamp / 1000, UTC)
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")


def digest_of(document: dict[str, Any]) -> str:
    """Return a digest of a resource's content, whatever the order of its properties."""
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
    """Return a version, or None, for each of the array's resources."""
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
    return "null" if value is None else JSON_KINDS.get(type(value), "a number")


# Optional validation against a folder of ICAR's JSON Schemas


@dataclass(frozen=True, order=True)
class BrokenReference:
    #: The file that has the reference, and the one that is missing, relative to the folder.
    referrer: str
    target: str
    #: Whether the schema of a resource leads to it.
    is_needed: bool


class Schemas:
    """Every schema in a folder. References resolve among these files, and nothing is fetched."""

    def __init__(self, folder: Path) -> None:
        folder = folder.resolve()
        self._folder_uri = f"{folder.as_uri()}/"
        paths = sorted(folder.rglob("*.json"))
        self._files = {path.as_uri(): _with_nulls(_read_schema(path)) for path in paths}
        resources = [(uri, DRAFT7.create_resource(schema)) for uri, schema in self._files.items()]
        self._registry: Registry[Any] = Registry().with_resources(resources)
        resource_folder = folder / "resources"
        if not resource_folder.is_dir():
            resource_folder = folder
        self._resource_uris = {path.stem: path.as_uri() for path in resource_folder.glob("*.json")}
        self._validators = {
            name: Draft7Validator({"$ref": uri}, registry=self._registry)
            for name, uri in self._resource_uris.items()
        }
        if not self._validators:
            raise ImproperlyConfigured(f"There are no JSON Schemas in {folder}.")

    def broken_references(self) -> list[BrokenReference]:
        needed = self._needed_files()
        return sorted(
            BrokenReference(self._relative(uri), self._relative(target), uri in needed)
            for uri in self._files
            for target in self._targets(uri) - self._files.keys()
        )

    def _needed_files(self) -> set[str]:
        needed: set[str] = set()
        waiting = set(self._resource_uris.values())
        while waiting:
            uri = waiting.pop()
            needed.add(uri)
            waiting |= (self._targets(uri) & self._files.keys()) - needed
        return needed

    def _targets(self, uri: str) -> set[str]:
        return {urldefrag(urljoin(uri, target)).url for target in _references(self._files[uri])}

    def _relative(self, uri: str) -> str:
        return unquote(uri.removeprefix(self._folder_uri))

    def validate(self, entry: Entry) -> None:
        # A type may be given as its schema's URI.
        name = entry.type.rpartition("/")[2].removesuffix(".json")
        validator = self._validators.get(name)
        if validator is None:
            problem = f"There is no schema for {entry.type!r}."
            match = nearest(name, self._validators)
            if match:
                problem += f" Did you mean {match!r}?"
            raise Rejected(problem, entry.index, "resourceType")
        try:
            error = best_match(validator.iter_errors(entry.as_json()))
        except Unresolvable as broken:
            problem = (
                f"This cannot be validated: the schema of {name} refers to {broken.ref}, "
                "which is missing."
            )
            raise Rejected(problem, entry.index, "resourceType") from broken
        if error is not None:
            path = [str(step) for step in error.absolute_path]
            if error.validator == "required":
                missing = [key for key in error.validator_value if key not in error.instance]
                path.append(missing[0])
            raise Rejected(f"{error.message[:300]}.", entry.index, ".".join(path))


@cache
def load_schemas(folder: str | Path) -> Schemas:
    return Schemas(Path(folder))


def validate(entries: Iterable[Entry]) -> None:
    """Check the resources against ``SCHEMAS``, if that is set. Deletions have nothing to check."""
    folder = get_icar_settings().SCHEMAS
    if not folder:
        return
    schemas = load_schemas(folder)
    for entry in entries:
        if entry.document is not None:
            schemas.validate(entry)


def _read_schema(path: Path) -> Any:
    try:
        return documents.loads(documents.decode(path.read_bytes()))
    except documents.DocumentError as error:
        raise ImproperlyConfigured(f"The schema {path} {error}") from error


def _with_nulls(node: Any) -> Any:
    """Rewrite OpenAPI's ``nullable``, which ICAR uses and JSON Schema lacks."""
    if isinstance(node, list):
        return [_with_nulls(item) for item in node]
    if not isinstance(node, dict):
        return node
    schema = {key: _with_nulls(value) for key, value in node.items()}
    if node.get("nullable") is True:
        return {"if": {"type": "null"}, "else": schema}
    return schema


def _references(node: object) -> Iterator[str]:
    if isinstance(node, dict):
        if isinstance(node.get("$ref"), str):
            yield node["$ref"]
        for child in node.values():
            yield from _references(child)
    elif isinstance(node, list):
        for child in node:
            yield from _references(child)
