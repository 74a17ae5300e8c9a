"""Brings a model's grants in line with its rules after ``migrate``."""

import logging
from collections.abc import Callable
from typing import Any

from django_fieldspace.backends.base import Tracker
from django_fieldspace.backends.layout import BEFORE_RULES, PRINCIPAL_AUDIENCE, Layout
from django_fieldspace.backends.rules import ROW
from django_fieldspace.backends.sql import literal, quote
from django_fieldspace.tracking import clocks

logger = logging.getLogger("django_fieldspace")

#: Ends a clock's ``addressing`` from a model's first rule until its last rule's grants are gone.
HAS_RULES = " ruled"

#: Stands for the bounds of a batch, until a rule's own percent signs have been escaped.
IN_BATCH = "<batch>"

TOUCH_WRONG = """
UPDATE {table} SET {position} = 0 WHERE {pk} {batch} AND CAST({key} AS text) IN (
    SELECT record_id FROM (
        SELECT record_id, audience, can_write FROM ({wanted}) AS wanted
        UNION ALL SELECT record_id, audience, can_write FROM fieldspace_grant
        WHERE model = {label} AND record_id IN (
            SELECT CAST({key} AS text) FROM {table} WHERE {pk} {batch}
        )
    ) AS both_kinds GROUP BY record_id, audience, can_write HAVING count(*) = 1
)"""

OF_PRINCIPALS = f"FROM {{table}} WHERE model = %s AND audience LIKE '{PRINCIPAL_AUDIENCE}%%'"

NOTE_EARLIER_READERS = """
INSERT INTO fieldspace_reader (model, key, audience, position) VALUES (%s, %s, %s, 0)
ON CONFLICT (model, key) DO NOTHING"""

#: Gives a progress bar, for a title and a total.
Progress = Callable[[str, int], Any]


def note_first_rule(tracker: Tracker, layout: Layout) -> None:
    """Note that clients may hold cursors from servers that know nothing of the model's rules."""
    tracker.execute(NOTE_EARLIER_READERS, [layout.label, BEFORE_RULES, BEFORE_RULES])


def follow_rules(tracker: Tracker, layout: Layout, batch: int, progress: Progress) -> None:
    """Make the grants those that the rules give, if the model has rules or has had any."""
    if not clocks.read(tracker, layout.label, "addressing").endswith(HAS_RULES):
        return
    if layout.has_grants:
        _touch_wrong_rows(tracker, layout, batch, progress)
    else:
        _clear(tracker, layout, batch, progress)
    if not layout.rules:
        clocks.write(tracker, layout.label, "addressing", layout.addressing)


def _touch_wrong_rows(tracker: Tracker, layout: Layout, batch: int, progress: Progress) -> None:
    """Write each row whose grants are wrong, so that clients get what they gain and lose.

    Every row is compared, so an interrupted run is finished by the next one.
    """
    table = quote(layout.table)
    pk = quote(layout.primary_key.name)
    touch = TOUCH_WRONG.format(
        table=table,
        pk=pk,
        key=quote(layout.key.name),
        position=quote(layout.position),
        label=literal(layout.label),
        batch=IN_BATCH,
        wanted=tracker.wanted_grants(layout, f"{ROW}.{pk} {IN_BATCH}"),
    )
    repeats = touch.count(IN_BATCH)
    touch = touch.replace("%", "%%").replace(IN_BATCH, "BETWEEN %s AND %s")
    [(total,)] = tracker.fetch(f"SELECT count(*) FROM {table}")
    keys = tracker.fetch(f"SELECT {pk} FROM {table} ORDER BY {pk} LIMIT {batch}")
    following = f"SELECT {pk} FROM {table} WHERE {pk} > %s ORDER BY {pk} LIMIT {batch}"
    with progress(f"Granting {layout.label}", total) as bar:
        while keys:
            with tracker.writing():
                tracker.execute(touch, [*keys[0], *keys[-1]] * repeats)
                tracker.stamp_now()
            bar.update(len(keys))
            keys = tracker.fetch(following, keys[-1])


def _clear(tracker: Tracker, layout: Layout, batch: int, progress: Progress) -> None:
    """Remove the last rule's grants. Nobody has a principal now, so no tombstone can reach them."""
    label = layout.label
    for table in ("fieldspace_grant", "fieldspace_tombstone"):
        rows = OF_PRINCIPALS.format(table=table)
        [(total,)] = tracker.fetch(f"SELECT count(*) {rows}", [label])
        delete = f"DELETE FROM {table} WHERE id IN (SELECT id {rows} LIMIT {batch})"
        with progress(f"Clearing {label}", total) as bar:
            for _ in range(0, total, batch):
                with tracker.writing():
                    bar.update(tracker.execute(delete, [label]))
    logger.warning("Clients of %s must resync: its last rule was removed.", label)
    with tracker.writing():
        clocks.refuse_cursors(tracker, layout)
