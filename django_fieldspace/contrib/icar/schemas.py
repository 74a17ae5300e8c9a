"""Optional validation of resources against a folder of ICAR JSON Schemas."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import urljoin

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


class Schemas:
    """Every schema in a folder. References resolve among these files, and nothing is fetched."""

    def __init__(self, folder: Path) -> None:
        folder = folder.resolve()
        self._files = {path.as_uri(): _with_nulls(_read(path)) for path in sorted(folder.rglob("*.json"))}
        resources = [(uri, DRAFT7.create_resource(schema)) for uri, schema in self._files.items()]
        self._registry: Registry[Any] = Registry().with_resources(resources)
        home = folder / "resources" if (folder / "resources").is_dir() else folder
        self._validators = {
            path.stem: Draft7Validator({"$ref": path.as_uri()}, registry=self._registry) for path in home.glob("*.json")
        }
        if not self._validators:
            raise ImproperlyConfigured(f"There are no JSON Schemas in {folder}.")

    def broken_references(self) -> list[str]:
        wanted = {urljoin(uri, target) for uri, schema in self._files.items() for target in _references(schema)}
        return sorted(uri for uri in wanted if uri.partition("#")[0] not in self._files)

    def validate(self, entry: Entry) -> None:
        name = entry.type.rpartition("/")[2].removesuffix(".json")  # A type may be given as its schema's URI.
        if (validator := self._validators.get(name)) is None:
            match = nearest(name, self._validators)
            hint = f" Did you mean {match!r}?" if match else ""
            raise Rejected(f"There is no schema for {entry.type!r}.{hint}", entry.index, "resourceType")
        try:
            error = best_match(validator.iter_errors(entry.as_json()))
        except Unresolvable as broken:
            problem = f"This cannot be validated: the schema of {name} refers to {broken.ref}, which is missing."
            raise Rejected(problem, entry.index, "resourceType") from broken
        if error is not None:
            path = [str(step) for step in error.absolute_path]
            if error.validator == "required":
                path.append(next(key for key in error.validator_value if key not in error.instance))
            raise Rejected(f"{error.message[:300]}.", entry.index, ".".join(path))


@cache
def load_schemas(folder: str | Path) -> Schemas:
    return Schemas(Path(folder))


def validate(entries: Iterable[Entry]) -> None:
    """Does nothing unless ``SCHEMAS`` is set. A deletion has no content to validate."""
    if folder := get_icar_settings().SCHEMAS:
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
    return {"if": {"type": "null"}, "else": schema} if node.get("nullable") is True else schema


def _references(node: Any) -> Iterator[str]:
    if isinstance(node, dict) and isinstance(node.get("$ref"), str):
        yield node["$ref"]
    for child in node.values() if isinstance(node, dict) else node if isinstance(node, list) else ():
        yield from _references(child)
