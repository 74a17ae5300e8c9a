"""Versions, which let servers that exchange in both directions tell news from an echo.

The protocol has none: whatever arrives replaces what is held. An echo of an old state would then
undo a newer edit or deletion, and two concurrent edits would swap places for ever. So a write gets
a version where it begins (microseconds, and above the one before), and keeps it as it travels in
the context object.
"""

from __future__ import annotations

import time
from collections.abc import Collection
from typing import NamedTuple

from django_fieldspace.conf import get_settings
from django_fieldspace.contrib.icar.models import Receipt, database
from django_fieldspace.models.relations import batches


class Known(NamedTuple):
    """A receipt's values."""

    version: int
    digest: str
    origin: str
    generation: int
    location: str


def receipts_for(source_ids: Collection[str]) -> dict[str, Known]:
    rows = Receipt.objects.using(database()).values_list("source_id", *Known._fields)
    receipts = {}
    for batch in batches(source_ids):
        for source_id, *values in rows.filter(source_id__in=batch):
            receipts[source_id] = Known(*values)
    return receipts


def current_version(known: Known | None, digest: str, stamp: int) -> int:
    """Content that differs from its receipt was written by other means, at about its stamp."""
    stamp_version = stamp * 1000
    if known is None:
        return stamp_version
    if known.digest == digest:
        return known.version
    return max(known.version + 1, stamp_version)


def now() -> int:
    return time.time_ns() // 1000


def ceiling() -> int:
    """A sender whose clock is far ahead must not outrank every later edit."""
    return now() + get_settings().MAX_FORCED_AHEAD_SECONDS * 1_000_000
