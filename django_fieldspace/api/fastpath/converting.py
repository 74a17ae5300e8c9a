"""Converts a page's values a column at a time, to just what DRF makes of each.

DRF looks up settings and the time zone again for every value. Here that is done once for a column.
"""

from __future__ import annotations

import datetime
import re
import uuid
from collections.abc import Callable, Sequence
from typing import Any

import orjson
from rest_framework import ISO_8601, serializers
from rest_framework.settings import api_settings

from django_fieldspace.api.fastpath.zones import has_fixed_rules
from django_fieldspace.models.stand_ins import EDGE_YEARS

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


def each(convert: Convert, values: Sequence[Any]) -> list[Any]:
    return [None if value is None else convert(value) for value in values]


def are_all(kind: type, values: Sequence[Any]) -> bool:
    """Whether all but the nulls are of exactly this type."""
    return set(map(type, values)) <= {kind, NULL}


def shown_by(shown: Any, values: Sequence[Any]) -> Sequence[Any]:
    """What a serializer field shows for each of a model field's values."""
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
    """The zone in which a ``DateTimeField`` shows times now, if it does so in ISO 8601."""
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
    """Times and UUIDs as text. Printing and parsing them all is quicker than a call for each."""
    printed = orjson.dumps(values, option=orjson.OPT_NAIVE_UTC | orjson.OPT_UTC_Z)
    texts: list[Any] = orjson.loads(printed)
    return texts


def stored_times_as_text(shown: Any, usual: ConvertAll, texts: Sequence[Any]) -> Sequence[Any]:
    """SQLite holds a time in UTC with no zone, and a record in UTC can show it without one."""
    if type(shown) is not serializers.DateTimeField or not is_utc(iso_zone_of(shown)):
        return usual(texts)
    times = each(datetime.datetime.fromisoformat, texts)
    if any(time.tzinfo or time.year in EDGE_YEARS for time in times if time):
        return usual(texts)
    return through_json(times)


def is_utc(zone: datetime.tzinfo | None) -> bool:
    return zone == datetime.UTC or getattr(zone, "key", None) in ("UTC", "Etc/UTC")


def as_text(read: ConvertAll, values: Sequence[Any]) -> list[Any]:
    values = read(values)
    return through_json(values) if are_all(uuid.UUID, values) else each(str, values)


def uuids_as_text(read: ConvertAll, values: Sequence[Any]) -> list[Any]:
    """SQLite holds a UUID's digits, which need only their hyphens."""
    present = [value for value in values if value is not None]
    are_digits = are_all(str, present) and set(map(len, present)) <= {UUID_DIGITS}
    if not (are_digits and HEX_DIGITS.fullmatch("".join(present))):
        return as_text(read, values)
    return [
        text and f"{text[:8]}-{text[8:12]}-{text[12:16]}-{text[16:20]}-{text[20:]}"
        for text in values
    ]
