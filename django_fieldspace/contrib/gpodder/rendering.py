"""Stored events as each protocol sends them."""

from __future__ import annotations

from typing import Any

from django_fieldspace.contrib.gpodder import times
from django_fieldspace.contrib.gpodder.windows import Row

PROGRESS = ("started", "position", "total")


def as_event(row: Row) -> dict[str, Any]:
    return _document(row, times.rfc3339(row["occurred"]), PROGRESS)


def as_episode_action(row: Row) -> dict[str, Any]:
    """mygpoclient fails a whole download over progress on anything but a play with a position."""
    timestamp = times.whole_seconds(row["occurred"])
    if row["action"] == "play" and row["position"] is not None:
        return _document(row, timestamp, PROGRESS)
    return _document(row, timestamp, ())


def _document(row: Row, timestamp: str, progress: tuple[str, ...]) -> dict[str, Any]:
    document = {"action": row["action"], "timestamp": timestamp}
    for name in ("podcast", "episode", "guid", "device", *progress):
        if row[name] not in (None, ""):
            document[name] = row[name]
    return document
