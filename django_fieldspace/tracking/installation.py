"""Brings triggers, clocks, scopes, grants and unstamped rows in line after ``migrate``."""

import functools
import logging
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from django.apps import apps as live_apps
from django.apps.registry import Apps
from django.conf import settings
from django.core.management.base import CommandError
from django.db import DatabaseError, models, router
from tqdm import tqdm

from django_fieldspace.backends import is_unavailable
from django_fieldspace.backends.base import HAZARD_REMEDY, Health, Tracker, Trigger
from django_fieldspace.backends.layout import Layout, layouts_of, prefix_for, synced_models
from django_fieldspace.backends.sql import quote
from django_fieldspace.backends.transactions import is_supported, tracker_for
from django_fieldspace.conf import get_settings
from django_fieldspace.declarations import label_of
from django_fieldspace.tracking import clocks, grants

logger = logging.getLogger("django_fieldspace")

BATCH = 10_000

FORGET_TOMBSTONES = "DELETE FROM fieldspace_tombstone WHERE model = %s"


def after_migrate(using: str, apps: Apps | None = None, verbosity: int = 1, **kwargs: Any) -> None:
    """Receive ``post_migrate``. ``flush`` sends it too, without ``apps``, after emptying clocks."""
    if not is_supported(using):
        return
    tracker = tracker_for(using)
    live = synced_models(live_apps, using)
    if not tracker.has_tables():
        tracker.drop_all()
        _require_clocks(tracker, live)
        return
    if apps is None:
        _after_flush(tracker, layouts_of(live, tracker.connection).values())
        return
    # Migrations do not record an unmanaged model's relations, so its own class is a better source.
    unmanaged = {label: model for label, model in live.items() if not model._meta.managed}
    declared = layouts_of(synced_models(apps, using) | unmanaged, tracker.connection, apps)
    layouts = [layout for layout in declared.values() if tracker.has_columns(layout)]
    _drop_stale(tracker, apps, layouts)
    installed = tracker.installed()
    refusals = []
    for layout in layouts:
        with tracker.seeing_all_rows(layout):
            refusals += _update(tracker, layout, installed, show_progress=verbosity > 0)
    if refusals:
        raise CommandError("\n".join(refusals))


def _describe_failed_write(tracker: Tracker, layout: Layout, error: DatabaseError) -> str:
    cause = str(error).partition("\n")[0]
    hazards = ", ".join(tracker.hazards(layout)) or "a trigger or constraint of its own"
    return (
        f"{layout.label}: Its rows could not be stamped: {cause}. (fieldspace.W210) Its table may "
        f"refuse that because it has {hazards}. {HAZARD_REMEDY}"
    )


def _require_clocks(tracker: Tracker, live: dict[str, type[models.Model]]) -> None:
    """Raise ``CommandError`` if a router keeps the clocks away from a synced model's table.

    A router can answer differently for each schema, where the system check sees only one.
    """
    using = tracker.connection.alias
    if router.allow_migrate(using, "django_fieldspace", model_name="clock"):
        return
    for label, layout in layouts_of(live, tracker.connection).items():
        if router.db_for_write(live[label]) == using and tracker.has_columns(layout):
            raise CommandError(
                f"{label} cannot be tracked: a router keeps the tables of django_fieldspace out "
                "of its database or schema. With django-tenants, add the app to TENANT_APPS."
            )


def _drop_stale(tracker: Tracker, apps: Apps, layouts: list[Layout]) -> None:
    """Drop what tracked our models that are no longer synced, and what outlived its table.

    Anything else belongs to another project that shares the database.
    """
    using = tracker.connection.alias
    ours = {
        prefix_for(label_of(model))
        for model in apps.get_models()
        if router.allow_migrate_model(using, model)
    }
    unused = tracker.prefixes() - {layout.prefix for layout in layouts}
    installed = tracker.installed()
    with tracker.writing():
        for prefix in sorted(unused):
            # On both databases, this trigger is on the model's own table.
            if prefix in ours or prefix + "delete" not in installed:
                tracker.drop(prefix)


