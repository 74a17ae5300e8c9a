"""What an operator does to a feed: look at it, purge old tombstones, or make its clients start again."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

from django.db import models, router
from django.db.models.functions import Cast, Concat

from django_fieldspace.feed.keys import RecordKey
from django_fieldspace.feed.tombstones import live_rows, stored_tombstones
from django_fieldspace.models.tables import Clock, Grant, Horizon
from django_fieldspace.tracking import clocks
from django_fieldspace.tracking.layout import SCOPE_AUDIENCE, Layout, is_shareable, layout_of, scope_field
from django_fieldspace.tracking.transactions import stamp_now, tracker_for

BATCH = 900

RAISE_HORIZON = """
INSERT INTO fieldspace_horizon (model, audience, position) VALUES (%s, %s, %s)
ON CONFLICT (model, audience) DO UPDATE SET position = excluded.position
WHERE excluded.position > fieldspace_horizon.position"""


@dataclass(frozen=True)
class Status:
    model: str
    database: str
    #: ``"ok"``, ``"outdated"`` or ``"missing"``. Running ``migrate`` mends the last two.
    triggers: str
    head: int = 0
    live_rows: int = 0
    tombstones: int = 0
    #: The newest purged tombstone in any scope, and the last reset. Zero if there was none.
    horizon: int = 0
    reset: int = 0


def status(model: type[models.Model], *, using: str | None = None) -> Status:
    using, layout = _locate(model, using)
    tracker = tracker_for(using)
    if not (tracker.has_tables() and tracker.has_columns(layout)):
        return Status(layout.label, using, "missing")
    stamp_now(using)
    clock = Clock.objects.using(using).filter(model=layout.label).first()
    horizons = Horizon.objects.using(using).filter(model=layout.label)
    return Status(
        model=layout.label,
        database=using,
        triggers=tracker.health(layout).value,
        head=clock.head if clock else 0,
        live_rows=live_rows(model, using).count(),
        tombstones=stored_tombstones(model, using).count(),
        horizon=horizons.aggregate(newest=models.Max("position", default=0))["newest"],
        reset=clock.floor if clock else 0,
    )


def resync(model: type[models.Model], *, using: str | None = None, ahead: timedelta = timedelta(0)) -> None:
    """Refuse every cursor issued so far, so that each client reads the model from the start.

    After a restore, ``ahead`` is how far beyond real time the lost database's stamps can have been.
    """
    using, layout = _locate(model, using)
    tracker = tracker_for(using)
    with tracker.writing():
        tracker.stamp_now()
        clocks.start(tracker, layout.label, refuse_earlier=True)
        clocks.refuse_cursors(tracker, layout, int((time.time() + ahead.total_seconds()) * 1000))


def purge(
    model: type[models.Model],
    older_than: timedelta,
    *,
    using: str | None = None,
    dry_run: bool = False,
    progress: Callable[[int], object] | None = None,
) -> int:
    """Remove old tombstones and return how many. Only clients that still needed one must resync.

    It works in short transactions, and calls ``progress`` with the number that each removed.
    """
    using, layout = _locate(model, using)
    tracker = tracker_for(using)
    stamp_now(using)
    # Stamps can be ahead of the wall clock, and an age of zero means all of them.
    head = clocks.read(tracker, layout.label, "head") or 0
    cutoff = int((time.time() - older_than.total_seconds()) * 1000) if older_than else head
    old = stored_tombstones(model, using).filter(position__lte=cutoff)
    if dry_run:
        return old.count()
    total = 0
    while True:
        with tracker.writing():
            locked = old.select_for_update(skip_locked=True).order_by("position")[:BATCH]
            batch = old.filter(pk__in=list(locked.values_list("pk", flat=True)))
            newest = _still_needed(model, batch, using).values_list("audience").annotate(models.Max("position"))
            for audience, position in sorted(newest):
                tracker.execute(RAISE_HORIZON, [layout.label, audience, position])
            count, _ = batch.delete()
        if not count:
            return total
        total += count
        if progress:
            progress(count)


def _still_needed(model: type[models.Model], tombstones: models.QuerySet[Any], using: str) -> models.QuerySet[Any]:
    """Leave out the tombstones of rows that are back in the same audience. Nobody misses those."""
    back = live_rows(model, using).filter(pk=models.OuterRef("key"))
    if scope := scope_field(model):
        text = models.TextField()
        audience = Concat(models.Value(SCOPE_AUDIENCE), Cast(scope.attname, text), output_field=text)
        back = back.alias(sync_audience=audience).filter(sync_audience=models.OuterRef("audience"))
    elif is_shareable(model):
        back = back.none()
    same = {name: models.OuterRef(name) for name in ("model", "record_id", "audience")}
    keyed: models.QuerySet[Any] = tombstones.alias(key=RecordKey(model))
    keyed = keyed.filter(~models.Exists(Grant.objects.using(using).filter(**same)))
    return keyed.filter(~models.Exists(back))


def _locate(model: type[models.Model], using: str | None) -> tuple[str, Layout]:
    using = using or router.db_for_write(model)
    layout = layout_of(model, tracker_for(using).connection)
    if layout is None:
        raise TypeError(f"{model.__name__} has no feed: it does not inherit LastModifiedMixin.")
    return using, layout


def keep_loaded_clock_ahead(instance: Clock, raw: bool, using: str, **kwargs: Any) -> None:
    """A clock in a fixture is from a dump. Loading it must not turn time back, and resets the clients."""
    if raw:
        stamp_now(using)
        current = Clock.objects.using(using).filter(model=instance.model).first()
        instance.head = instance.floor = max(instance.head, current.head if current else 0, int(time.time() * 1000)) + 1
        instance.diverged = instance.head
        instance.addressing = current.addressing if current else ""
