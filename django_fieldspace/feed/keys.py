"""Record ids are text in the app's tables, whatever the model's key is."""

from __future__ import annotations

from decimal import Decimal
from typing import Any

from django.db import models
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.models.functions import Cast
from django.db.models.sql.compiler import SQLCompiler

from django_fieldspace.tracking.layout import value_field


class RecordKey(Cast):
    """A tombstone's or grant's record id as a value of the model's primary key."""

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