def _update(
    tracker: Tracker, layout: Layout, installed: dict[str, Trigger], *, show_progress: bool
) -> list[str]:
    """Bring one model in line. Return the reasons to refuse it, if there are any."""
    health = tracker.health(layout, installed)
    with tracker.writing():
        install(
            tracker, layout, create=health is not Health.OK, missed_writes=health is Health.MISSING
        )
        tracker.follow_partitions(layout)
    refusals = [
        f"{layout.label}: ({obstacle.check_id}) {obstacle.problem} {obstacle.remedy}"
        for obstacle in tracker.obstacles(layout)
        if obstacle.check_id not in settings.SILENCED_SYSTEM_CHECKS
    ]
    if refusals:
        return refusals
    try:
        progress = functools.partial(_progress, is_shown=show_progress)
        # Before a resend, which would make the grants anew and leave no tombstones.
        grants.follow_rules(tracker, layout, BATCH, progress)
        if clocks.read(tracker, layout.label, "reshaped"):
            _resend(tracker, layout)
        fill_scopes(tracker, layout, BATCH, show_progress=show_progress)
        _adopt(tracker, layout, show_progress=show_progress)
    except DatabaseError as error:
        if is_unavailable(error):
            raise
        raise CommandError(_describe_failed_write(tracker, layout, error)) from error
    return []


def after_loading_clock(instance: models.Model, raw: bool, using: str, **kwargs: Any) -> None:
    """Receive a clock's ``post_save``. A loaded clock refuses every cursor that a tombstone served.

    With ``serialized_rollback``, this is all that follows a flush, which sends no signal then.
    """
    if raw and is_supported(using):
        tracker_for(using).execute(FORGET_TOMBSTONES, [instance.pk])


def _after_flush(tracker: Tracker, layouts: Iterable[Layout]) -> None:
    """Start the clocks again, and refuse every earlier cursor.

    SQLite is flushed row by row, so its triggers may have left tombstones behind.
    """
    installed = tracker.installed()
    with tracker.writing():
        for layout in layouts:
            if not any(name.startswith(layout.prefix) for name in installed):
                continue
            clocks.start(tracker, layout.label, refuse_earlier=True)
            if layout.rules:
                addressing = layout.addressing + grants.HAS_RULES
                clocks.write(tracker, layout.label, "addressing", addressing)
            left_behind = tracker.execute(FORGET_TOMBSTONES, [layout.label])
            if left_behind:
                clocks.refuse_cursors(tracker, layout)


def install(tracker: Tracker, layout: Layout, *, create: bool, missed_writes: bool) -> None:
    """Create the triggers and the clock. Clients start again if their cursors cannot be trusted."""
    label = layout.label
    if create:
        tracker.create(layout)
    stored = clocks.read(tracker, label, "addressing")
    addressing = stored and stored.removesuffix(grants.HAS_RULES)
    had_rules = addressing != stored
    readdressed = addressing not in (None, "", layout.addressing)
    if addressing and layout.rules and not had_rules and not layout.permissions:
        grants.note_first_rule(tracker, layout)
        readdressed |= layout.scope is None  # Until now, every caller has had every row.
    if addressing is None:
        clocks.start(tracker, label, refuse_earlier=not missed_writes)
        distrust = clocks.latest_position(tracker, layout) > 0
    else:
        distrust = missed_writes or readdressed
    if distrust:
        logger.warning("Clients of %s must resync: its changes were not tracked throughout.", label)
        # After a change of addressing, the rules' grants are left to be made in batches.
        clocks.refuse_cursors(tracker, replace(layout, rules=()) if readdressed else layout)
        clocks.write(tracker, label, "reshaped", False)
    if readdressed:
        for table in ("fieldspace_tombstone", "fieldspace_horizon"):
            tracker.execute(f"DELETE FROM {table} WHERE model = %s", [label])
    wanted = layout.addressing + (grants.HAS_RULES if layout.rules or had_rules else "")
    if stored != wanted:
        clocks.write(tracker, label, "addressing", wanted)


