"""Optional validation of resources against a folder of ICAR JSON Schemas."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urldefrag, urljoin

from django.core.exceptions import ImproperlyConfigured
from jsonschema import Draft7Validator
from jsonschema.exceptions import best_match
from referencing import Registry
from referencing.exceptions import Unresolvable
from referencing.jsonschema import DRAFT7

from django_fieldspace import documents
from django_fieldspace.contrib.icar.conf import get_icar_settings
from django_fieldspace.contrib.icar.resources import Entry, Rejected
from django_fieldspace.query.parameters import nearest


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
        self._files = {path.as_uri(): _with_nulls(_read(path)) for path in paths}
        resources = [(uri, DRAFT7.create_resource(schema)) for uri, schema in self._files.items()]
        self._registry: Registry[Any] = Registry().with_resources(resources)
        home = folder / "resources"
        if not home.is_dir():
            home = folder
        self._homes = {path.stem: path.as_uri() for path in home.glob("*.json")}
        self._validators = {
            name: Draft7Validator({"$ref": uri}, registry=self._registry)
            for name, uri in self._homes.items()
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
        waiting = set(self._homes.values())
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
    """Does nothing unless ``SCHEMAS`` is set. A deletion has no content to validate."""
    folder = get_icar_settings().SCHEMAS
    if not folder:
        return
    schemas = load_schemas(folder)
    for entry in entries:
        if entry.document is not None:
            schemas.validate(entry)


def _read(path: Path) -> Any:
    try:
        return documents.loads(documents.decode(path.read_bytes()))
    except documents.DocumentError as error:
        raise ImproperlyConfigured(f"The schema {path} {error}") from error


def _with_nulls(node: Any) -> Any:
    """ICAR writes OpenAPI's ``nullable``, which JSON Schema lacks."""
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
