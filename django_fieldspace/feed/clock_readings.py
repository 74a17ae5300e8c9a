"""Reads several models' clocks at once, which costs far less than their heads."""

from __future__ import annotations

from collections.abc import Iterable

from django_fieldspace.feed.activity import ClockReading
from django_fieldspace.quoting import literal
from django_fieldspace.tracking.transactions import tracker_for

CLOCKS = "SELECT model, head, origin, floor FROM fieldspace_clock WHERE model IN ({labels})"


def read_clocks(labels: Iterable[str], using: str) -> dict[str, ClockReading]:
    sql = CLOCKS.format(labels=", ".join(map(literal, labels)))
    rows = tracker_for(using).fetch_often(sql, [])
    return {label: ClockReading(*marks) for label, *marks in rows}