def fill_scopes(tracker: Tracker, layout: Layout, batch: int, *, show_progress: bool) -> None:
    """Put each row in the scope that its path leads to.

    Each batch is an ordinary write, so those who lose a row get its tombstone. No note is kept of
    whether this is needed. So an interrupted run is finished by the next one, and whatever was
    written while the triggers were off is put right too.
    """
    path = layout.path
    if path is None:
        return
    table = quote(layout.table)
    key = quote(layout.primary_key.name)
    misplaced = path.is_misplaced(table, tracker.differs_sql)
    [(total,)] = tracker.fetch(f"SELECT count(*) FROM {table} WHERE {misplaced}")
    fill = (
        f"UPDATE {table} SET {quote(path.column)} = {path.scope_of(table)}"
        f" WHERE {key} BETWEEN %s AND %s AND {misplaced}"
    )
    remaining = misplaced
    after: list[Any] = []
    with _progress(f"Scoping {layout.label}", total, show_progress) as progress:
        while total:
            keys = tracker.fetch(
                f"SELECT {key} FROM {table} WHERE {remaining} ORDER BY {key} LIMIT {batch}", after
            )
            if not keys:
                return
            with tracker.writing():
                progress.update(tracker.execute(fill, [*keys[0], *keys[-1]]))
                tracker.stamp_now()
            remaining = f"{key} > %s AND {misplaced}"
            after = list(keys[-1])


def _adopt(tracker: Tracker, layout: Layout, *, show_progress: bool) -> None:
    """Stamp the rows from before the triggers, in batches that leave room for other writers."""
    table = quote(layout.table)
    key = quote(layout.key.name)
    position = quote(layout.position)
    unstamped = f"FROM {table} WHERE {position} <= 0"
    [(total,)] = tracker.fetch(f"SELECT count(*) {unstamped}")
    touch = (
        f"UPDATE {table} SET {position} = 0 WHERE {key} IN (SELECT {key} {unstamped} LIMIT {BATCH})"
    )
    with _progress(f"Stamping {layout.label}", total, show_progress) as progress:
        for _ in range(0, total, BATCH):
            with tracker.writing():
                progress.update(tracker.execute(touch))
                tracker.stamp_now()


def _progress(label: str, total: int, is_shown: bool) -> Any:
    return tqdm(desc=label, total=total, unit=" rows", delay=1, disable=None if is_shown else True)


def _resend(tracker: Tracker, layout: Layout) -> None:
    """Get rows whose columns changed to the clients: by the feed if they are few, else by resync.

    Only positions move. ``last_modified`` stays, so an offline edit still meets its ``If-Match``.
    A table that a stamping update would disturb is left alone, and its clients resync.
    """
    limit = get_settings().MIGRATION_RESEND_ROWS
    with tracker.writing():
        [(count,)] = tracker.fetch(
            f"SELECT count(*) FROM (SELECT 1 FROM {quote(layout.table)} LIMIT {limit + 1}) AS few"
        )
        if count > limit or (count and tracker.hazards(layout)):
            logger.warning("Clients of %s must resync: its columns changed.", layout.label)
            clocks.refuse_cursors(tracker, layout)
        elif count:
            _move_to_head(tracker, layout)
        clocks.write(tracker, layout.label, "reshaped", False)


def _move_to_head(tracker: Tracker, layout: Layout) -> None:
    """Give every stamped row a new position, in the order that they have."""
    table = quote(layout.table)
    key = quote(layout.key.name)
    position = quote(layout.position)
    tracker.lock_table(layout.table)
    keys = tracker.fetch(f"SELECT {key} FROM {table} WHERE {position} > 0 ORDER BY {position}")
    last = clocks.advance(tracker, layout.label, len(keys))
    first = last - len(keys) + 1
    moves = [(first + number, value) for number, (value,) in enumerate(keys)]
    with tracker.stamping(layout.label), tracker.connection.cursor() as cursor:
        cursor.executemany(f"UPDATE {table} SET {position} = %s WHERE {key} = %s", moves)
    clocks.write(tracker, layout.label, "diverged", last)
    clocks.index_grants(tracker, layout)
