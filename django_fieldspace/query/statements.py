"""Tells whether two SQL statements are the same, values included."""

from __future__ import annotations

import datetime
from collections.abc import Sequence
from decimal import Decimal
from typing import Any
from uuid import UUID

from django_fieldspace.digests import digest

TIMES = (datetime.date, datetime.time, datetime.timedelta)
PLAIN_VALUES = (str, int, float, type(None), Decimal, UUID, *TIMES)


def statement_key(sql: str, values: Sequence[Any]) -> str | None:
    """Equal only for equal statements.

    None if a value is in a driver's wrapper, whose repr is cut short.
    """
    if not all(map(_is_plain, values)):
        return None
    return digest(repr((sql, values)), 32)


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return isinstance(value, PLAIN_VALUES)
