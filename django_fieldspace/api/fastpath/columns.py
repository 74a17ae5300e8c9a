"""Selects and converts one serializer field as a column, to just what DRF would show.

DRF looks up settings and the time zone again for every value. Here that is done once for a column.
"""

from __future__ import annotations

import datetime
import functools
import re
import uuid
import zoneinfo
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import orjson
from django.conf import settings
from django.db import connections, models
from django.db.models.fields.related_descriptors import ForeignKeyDeferredAttribute
from django.db.models.query_utils import DeferredAttribute
from django.utils.choices import CallableChoiceIterator
from rest_framework import ISO_8601, serializers
from rest_framework.settings import api_settings

from django_fieldspace.api import traits
from django_fieldspace.backends import operations_for
from django_fieldspace.backends.sql import quote
from django_fieldspace.declarations import AnyField, value_field
from django_fieldspace.models.fallback_values import EDGE_YEARS, are_ordinary, converter_of
from django_fieldspace.models.stamps import StampAttribute

PLAIN_DESCRIPTORS = (DeferredAttribute, ForeignKeyDeferredAttribute, StampAttribute)
#: With these, a model can change its values as it is loaded or read.
MODEL_HOOKS = ("__init__", "from_db", "__getattribute__", "__setattr__", "serializable_value")
#: The value of a field that DRF leaves out of one record.
SKIPPED: Any = object()

Convert = Callable[[Any], Any]
#: Takes a column's values, nulls among them.
ConvertAll = Callable[[Sequence[Any]], Sequence[Any]]

NULL = type(None)
#: The type that each field shows unchanged.
SHOWN_AS_IT_IS: dict[type, type] = {
    serializers.CharField: str,
    serializers.SlugField: str,
    serializers.EmailField: str,
    serializers.URLField: str,
    serializers.IntegerField: int,
    serializers.FloatField: float,
    serializers.BooleanField: bool,
}
#: New in DRF 3.17. A setting can make it show text.
BIG_INTEGER = getattr(serializers, "BigIntegerField", None)
MINUTE = datetime.timedelta(minutes=1)
HEX_DIGITS = re.compile("[0-9a-f]*")
UUID_DIGITS = 32
#: Numbers that orjson does not read as Python does: minus zero, and those of so many digits.
MINUS_ZERO = re.compile(rb"-0(?![.0-9])")
TOO_MANY_DIGITS = 19
DIGITS_TO_ZERO = bytes.maketrans(b"123456789", b"000000000")


def is_plain_column(model: type[models.Model], field: Any) -> bool:
    if not isinstance(field, models.Field) or not field.concrete or field.many_to_many:
        return False
    if not traits.is_stock(type(value_field(field))):
        return False
    if isinstance(field.choices, CallableChoiceIterator):
        return False
    return type(getattr(model, field.attname)) in PLAIN_DESCRIPTORS


def shows_value(shown: Any) -> bool:
    """Whether a serializer field is one of DRF's that make a value out of a value."""
    others = (
        serializers.BaseSerializer,
        serializers.RelatedField,
        serializers.ManyRelatedField,
        serializers.ModelField,
        serializers.SerializerMethodField,
    )
    return traits.is_stock(type(shown)) and not isinstance(shown, others) and is_untouched(shown)


def shows_key(shown: Any) -> bool:
    """Whether it shows a related row's key as it is."""
    is_stock = type(shown) is serializers.PrimaryKeyRelatedField
    return is_stock and not shown.pk_field and is_untouched(shown)


def is_untouched(shown: object) -> bool:
    """Whether no method has been replaced on this instance, as a serializer's own code can do."""
    return vars(shown).keys().isdisjoint({"to_representation", "get_attribute"})


def without_skipped(record: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in record.items() if value is not SKIPPED}


# From Django's values to those that DRF shows


def each(convert: Convert, values: Sequence[Any]) -> list[Any]:
    return [None if value is None else convert(value) for value in values]


def are_all(kind: type, values: Sequence[Any]) -> bool:
    """Whether all but the nulls are of exactly this type."""
    return set(map(type, values)) <= {kind, NULL}


def shown_by(shown: Any, values: Sequence[Any]) -> Sequence[Any]:
    """Return what a serializer field shows for each of a model field's values."""
    kind = type(shown)
    if kind in SHOWN_AS_IT_IS and are_all(SHOWN_AS_IT_IS[kind], values):
        return values
    if kind is BIG_INTEGER and are_all(int, values) and shown.to_representation(1) == 1:
        return values
    if kind is serializers.JSONField and not shown.binary:
        return values
    is_usual_uuid = kind is serializers.UUIDField and shown.uuid_format == "hex_verbose"
    if is_usual_uuid and are_all(uuid.UUID, values):
        return through_json(values)
    if kind is serializers.DateTimeField and _are_aware(values):
        zone = iso_zone_of(shown)
        if zone:
            return _as_iso(values, zone)
    return each(shown.to_representation, values)


def iso_zone_of(shown: Any) -> datetime.tzinfo | None:
    """Return the zone in which a ``DateTimeField`` shows times now, if it does so in ISO 8601."""
    output_format = getattr(shown, "format", api_settings.DATETIME_FORMAT)
    if str(output_format).lower() != ISO_8601:
        return None
    zone: datetime.tzinfo | None = getattr(shown, "timezone", None) or shown.default_timezone()
    return zone


def _are_aware(values: Sequence[Any]) -> bool:
    return are_all(datetime.datetime, values) and all(value.tzinfo for value in values if value)


