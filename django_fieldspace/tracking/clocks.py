"""The moves of a clock that Python makes rather than a trigger. Each needs an open transaction.

These use plain SQL because they also run halfway through migrations.
"""

from typing import Any

from django_fieldspace.backends.base import Tracker
from django_fieldspace.backends.layout import Layout
from django_fieldspace.backends.sql import quote

START = """
INSERT INTO fieldspace_clock (model, head, origin, floor)
SELECT %s, moment, moment, CASE WHEN %s THEN moment ELSE 0 END FROM (SELECT {now} AS moment) AS now
WHERE TRUE ON CONFLICT (model) DO NOTHING"""

ADVANCE = """
UPDATE fieldspace_clock SET head = %s + (SELECT max(stamp) FROM (
    SELECT head AS stamp UNION ALL SELECT {now} - 1 UNION ALL SELECT %s - 1
) AS candidates) WHERE model = %s"""


def start(tracker: Tracker, label: str, *, refuse_earlier: bool) -> None:
    """Create the clock unless it is there."""
    tracker.execute(START.format(now=tracker.now_sql), [label, refuse_earlier])


def read(tracker: Tracker, label: str, column: str) -> Any:
    rows = tracker.fetch(f"SELECT {quote(column)} FROM fieldspace_clock WHERE model = %s", [label])
    return rows[0][0] if rows else None


def write(tracker: Tracker, label: str, column: str, value: Any) -> None:
    tracker.execute(
        f"UPDATE fieldspace_clock SET {quote(column)} = %s WHERE model = %s", [value, label]
    )


def advance(tracker: Tracker, label: str, count: int = 1, at_least: int = 0) -> int:
    """Take ``count`` stamps in a row and return the last. The clock stays locked till commit."""
    tracker.execute(ADVANCE.format(now=tracker.now_sql), [count, at_least, label])
    return int(read(tracker, label, "head"))


def latest_position(tracker: Tracker, layout: Layout) -> int:
    [(latest,)] = tracker.fetch(f"SELECT max({quote(layout.position)}) FROM {quote(layout.table)}")
    return int(latest or 0)


def refuse_cursors(tracker: Tracker, layout: Layout, at_least: int = 0) -> None:
    """Make every client start again. The clock also passes any row loaded behind its back."""
    past_rows = latest_position(tracker, layout) + 1
    floor = advance(tracker, layout.label, at_least=max(at_least, past_rows))
    for column in ("floor", "diverged"):
        write(tracker, layout.label, column, floor)
    index_grants(tracker, layout)


def index_grants(tracker: Tracker, layout: Layout) -> None:
    """Build the model's grants anew, after its rows were changed behind the triggers' back."""
    tracker.execute("DELETE FROM fieldspace_grant WHERE model = %s", [layout.label])
    if layout.has_grants:
        tracker.index_grants(layout)


def force(tracker: Tracker, layout: Layout, key: Any, last_modified: int) -> None:
    """Replace the public stamp of a row, or its tombstones, that this transaction has just written.

    ``key`` is the record's id as the database takes it. A backdated record keeps its position, so
    pollers still get it. One dated ahead of the clock takes the clock along.
    """
    tracker.stamp_now()
    table = quote(layout.table)
    stamp = quote(layout.stamp)
    position = quote(layout.position)
    key_column = quote(layout.key.name)
    record_id = "CAST(%s AS text)"
    if tracker.features.needs_typed_parameters:
        record_id = f"CAST(CAST(%s AS {layout.key.type}) AS text)"
    own = f"model = %s AND record_id = {record_id}"
    [(written,)] = tracker.fetch(
        "SELECT max(position) FROM"
        f" (SELECT {position} AS position FROM {table} WHERE {key_column} = %s"
        f" UNION ALL SELECT position FROM fieldspace_tombstone WHERE {own}) AS positions",
        [key, layout.label, key],
    )
    moved = written
    if last_modified > read(tracker, layout.label, "head"):
        moved = last_modified
        write(tracker, layout.label, "head", moved)
    write(tracker, layout.label, "diverged", read(tracker, layout.label, "head"))
    with tracker.stamping(layout.label):
        tracker.execute(
            f"UPDATE {table} SET {stamp} = %s, {position} = %s WHERE {key_column} = %s",
            [last_modified, moved, key],
        )
    tracker.execute(
        "UPDATE fieldspace_tombstone SET last_modified = %s, position = %s"
        f" WHERE {own} AND position = %s",
        [last_modified, moved, layout.label, key, written],
    )
    if layout.has_grants:
        tracker.execute(
            f"UPDATE fieldspace_grant SET position = %s WHERE {own}", [moved, layout.label, key]
        )
