"""Has the database print a record's JSON, if it can.

Python then handles one string for each record, not one value for each field. That also spares a
large page most of its garbage collections.
"""

from __future__ import annotations

import datetime
import functools
import json
from collections import UserList
from collections.abc import Sequence
from typing import Any, NamedTuple

from django.conf import settings
from django.db import models
from django.utils import timezone
from django.utils.functional import cached_property
from rest_framework import ISO_8601, serializers
from rest_framework.settings import api_settings

from django_fieldspace.api.fastpath import columns
from django_fieldspace.api.fastpath.columns import BIG_INTEGER, is_utc
from django_fieldspace.api.http import media
from django_fieldspace.api.http.messages import Record
from django_fieldspace.backends.operations import JSONTemplates
from django_fieldspace.declarations import value_field
from django_fieldspace.models.fields import StampField

TEXT = (models.CharField, models.TextField, models.SlugField, models.EmailField, models.URLField)
WHOLE = (
    models.IntegerField,
    models.SmallIntegerField,
    models.BigIntegerField,
    models.PositiveIntegerField,
    models.PositiveSmallIntegerField,
    models.PositiveBigIntegerField,
    models.AutoField,
    models.BigAutoField,
    StampField,
)
TEXT_SHOWN = (
    serializers.CharField,
    serializers.SlugField,
    serializers.EmailField,
    serializers.URLField,
)

DAY = 24 * 60 * 60
#: Each offset since has been a whole number of minutes.
FIRST = int(datetime.datetime(1973, 1, 1, tzinfo=datetime.UTC).timestamp())
LAST = int(datetime.datetime(2050, 1, 1, tzinfo=datetime.UTC).timestamp())
#: Printed in place of a time outside those years. JSON never holds it unescaped.
UNPRINTABLE = "\x01"


class Formats(NamedTuple):
    """Whether each is now shown as the templates print it."""

    #: The zone of times, or None if they are not shown in ISO 8601 with a known zone.
    zone: datetime.tzinfo | None
    dates: bool
    numbers: bool


def current_formats() -> Formats:
    zone = timezone.get_current_timezone()
    has_iso_times = settings.USE_TZ and str(api_settings.DATETIME_FORMAT).lower() == ISO_8601
    quotes_integers = getattr(api_settings, "COERCE_BIGINT_TO_STRING", False)
    return Formats(
        zone=zone if has_iso_times and columns.has_fixed_rules(zone) else None,
        dates=str(api_settings.DATE_FORMAT).lower() == ISO_8601,
        numbers=api_settings.COERCE_DECIMAL_TO_STRING and not quotes_integers,
    )


def template_for(shown: Any, field: Any, sql: JSONTemplates) -> str | None:
    """Return the SQL that prints a model field as a serializer field shows it, if there is any.

    With no serializer field, the value is a key that is shown as it is.
    """
    kind = type(value_field(field))
    if shown is None:
        return sql.escaped if kind in (*TEXT, *WHOLE, models.UUIDField) else None
    if type(shown) in TEXT_SHOWN and kind in TEXT:
        return sql.escaped
    if type(shown) is serializers.IntegerField and kind in WHOLE:
        return sql.bare
    template, is_exact = _nearest_template(shown, field, sql)
    return template if is_exact else None


