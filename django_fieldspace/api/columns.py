"""How a plan gets one field of a record out of the database, exactly as DRF would show it."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from django.conf import settings
from django.db import connections, models
from django.db.models.fields.related_descriptors import ForeignKeyDeferredAttribute
from django.db.models.query_utils import DeferredAttribute
from django.utils import timezone
from rest_framework import ISO_8601, serializers
from rest_framework.settings import api_settings

from django_fieldspace.api.catalog import Source
from django_fieldspace.models.fields import StampAttribute, StampField
from django_fieldspace.tracking.base import quote
from django_fieldspace.tracking.layout import AnyField, value_field

Convert = Callable[[Any], Any]

TEXT = (models.CharField, models.TextField, models.SlugField, models.EmailField, models.URLField)
WHOLE = (
    *(models.IntegerField, models.SmallIntegerField, models.PositiveIntegerField, models.PositiveSmallIntegerField),
    *(models.BigIntegerField, models.PositiveBigIntegerField, models.AutoField, models.BigAutoField, StampField),
)
TEXT_SHOWN = (serializers.CharField, serializers.SlugField, serializers.EmailField, serializers.URLField)

# How PostgreSQL prints each kind of value as JSON.
BARE = "{0}::text"
QUOTED = """'"' || {0}::text || '"'"""
ESCAPED = "to_json({0})::text"
FLOAT = """CASE WHEN {0} - {0} <> 0 THEN 'null'
    WHEN {0} = trunc({0}) AND abs({0}) < 1e15 THEN {0}::text || '.0' ELSE {0}::text END"""
UTC_TIME = r"""replace(to_char({0} AT TIME ZONE 'UTC', '\"YYYY-MM-DD"T"HH24:MI:SS.US"Z"\"'), '.000000', '')"""


@dataclass(frozen=True)
class Column:
    sql: str
    #: What Python does to a value that is not null.
    convert: Convert | None = None
    #: How PostgreSQL can print the same as JSON text, if it can.
    template: str | None = None


def printing_options() -> tuple[bool, bool, bool]:
    """Whether times, dates and numbers are now shown as the templates print them."""
    zone = timezone.get_current_timezone()
    is_utc = settings.USE_TZ and str(zone) in ("UTC", "Etc/UTC")
    return (
        is_utc and str(api_settings.DATETIME_FORMAT).lower() == ISO_8601,
        str(api_settings.DATE_FORMAT).lower() == ISO_8601,
        api_settings.COERCE_DECIMAL_TO_STRING and not getattr(api_settings, "COERCE_BIGINT_TO_STRING", False),
    )


def id_column(field: AnyField, using: str) -> Column:
    kind = type(value_field(field))
    template = ESCAPED if kind in TEXT else QUOTED if kind in (*WHOLE, models.UUIDField) else None
    return Column(qualified(field), functools.partial(_shown_by, str, from_database(field, using)), template)


def column_of(model: type[models.Model], source: Source, using: str) -> Column | None:
    shown: Any = source.field
    if not source.complete or len(source.steps) != 1 or source.relations or isinstance(shown, serializers.ModelField):
        return None
    [field] = source.steps
    stock = type(value_field(field)).__module__.startswith("django.db.models.") or isinstance(field, StampField)
    descriptor = type(getattr(model, field.attname))
    if not stock or descriptor not in (DeferredAttribute, ForeignKeyDeferredAttribute, StampAttribute):
        return None
    sql, stored, kind = qualified(field), from_database(field, using), type(value_field(field))
    if isinstance(shown, serializers.RelatedField):
        as_key = type(shown) is serializers.PrimaryKeyRelatedField and not shown.pk_field
        return Column(sql, stored, ESCAPED if kind in (*TEXT, *WHOLE, models.UUIDField) else None) if as_key else None
    if (type(shown) in TEXT_SHOWN and kind in TEXT) or (type(shown) is serializers.IntegerField and kind in WHOLE):
        return Column(sql, None, ESCAPED if kind in TEXT else BARE)
    return Column(sql, functools.partial(_shown_by, shown.to_representation, stored), _template(shown, field))


def _template(shown: Any, field: Any) -> str | None:
    times, dates, numbers = printing_options()
    default_format = not hasattr(shown, "format") and not hasattr(shown, "timezone")
    pair, kind = (type(shown), type(field)), type(field)
    if type(shown).__name__ == "BigIntegerField" and kind in WHOLE:
        return BARE if numbers and not getattr(shown, "coerce_to_string", False) else None
    if type(shown) is serializers.ChoiceField and kind in TEXT:
        return ESCAPED if all(isinstance(choice, str) for choice in shown.choices) else None
    if pair == (serializers.DecimalField, models.DecimalField):
        plain = numbers and getattr(shown, "coerce_to_string", True) and not (shown.localize or shown.normalize_output)
        return QUOTED if plain and shown.decimal_places == field.decimal_places else None
    templates: dict[Any, Any] = {
        (serializers.BooleanField, models.BooleanField): BARE,
        (serializers.FloatField, models.FloatField): FLOAT,
        (serializers.DateTimeField, models.DateTimeField): times and default_format and UTC_TIME,
        (serializers.DateField, models.DateField): dates and default_format and ESCAPED,
        (serializers.UUIDField, models.UUIDField): getattr(shown, "uuid_format", "") == "hex_verbose" and QUOTED,
        (serializers.JSONField, models.JSONField): not (getattr(shown, "binary", 0) or getattr(field, "decoder", 0))
        and BARE,
    }
    return templates.get(pair) or None


def _shown_by(show: Convert, stored: Convert | None, value: Any) -> Any:
    value = stored(value) if stored else value
    return None if value is None else show(value)


def from_database(field: AnyField, using: str) -> Convert | None:
    """What Django would do to the driver's value."""
    column, connection = field.get_col(field.model._meta.db_table), connections[using]
    steps = connection.ops.get_db_converters(column) + column.get_db_converters(connection)

    def convert(value: Any) -> Any:
        for step in steps:  # They read the connection's settings, and run no query.
            value = step(value, column, connection)
        return value

    return convert if steps else None


def qualified(field: Any) -> str:
    return f"{quote(field.model._meta.db_table)}.{quote(field.column)}".replace("%", "%%")
