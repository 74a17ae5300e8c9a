"""The names that a client may filter and sort by, and the columns behind them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from django.db import models

from django_fieldspace.declarations import AnyField

MAX_PATH_DEPTH = 64


@dataclass(frozen=True)
class Attribute:
    name: str
    #: The ORM path to the value, and the field that gives its type.
    lookup: str
    model_field: AnyField
    nullable: bool = False
    #: Whether the path crosses a to-many relation, so that a record has a list of values.
    many: bool = False
    #: What related rows must satisfy to be part of the record.
    shown: models.Q = field(default_factory=models.Q)

    @property
    def is_stamp(self) -> bool:
        role = getattr(self.model_field, "sync_role", None)
        return self.name == "last_modified" and role == "stamp"

    @property
    def is_json(self) -> bool:
        return self.model_field.get_internal_type() in ("JSONField", "ArrayField", "HStoreField")

    @property
    def is_text(self) -> bool:
        return isinstance(self.model_field, models.CharField | models.TextField)


@dataclass(frozen=True)
class Target:
    """An attribute, and a path inside it if it holds JSON."""

    attribute: Attribute
    path: tuple[str, ...] = ()


class Catalog:
    def __init__(self, attributes: Iterable[Attribute]) -> None:
        self.attributes: Mapping[str, Attribute] = {
            attribute.name: attribute for attribute in attributes
        }

    def find(self, name: str) -> Target | None:
        parts = name.split(".")
        if len(parts) > MAX_PATH_DEPTH or not all(parts):
            return None
        for end in range(len(parts), 0, -1):
            attribute = self.attributes.get(".".join(parts[:end]))
            if attribute is None:
                continue
            path = tuple(parts[end:])
            if not path or (attribute.is_json and not attribute.many):
                return Target(attribute, path)
        return None

    def narrowed(self, names: Iterable[str] | None) -> Catalog:
        """Return only these attributes and those below them, plus the two that syncing needs."""
        if names is None:
            return self
        kept = {*names, "id", "last_modified"}
        below = tuple(f"{parent}." for parent in kept)
        return Catalog(
            attribute
            for name, attribute in self.attributes.items()
            if name in kept or name.startswith(below)
        )