def _nearest_template(shown: Any, field: Any, sql: JSONTemplates) -> tuple[str | None, bool]:
    formats = current_formats()
    pair = (type(shown), type(field))
    has_default_format = not hasattr(shown, "format") and not hasattr(shown, "timezone")
    if type(shown) is BIG_INTEGER and type(field) in WHOLE:
        return sql.bare, formats.numbers and not getattr(shown, "coerce_to_string", False)
    if type(shown) is serializers.ChoiceField and type(field) in TEXT:
        return sql.escaped, all(isinstance(choice, str) for choice in shown.choices)
    if pair == (serializers.DecimalField, models.DecimalField):
        is_text = formats.numbers and getattr(shown, "coerce_to_string", True)
        is_reworded = shown.localize or shown.normalize_output
        return (
            sql.decimal,
            is_text and not is_reworded and shown.decimal_places == field.decimal_places,
        )
    if pair == (serializers.BooleanField, models.BooleanField):
        return sql.bare, True
    if pair == (serializers.FloatField, models.FloatField):
        return sql.real, True
    if pair == (serializers.DateTimeField, models.DateTimeField):
        return _time_template(formats.zone, sql), has_default_format
    if pair == (serializers.DateField, models.DateField):
        return sql.date, formats.dates and has_default_format
    if pair == (serializers.UUIDField, models.UUIDField):
        return sql.quoted, shown.uuid_format == "hex_verbose"
    if pair == (serializers.JSONField, models.JSONField):
        return sql.bare, not shown.binary and not field.decoder
    return None, False


@functools.lru_cache(maxsize=1024)
def _time_template(zone: datetime.tzinfo | None, sql: JSONTemplates) -> str | None:
    """Return the SQL that prints a time in this zone, or None if an offset has seconds.

    The database has its own copy of the zones' rules, which can be of another age than Python's. So
    the statement carries the moments at which the zone's offset changes.
    """
    if zone is None:
        return None
    if is_utc(zone):
        return sql.utc_time
    starts = _changes(zone)
    offsets = [_offset(zone, start) for start in starts]
    if any(offset % 60 for offset in offsets):
        return None
    return sql.local_time.format(
        span=sql.span.format(bounds=",".join(map(str, [*starts, LAST]))),
        unprintable=sql.unprintable,
        offsets=",".join(map(str, offsets)),
        endings=",".join(map(_ending, offsets)),
    )


def _offset(zone: datetime.tzinfo, second: int) -> float:
    offset = datetime.datetime.fromtimestamp(second, zone).utcoffset()
    return offset.total_seconds() if offset else 0


def _changes(zone: datetime.tzinfo) -> list[int]:
    """Return the first second of each span with one offset. No zone changes twice in a day."""
    starts = [FIRST]
    current = _offset(zone, FIRST)
    for day in range(FIRST + DAY, LAST + 1, DAY):
        following = _offset(zone, day)
        if following != current:
            starts.append(_first_second_after(current, zone, day - DAY, day))
            current = following
    return starts


def _first_second_after(offset: float, zone: datetime.tzinfo, before: int, after: int) -> int:
    while after - before > 1:
        middle = (before + after) // 2
        if _offset(zone, middle) == offset:
            before = middle
        else:
            after = middle
    return after


def _ending(offset: float) -> str:
    if not offset:
        return "Z"
    hours, minutes = divmod(int(abs(offset)) // 60, 60)
    sign = "-" if offset < 0 else "+"
    return f"{sign}{hours:02}:{minutes:02}"


class Printed(UserList[Record], media.Encoded):
    """Records that the database has printed. They are parsed only if some code looks at them."""

    def __init__(self, texts: Sequence[Any]) -> None:
        self.texts = texts
        if texts and not isinstance(texts[0], str):  # UserList makes slices and sums this way.
            self.data = list(texts)

    @cached_property
    def data(self) -> list[Record]:  # type: ignore[override]
        return list(json.loads(self._joined()))

    def as_text(self) -> str | None:
        may_have_been_edited = "data" in vars(self)
        return None if may_have_been_edited else self._joined()

    def sizes(self, limit: int) -> list[int]:
        """Return the bytes of each, or none if together they cannot pass the limit."""
        most_per_character = 4
        if (sum(map(len, self.texts)) + len(self.texts)) * most_per_character <= limit:
            return []
        return [len(text.encode()) + len(",") for text in self.texts]

    def tolist(self) -> list[Record]:
        """Return the records. DRF's encoder looks for this method."""
        return self.data

    def _joined(self) -> str:
        return f"[{','.join(self.texts)}]"
