"""How many bytes the parts of a response will take."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

from django_fieldspace.api.http import media

AT_A_TIME = 10


def weights_of(records: Sequence[Any]) -> Iterator[int]:
    """One at a time, so that the caller can stop before a huge total has been encoded."""
    for record in records:
        yield len(media.dumps(record)) + len(",")


def are_within(records: Sequence[Any], limit: int) -> bool:
    """Quicker than weighing each. It can refuse records that just fit."""
    return total_weight(records, limit) <= limit


def total_weight(records: Sequence[Any], limit: int) -> int:
    """A few bytes too many. Beyond the limit, it is only known to be more."""
    total = 0
    for start in range(0, len(records), AT_A_TIME):
        total += len(media.dumps(records[start : start + AT_A_TIME]))
        if total > limit:
            break
    return total


def weight_of(body: Any, limit: int) -> int:
    """Exact up to the limit, and beyond it only known to be more."""
    records = body.get("data") if isinstance(body, dict) else None
    if not isinstance(records, list):
        return len(media.dumps(body))
    total = 0
    for weight in weights_of(records):
        total += weight
        if total > limit:
            break
    return total
