"""Reads a query string's value as its field's type. Each ValueError says what would be right."""

from __future__ import annotations

import datetime
import decimal
import json
import math
import re
from collections.abc import Callable
from typing import Any

from django.conf import settings
from django.core.exceptions import ValidationError
from django.db import models
from django.utils import dateparse, timezone

from django_fieldspace.declarations import AnyField
from django_fieldspace.models import documents
from django_fieldspace.query.attributes import Attribute

LARGEST = 2**63 - 1
BOOLEANS = {"true": True, "1": True, "false": False, "0": False}
NUMBER = re.compile(r"[+-]?(\d{1,100}\.?\d{0,100}|\.\d{1,100})([eE][+ -]?\d{1,3})?", re.ASCII)
# A "+" that the client did not escape arrives as a space.
LOST_PLUS = re.compile(r"(:\d\d(?:[.,]\d+)?) (\d\d(?::?\d\d)?)$", re.ASCII)
LIST_ITEM = re.compile(r'\s*("(?:[^"\\]|\\.)*"(?=\s*(?:,|$))|[^,]*)\s*(?:,|$)')


def boolean(text: str) -> bool:
    value = BOOLEANS.get(unquoted(text.strip()).lower())
    if value is None:
        raise ValueError("true or false")
    return value


def number(text: str) -> decimal.Decimal:
    if NUMBER.fullmatch(text):
        value = decimal.Decimal(text.replace(" ", "+"))
        if math.isfinite(value):
            return value
    raise ValueError("a number")


def integer(text: str) -> int:
    if NUMBER.fullmatch(text):
        value = number(text)
        if value == int(value) and abs(value) <= LARGEST:
            return int(value)
    raise ValueError("a whole number that fits in 64 bits")


def stamp(text: str) -> int:
    """Return a stamp, bare or as an ETag has it."""
    digits = text.strip().removeprefix("W/").strip('"')
    if not re.fullmatch(r"\d{1,18}", digits, re.ASCII):
        raise ValueError("a stamp in epoch milliseconds, bare or quoted as in an ETag")
    return int(digits)


def moment(text: str) -> datetime.datetime:
    try:
        value = dateparse.parse_datetime(LOST_PLUS.sub(r"\1+\2", text.upper()))
        if value is not None:
            if timezone.is_naive(value):
                value = timezone.make_aware(value)
            value = value.astimezone(datetime.UTC)
            return value if settings.USE_TZ else timezone.make_naive(value)
    except (ValueError, OverflowError):
        pass
    raise ValueError("an ISO 8601 date or time, such as 2026-01-21 or 2026-01-21T10:30:00Z")


def _with_django(field: AnyField, text: str) -> Any:
    try:
        value = field.to_python(text)
        if isinstance(field, models.GenericIPAddressField):
            field.run_validators(value)
    except (ValidationError, ValueError, TypeError, OverflowError):
        value = None
    too_long = isinstance(value, datetime.timedelta) and abs(value.days) > 100_000_000
    if value in (None, "") or too_long:
        raise ValueError(f"a valid {field.get_internal_type().removesuffix('Field')} value")
    return value


PARSERS: tuple[tuple[type[AnyField], Callable[[str], Any]], ...] = (
    (models.BooleanField, boolean),
    (models.IntegerField, integer),
    (models.FloatField, lambda text: float(number(text))),
    (models.DecimalField, number),
    (models.DateTimeField, moment),
)


def of_field(field: AnyField, text: str) -> Any:
    if isinstance(field, models.CharField | models.TextField):
        return text
    for kind, parse in PARSERS:
        if isinstance(field, kind):
            return parse(text.strip())
    return _with_django(field, text.strip())


def unquoted(text: str) -> str:
    """Return the text without its JSON quotes, if it has them.

    Some clients JSON-encode every value. Quotes are also how to write the text ``null``.
    """
    if len(text) > 1 and text[0] == text[-1] == '"':
        value = of_json(text)
        return value if isinstance(value, str) else text
    return text


def of_json(text: str) -> Any:
    """Return the text as JSON if it parses, and otherwise as it is."""
    if text.lower() in ("true", "false"):
        text = text.lower()
    try:
        return documents.loads(text)
    except documents.MalformedDocument:
        return text
    except documents.DocumentError as error:
        raise ValueError(f"usable: {error}") from error


def of_attribute(attribute: Attribute, text: str) -> Any:
    if attribute.is_json:
        return of_json(text)
    if text == "null" and (attribute.nullable or not attribute.is_text):
        return None
    if attribute.is_stamp:
        return stamp(text)
    return of_field(attribute.model_field, unquoted(text))


def split(text: str) -> list[str]:
    """Return the items of a JSON array, or the values between commas, which quotes can hold."""
    if text.startswith("["):
        array = of_json(text)
        if isinstance(array, list):
            return [json.dumps(item) for item in array]
    items = (match[1].strip() for match in LIST_ITEM.finditer(text))
    return [item for item in items if item]
