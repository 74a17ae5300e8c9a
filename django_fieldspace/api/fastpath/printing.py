"""Has PostgreSQL print a record's JSON.

Python then handles one string for each record, not one value for each field. That saves about a
fifth of a large page.
"""

from __future__ import annotations

import datetime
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

# How PostgreSQL prints each kind of value as JSON.
BARE = "{0}::text"
QUOTED = """'"' || {0}::text || '"'"""
ESCAPED = "to_json({0})::text"
FLOAT = """CASE WHEN {0} - {0} <> 0 THEN 'null'
    WHEN {0} = trunc({0}) AND abs({0}) < 1e15 THEN {0}::text || '.0' ELSE {0}::text END"""
DECIMAL = f"CASE WHEN {{0}} <> 'NaN' THEN {QUOTED} END"
# What is beyond Python's calendar is shown as its first or last moment, as a stand-in is.
DATE = """CASE WHEN {0} < '0001-01-01' THEN '"0001-01-01"'
    WHEN {0} > '9999-12-31' THEN '"9999-12-31"' ELSE to_json({0})::text END"""
UTC_TIME = r"""CASE WHEN {0} < '0001-01-01 00:00Z' THEN '"0001-01-01T00:00:00Z"'
    WHEN {0} >= '10000-01-01 00:00Z' THEN '"9999-12-31T23:59:59.999999Z"' ELSE replace(
    to_char({0} AT TIME ZONE 'UTC', '\"YYYY-MM-DD"T"HH24:MI:SS.US"Z"\"'), '.000000', '') END"""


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


def template_for(shown: Any, field: Any) -> str | None:
    """Return the SQL that prints a model field as a serializer field shows it, if there is any.

    With no serializer field, the value is a key that is shown as it is.
    """
    kind = type(value_field(field))
    if shown is None:
        return ESCAPED if kind in (*TEXT, *WHOLE, models.UUIDField) else None
    if type(shown) in TEXT_SHOWN and kind in TEXT:
        return ESCAPED
    if type(shown) is serializers.IntegerField and kind in WHOLE:
        return BARE
    template, is_exact = _nearest_template(shown, field, current_formats())
    return template if is_exact else None


def _nearest_template(shown: Any, field: Any, formats: Formats) -> tuple[str | None, bool]:
    pair = (type(shown), type(field))
    has_default_format = not hasattr(shown, "format") and not hasattr(shown, "timezone")
    if type(shown) is BIG_INTEGER and type(field) in WHOLE:
        return BARE, formats.numbers and not getattr(shown, "coerce_to_string", False)
    if type(shown) is serializers.ChoiceField and type(field) in TEXT:
        return ESCAPED, all(isinstance(choice, str) for choice in shown.choices)
    if pair == (serializers.DecimalField, models.DecimalField):
        is_text = formats.numbers and getattr(shown, "coerce_to_string", True)
        is_reworded = shown.localize or shown.normalize_output
        return DECIMAL, is_text and not is_reworded and shown.decimal_places == field.decimal_places
    if pair == (serializers.BooleanField, models.BooleanField):
        return BARE, True
    if pair == (serializers.FloatField, models.FloatField):
        return FLOAT, True
    if pair == (serializers.DateTimeField, models.DateTimeField):
        return _time_template(formats.zone), has_default_format
    if pair == (serializers.DateField, models.DateField):
        return DATE, formats.dates and has_default_format
    if pair == (serializers.UUIDField, models.UUIDField):
        return QUOTED, shown.uuid_format == "hex_verbose"
    if pair == (serializers.JSONField, models.JSONField):
        return BARE, not shown.binary and not field.decoder
    return None, False


def _time_template(zone: datetime.tzinfo | None) -> str | None:
    if zone is None:
        return None
    if is_utc(zone):
        return UTC_TIME
    return columns.local_time_template(zone)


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

    def weights(self, limit: int) -> list[int]:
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