def _as_iso(values: Sequence[Any], zone: datetime.tzinfo) -> list[Any]:
    if is_utc(zone):
        return through_json([value and value.astimezone(datetime.UTC) for value in values])
    times = [value and value.astimezone(zone) for value in values]
    offsets = {time.utcoffset() for time in times if time}
    # orjson rounds an offset to minutes, and has its own way with other libraries' zones.
    if has_fixed_rules(zone) and not any(offset % MINUTE for offset in offsets):
        return through_json(times)
    return [time and time.isoformat().replace("+00:00", "Z") for time in times]


def through_json(values: Sequence[Any]) -> list[Any]:
    """Return times and UUIDs as text. One trip through JSON is quicker than a call for each."""
    printed = orjson.dumps(values, option=orjson.OPT_NAIVE_UTC | orjson.OPT_UTC_Z)
    texts: list[Any] = orjson.loads(printed)
    return texts


def stored_times_as_text(shown: Any, usual: ConvertAll, texts: Sequence[Any]) -> Sequence[Any]:
    """Return what a field shows for times stored as text in UTC, without giving each a zone."""
    if type(shown) is not serializers.DateTimeField or not is_utc(iso_zone_of(shown)):
        return usual(texts)
    times = each(datetime.datetime.fromisoformat, texts)
    if any(time.tzinfo or time.year in EDGE_YEARS for time in times if time):
        return usual(texts)
    return through_json(times)


def has_fixed_rules(zone: datetime.tzinfo) -> bool:
    """Whether the zone is of a standard class. The project's own could vary between requests."""
    return type(zone) in (zoneinfo.ZoneInfo, datetime.timezone)


def is_utc(zone: datetime.tzinfo | None) -> bool:
    return zone == datetime.UTC or getattr(zone, "key", None) in ("UTC", "Etc/UTC")


def as_text(read: ConvertAll, values: Sequence[Any]) -> list[Any]:
    values = read(values)
    return through_json(values) if are_all(uuid.UUID, values) else each(str, values)


def uuids_as_text(read: ConvertAll, values: Sequence[Any]) -> list[Any]:
    """Return UUIDs that are stored as bare digits, with their hyphens."""
    present = [value for value in values if value is not None]
    are_digits = are_all(str, present) and set(map(len, present)) <= {UUID_DIGITS}
    if not (are_digits and HEX_DIGITS.fullmatch("".join(present))):
        return as_text(read, values)
    return [
        text and f"{text[:8]}-{text[8:12]}-{text[12:16]}-{text[16:20]}-{text[20:]}"
        for text in values
    ]


# From the driver's values to Django's


@dataclass(frozen=True)
class Column:
    field: AnyField
    using: str
    sql: str
    convert: ConvertAll | None

    def read(self, values: Sequence[Any]) -> Sequence[Any]:
        """Return the field's values for the driver's. An odd one raises."""
        if self.convert:
            values = self.convert(values)
        if not are_ordinary(self.field, values, connections[self.using]):
            raise ValueError(f"{self.field} holds an odd value.")
        return values


def column_of(field: AnyField, using: str) -> Column:
    """Return how to select and convert a field, which must be one of Django's own."""
    name = qualified(field)
    if is_time_in_utc(field, using):
        operations = operations_for(using)
        convert = _parsed_times if operations.features.has_loose_types else _in_utc
        return Column(field, using, operations.plain_time_sql.format(name), convert)
    return Column(field, using, name, _column_converter(field, using))


def qualified(field: Any) -> str:
    return f"{quote(field.model._meta.db_table)}.{quote(field.column)}".replace("%", "%%")


def is_time_in_utc(field: AnyField, using: str) -> bool:
    """Whether Django gives the field's values as times in UTC."""
    is_aware = type(field) is models.DateTimeField and settings.USE_TZ
    return is_aware and connections[using].timezone is datetime.UTC


def _column_converter(field: AnyField, using: str) -> ConvertAll | None:
    convert = converter_of(field, connections[using])
    if convert is None:
        return None
    usual = functools.partial(each, convert)
    kind = value_field(field)
    if isinstance(kind, models.JSONField) and kind.decoder is None:
        return functools.partial(_documents, usual)
    if isinstance(kind, models.BooleanField):
        return functools.partial(_booleans, usual)
    return usual


def _documents(usual: ConvertAll, values: Sequence[Any]) -> Sequence[Any]:
    if not are_all(str, values) or _has_unusual_number(" ".join(filter(None, values)).encode()):
        return usual(values)
    try:
        return each(orjson.loads, values)
    except orjson.JSONDecodeError:
        return usual(values)


def _has_unusual_number(text: bytes) -> bool:
    is_long = b"0" * TOO_MANY_DIGITS in text.translate(DIGITS_TO_ZERO)  # A pattern is far slower.
    return is_long or MINUS_ZERO.search(text) is not None


def _booleans(usual: ConvertAll, values: Sequence[Any]) -> Sequence[Any]:
    distinct = list(set(values))
    meanings = dict(zip(distinct, usual(distinct), strict=True))
    return list(map(meanings.__getitem__, values))


def _parsed_times(texts: Sequence[Any]) -> Sequence[Any]:
    return _in_utc(each(datetime.datetime.fromisoformat, texts))


def _in_utc(values: Sequence[Any]) -> Sequence[Any]:
    combine = datetime.datetime.combine  # Several times as fast as replace().
    return [
        value if value is None or value.tzinfo else combine(value, value.time(), datetime.UTC)
        for value in values
    ]
