"""Rows as records: their ids, and their output through the viewset's serializer."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

from django.db import models

from django_fieldspace.api.catalog import is_internal, is_stock, outline_of, sources
from django_fieldspace.query import values
from django_fieldspace.query.parameters import PROJECTION, Parameters
from django_fieldspace.query.projection import parse_projection
from django_fieldspace.query.walk import Gone
from django_fieldspace.tracking.layout import value_field

RESERVED_IDS = ("stream", "ws")


def parse_id(model: type[models.Model], given: Any) -> Any:
    """The primary key that an id stands for. The ValueError says what an id must be."""
    if isinstance(given, bool) or not isinstance(given, str | int) or "\0" in (text := str(given)):
        raise ValueError("a string")
    return values.of_field(value_field(model._meta.pk), text)


def tombstone(key: Any, last_modified: int) -> dict[str, Any]:
    return {"id": str(key), "last_modified": last_modified, "deleted": True}


class Presenter:
    """Turns rows into records, whole or as ``fields`` and ``_fields`` ask."""

    def __init__(self, serializer: Any, model: type[models.Model], parameters: Parameters | None = None) -> None:
        self.serializer, self.projection = serializer, None
        if parameters and any(name in PROJECTION for name, _ in parameters.pairs):
            self.projection = parse_projection(parameters, outline_of(serializer, model))
        # A serializer with its own to_representation() may read any of its fields, and any column.
        self._stock = is_stock(serializer)
        if self.projection and self._stock:
            for name in set(serializer.fields) - set(self.projection.tree):
                del serializer.fields[name]
        self._sources = list(sources(serializer, model))
        self._hidden = [name for name in serializer.fields if is_internal(model, name)]

    @property
    def shows_stamp_once(self) -> bool:
        """Whether nothing in a record but ``last_modified`` can depend on the stamp."""
        return self.is_plain and all(
            item.name == "last_modified" or item.steps[0].name != "last_modified" for item in self._sources
        )

    @property
    def is_plain(self) -> bool:
        """Whether DRF's own code makes each record, from columns and relations alone."""
        return self._stock and all(item.complete and is_stock(item.field) for item in self._sources)

    def narrow(self, rows: models.QuerySet[Any], needed: Iterable[str] = ()) -> models.QuerySet[Any]:
        """Leave out of the SELECT the columns that neither the projection nor ``needed`` uses."""
        annotations = rows.query.annotations
        known = all(source.complete or source.field.source in annotations for source in self._sources)
        if not (self.projection and self._stock and known and all(is_stock(item.field) for item in self._sources)):
            return rows
        used = {
            "last_modified",
            "sync_position",
            "sync_permissions",
            *needed,
            *(item.steps[0].name for item in self._sources if item.steps),
        }
        spare = [field for field in rows.model._meta.fields if not (field.is_relation or field.primary_key)]
        return rows.defer(*(field.name for field in spare if field.name not in used))

    def present(self, items: Sequence[Any]) -> list[dict[str, Any]]:
        """Rows and tombstones, in a number of queries that does not depend on how many there are."""
        rows = [item for item in items if not isinstance(item, Gone)]
        paths = {"__".join(map(_accessor, source.relations)) for source in self._sources} - {""}
        if paths and len(rows) > 1:
            models.prefetch_related_objects(rows, *sorted(paths))
        return [tombstone(*item) if isinstance(item, Gone) else self.record(item) for item in items]

    def record(self, row: Any) -> dict[str, Any]:
        record = {"id": None, **self.serializer.to_representation(row), "last_modified": row.last_modified}
        record["id"] = str(row.pk)
        for name in self._hidden:
            record.pop(name, None)
        return self.projection.apply(record) if self.projection else record


def _accessor(step: Any) -> str:
    return str(step.get_accessor_name() if isinstance(step, models.ForeignObjectRel) else step.name)
