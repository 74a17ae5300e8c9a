"""Notes how far a reader has read, which is as far as they are known to have had their audience.

A cursor cannot say that, because a client can make one up. The note is never waited for: without
it, the loss of a scope is a resync in place of tombstones.
"""

from __future__ import annotations

import functools
import logging

from django.db import DatabaseError

from django_fieldspace.compat import is_in_test_case
from django_fieldspace.declarations import label_of
from django_fieldspace.feed.audience import Visibility
from django_fieldspace.feed.head import Head
from django_fieldspace.tracking.backends.base import Tracker
from django_fieldspace.tracking.transactions import tracker_for

logger = logging.getLogger("django_fieldspace")

READER = "model = %s AND key = %s AND position = %s AND seen < %s"

NOTE_ON_POSTGRESQL = f"""
WITH noted AS (
    UPDATE fieldspace_reader SET seen = %s
    WHERE id = (SELECT id FROM fieldspace_reader WHERE {READER} FOR UPDATE SKIP LOCKED)
) SELECT set_config('synchronous_commit', 'off', true)"""

NOTE_ON_SQLITE = f"UPDATE fieldspace_reader SET seen = %s WHERE {READER}"
SQLITE_WAIT_MILLISECONDS = 10


def note_sighting(visibility: Visibility, head: Head) -> None:
    standing = head.standing
    if not (visibility.reader and visibility.has_history) or head.position <= standing.seen:
        return
    tracker = tracker_for(visibility.using)
    connection = tracker.connection
    label = label_of(visibility.model)
    values = [head.position, label, visibility.reader, standing.joined, head.position]
    note = functools.partial(_note, tracker, values)
    if connection.get_autocommit() or is_in_test_case(connection):
        note()
    elif connection.in_atomic_block:
        connection.on_commit(note)


def _note(tracker: Tracker, values: list[object]) -> None:
    try:
        if tracker.connection.vendor == "postgresql":
            tracker.fetch_often(NOTE_ON_POSTGRESQL, values)
        else:
            _note_on_sqlite(tracker, values)
    except DatabaseError as error:
        logger.debug("How far a reader has read was not noted: %s", error)


def _note_on_sqlite(tracker: Tracker, values: list[object]) -> None:
    [(usual_wait,)] = tracker.fetch("PRAGMA busy_timeout")
    tracker.execute(f"PRAGMA busy_timeout = {SQLITE_WAIT_MILLISECONDS}")
    try:
        tracker.execute(NOTE_ON_SQLITE, values)
    finally:
        tracker.execute(f"PRAGMA busy_timeout = {int(usual_wait)}")
