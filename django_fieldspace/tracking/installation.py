"""Brings triggers, clocks and unstamped rows in line with the models, after every ``migrate``."""

import logging
from collections.abc import Iterable
from typing import Any

from django.apps import apps as live_apps
from django.apps.registry import Apps
from tqdm import tqdm

from django_fieldspace.conf import get_settings
from django_fieldspace.tracking import clocks
from django_fieldspace.tracking.base import Health, Tracker, quote
from django_fieldspace.tracking.layout import PREFIX, Layout, layouts_of, synced_models
from django_fieldspace.tracking.transactions import is_supported, tracker_for

logger = logging.getLogger("django_fieldspace")

BATCH = 10_000


def after_migrate(using: str, apps: Apps | None = None, verbosity: int = 1, **kwargs: Any) -> None:
    """Receive ``post_migrate``. ``flush`` sends it too, without ``apps``, having emptied the clocks."""
    if not is_supported(using):
        return
    tracker = tracker_for(using)
    if not tracker.has_tables():
        tracker.drop(PREFIX)
        return
    live = synced_models(live_apps, using)
    if apps is None:
        _after_flush(tracker, layouts_of(live, tracker.connection).values())
        return
    # Migrations do not record the relations of an unmanaged model, so its own class is the better source.
    models = synced_models(apps, using) | {label: model for label, model in live.items() if not model._meta.managed}
    layouts = [item for item in layouts_of(models, tracker.connection).values() if tracker.has_columns(item)]
    with tracker.writing():
        tracker.drop(PREFIX, keep=tuple(layout.prefix for layout in layouts))
    installed = tracker.installed()
    for layout in layouts:
        health = tracker.health(layout, installed)
        with tracker.writing():
            install(tracker, layout, create=health is not Health.OK, missed_writes=health is Health.MISSING)
        if clocks.read(tracker, layout.label, "reshaped"):
            _resend(tracker, layout)
        _adopt(tracker, layout, show_progress=verbosity > 0)


def _after_flush(tracker: Tracker, layouts: Iterable[Layout]) -> None:
    """SQLite is flushed row by row, so its triggers may have left tombstones in the emptied table."""
    installed = tracker.installed()
    with tracker.writing():
        for layout in layouts:
            if any(name.startswith(layout.prefix) for name in installed):
                clocks.start(tracker, layout.label, refuse_earlier=True)
                if tracker.execute("DELETE FROM fieldspace_tombstone WHERE model = %s", [layout.label]):
                    clocks.refuse_cursors(tracker, layout)


def install(tracker: Tracker, layout: Layout, *, create: bool, missed_writes: bool) -> None:
    """Create the triggers and the clock. Clients start again if their cursors can no longer be trusted."""
    label = layout.label
    if create:
        tracker.create(layout)
    addressing = clocks.read(tracker, label, "addressing")
    if addressing is None:
        clocks.start(tracker, label, refuse_earlier=not missed_writes)
        distrust = clocks.latest_position(tracker, layout) > 0
    else:
        distrust = missed_writes or addressing not in ("", layout.addressing)
    if distrust:
        logger.warning("Clients of %s must resync: its changes were not tracked throughout.", label)
        clocks.refuse_cursors(tracker, layout)
        clocks.write(tracker, label, "reshaped", False)
    if addressing not in (None, "", layout.addressing):
        for table in ("fieldspace_tombstone", "fieldspace_horizon"):
            tracker.execute(f"DELETE FROM {table} WHERE model = %s", [label])
    if addressing != layout.addressing:
        clocks.write(tracker, label, "addressing", layout.addressing)


def _adopt(tracker: Tracker, layout: Layout, *, show_progress: bool) -> None:
    """Stamp the rows from before the triggers, in batches that leave room for other writers."""
    table, key, position = quote(layout.table), quote(layout.key.name), quote(layout.position)
    unstamped = f"FROM {table} WHERE {position} <= 0"
    [(total,)] = tracker.fetch(f"SELECT count(*) {unstamped}")
    touch = f"UPDATE {table} SET {position} = 0 WHERE {key} IN (SELECT {key} {unstamped} LIMIT {BATCH})"
    hidden = None if show_progress else True
    with tqdm(desc=f"Stamping {layout.label}", total=total, unit=" rows", delay=1, disable=hidden) as progress:
        for _ in range(0, total, BATCH):
            with tracker.writing():
                progress.update(tracker.execute(touch))
                tracker.stamp_now()


def _resend(tracker: Tracker, layout: Layout) -> None:
    """Get rows whose columns changed to the clients: through the feed if they are few, else by resync.

    Only positions move. ``last_modified`` stays, so an edit made offline still meets its ``If-Match``.
    """
    table, key, position = quote(layout.table), quote(layout.key.name), quote(layout.position)
    limit = get_settings().MIGRATION_RESEND_ROWS
    with tracker.writing():
        [(count,)] = tracker.fetch(f"SELECT count(*) FROM (SELECT 1 FROM {table} LIMIT {limit + 1}) AS few")
        if count > limit:
            logger.warning("Clients of %s must resync: its columns changed.", layout.label)
            clocks.refuse_cursors(tracker, layout)
        elif count:
            tracker.lock_table(layout.table)
            keys = tracker.fetch(f"SELECT {key} FROM {table} WHERE {position} > 0 ORDER BY {position}")
            first = clocks.advance(tracker, layout.label, len(keys)) - len(keys) + 1
            with tracker.stamping(layout.label), tracker.connection.cursor() as cursor:
                moves = [(first + number, value) for number, (value,) in enumerate(keys)]
                cursor.executemany(f"UPDATE {table} SET {position} = %s WHERE {key} = %s", moves)
            clocks.write(tracker, layout.label, "diverged", first + len(keys) - 1)
            clocks.index_grants(tracker, layout)
        clocks.write(tracker, layout.label, "reshaped", False)
