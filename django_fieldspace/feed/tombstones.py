"""Queries on the tombstone table, whose record ids are text whatever the model's key is."""

from __future__ import annotations

from collections.abc import Iterable
from decimal import Decimal
from typing import Any

from django.db import connections, models
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.models.functions import Cast
from django.db.models.sql.compiler import SQLCompiler

from django_fieldspace.feed.audience import View
from django_fieldspace.models.relations import is_soft
from django_fieldspace.models.tables import Tombstone
from django_fieldspace.tracking.layout import label_of, value_field


class RecordKey(Cast):
    """A tombstone's record id as a value of the model's primary key."""

    def __init__(self, model: type[models.Model]) -> None:
        super().__init__("record_id", value_field(model._meta.pk).clone())

    def as_sqlite(self, compiler: SQLCompiler, connection: BaseDatabaseWrapper, **extra: Any) -> Any:
        if isinstance(self.output_field, models.IntegerField | models.DecimalField | models.FloatField):
            return super().as_sqlite(compiler, connection, **extra)
        # SQLite holds every other kind of key as the same text, and Django's cast would round a time.
        return compiler.compile(self.get_source_expressions()[0])

    def get_db_converters(self, connection: BaseDatabaseWrapper) -> list[Any]:
        converters, field = super().get_db_converters(connection), self.output_field
        if not isinstance(field, models.DecimalField):
            return converters
        # SQLite drops a decimal's trailing zeros, and an id has to read as it does on the row.
        step = Decimal(1).scaleb(-field.decimal_places)
        return [*converters, lambda value, *_: value.quantize(step, context=field.context)]


def stored_tombstones(model: type[models.Model], using: str) -> models.QuerySet[Tombstone]:
    return Tombstone.objects.using(using).filter(model=label_of(model))


def tombstones_of(model: type[models.Model], keys: Iterable[Any], using: str) -> models.QuerySet[Any]:
    """Found by index, with each key written as text by the database, as the triggers have it written."""
    field = value_field(model._meta.pk)
    typed: list[models.Expression] = [models.Value(key, field) for key in keys]
    if connections[using].vendor == "postgresql" and not isinstance(field, models.CharField):
        typed = [Cast(value, field) for value in typed]
    record_ids = [Cast(value, models.TextField()) for value in typed]
    return stored_tombstones(model, using).filter(record_id__in=record_ids).annotate(key=RecordKey(model))


def live_rows(model: type[models.Model], using: str) -> models.QuerySet[Any]:
    rows = model._base_manager.using(using)
    return rows.filter(deleted=False) if is_soft(model) else rows.all()


def visible_tombstones(model: type[models.Model], view: View) -> models.QuerySet[Any]:
    """The last tombstone of each record that has left the audience and not come back, with its ``key``."""
    own = stored_tombstones(model, view.using).filter(view.tombstones())
    back = live_rows(model, view.using).filter(view.rows(), pk=models.OuterRef("key"))
    tombstones = own.annotate(key=RecordKey(model)).filter(~models.Exists(back))
    if view.field is None or (view.values is not None and len(view.values) == 1):
        return tombstones
    position = models.OuterRef("position")
    newer = models.Q(position__gt=position) | models.Q(position=position, pk__gt=models.OuterRef("pk"))
    return tombstones.filter(~models.Exists(own.filter(newer, record_id=models.OuterRef("record_id"))))
