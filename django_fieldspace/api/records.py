"""Rows as records: their ids, and their output through the viewset's serializer."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

from django.db import models
from django.utils.functional import cached_property

from django_fieldspace.api.catalog import INTERNAL, is_internal, is_plain, is_stock, outline_of, sources
from django_fieldspace.api.plan_reader import reader_for
from django_fieldspace.api.plans import Plan, plan_for
from django_fieldspace.query import values
from django_fieldspace.query.parameters import PROJECTION, Parameters
from django_fieldspace.query.projection import parse_projection
from django_fieldspace.query.walk import Gone, Walk
from django_fieldspace.tracking.layout import value_field
from django_fieldspace.tracking.transactions import tracker_for

if TYPE_CHECKING:
    from django_fieldspace.api.resource import Resource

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

    def __init__(
        self, view: Resource, parameters: Parameters | None = None, *, serializer: Any = None, row: Any = None
    ) -> None:
        self.model, self.blueprint, self.projection = view.model, view.blueprint, None
        self._make: Callable[[], Any] = lambda: serializer or view.get_serializer(row)
        self._plan: Plan | None = None
        self._example = self.blueprint.example if self.blueprint else self.serializer
        if parameters and parameters.names & PROJECTION:
            self.projection = parse_projection(parameters, outline_of(self._example, self.model))
        # A serializer with its own to_representation() may read any of its fields, and any column.
        self._stock = self.blueprint is not None or is_stock(self._example)
        self._sources = self.blueprint.sources if self.blueprint else list(sources(self._example, self.model))
        if self.projection and self._stock:
            self._sources = [item for item in self._sources if item.name.partition(".")[0] in self.projection.tree]
            for name in set(self.serializer.fields) - set(self.projection.tree):
                del self.serializer.fields[name]
        self._hidden = [name for name in (*INTERNAL, "deleted") if is_internal(self.model, name)]

    @cached_property
    def serializer(self) -> Any:
        return self._make()

    def prepare(self, walk: Walk) -> None:
        """Have the walk fetch no more than the records need: bare rows, if there is a plan for them."""
        plan = self._plan_for(walk.rows.db)
        if plan and (reader := reader_for(plan, walk.rows, walk.keys)):
            self._plan, walk.reader = plan, reader
        else:
            walk.rows = self.narrow(walk.rows, walk.columns)

    def written(self, keys: Sequence[Any], using: str) -> dict[Any, dict[str, Any]]:
        """Stamp the open transaction's writes, and read these records back. For a presenter that ``is_plain``."""
        if plan := self._plan_for(using):
            return plan.written(keys)
        tracker_for(using).stamp_now(check_keys=True)
        rows = list(self.model._base_manager.using(using).filter(pk__in=keys))
        return {row.pk: record for row, record in zip(rows, self._through_serializer(rows), strict=True)}

    def _plan_for(self, using: str) -> Plan | None:
        names = frozenset(self.projection.tree) if self.projection else None
        return plan_for(self.blueprint, using, names) if self.blueprint else None

    @property
    def is_plain(self) -> bool:
        """Whether DRF's own code makes each record, from columns and relations alone."""
        whole = self.blueprint is not None and self.blueprint.is_plain
        return whole or (self._stock and is_plain(self._sources))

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

    def present(self, items: Sequence[Any]) -> Sequence[dict[str, Any]]:
        """Rows and tombstones, in a number of queries that does not depend on how many there are."""
        rows = [item for item in items if type(item) is not Gone] if Gone in map(type, items) else list(items)
        records = self._plan.records(rows) if self._plan else self._through_serializer(rows)
        if self.projection and not (self._plan and not any(self.projection.tree.values())):
            records = list(map(self.projection.apply, records))
        if len(rows) == len(items):
            return records
        following = iter(records)
        return [tombstone(*item) if type(item) is Gone else next(following) for item in items]

    def record(self, row: Any) -> dict[str, Any]:
        return self.projection.apply(self._whole(row)) if self.projection else self._whole(row)

    def _through_serializer(self, rows: list[Any]) -> list[dict[str, Any]]:
        paths = {"__".join(map(_accessor, source.relations)) for source in self._sources} - {""}
        if paths and len(rows) > 1:
            models.prefetch_related_objects(rows, *sorted(paths))
        return list(map(self._whole, rows))

    def _whole(self, row: Any) -> dict[str, Any]:
        record = {"id": None, **self.serializer.to_representation(row), "last_modified": row.last_modified}
        record["id"] = str(row.pk)
        for name in self._hidden:
            record.pop(name, None)
        return record


def _accessor(step: Any) -> str:
    return str(step.get_accessor_name() if isinstance(step, models.ForeignObjectRel) else step.name)
