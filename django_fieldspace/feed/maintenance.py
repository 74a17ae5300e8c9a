"""What an operator does to a feed: look at it, purge old tombstones, or reset its clients."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

from django.db import models, router
from django.db.models.functions import Cast, Concat

from django_fieldspace.backends.layout import SCOPE_AUDIENCE, Layout, layout_of
from django_fieldspace.backends.transactions import stamp_now, tracker_for
from django_fieldspace.conf import get_settings
from django_fieldspace.declarations import has_grants, scope_field
from django_fieldspace.feed.keys import RecordKey, holding_outer_id
from django_fieldspace.feed.readers import purge_readers
from django_fieldspace.feed.tombstones import live_rows, stored_tombstones
from django_fieldspace.models.tables import Clock, Grant, Horizon
from django_fieldspace.tracking import clocks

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


def resync(
    model: type[models.Model], *, using: str | None = None, ahead: timedelta = timedelta(0)
) -> None:
    """Refuse every cursor issued so far, so that each client reads the model from the start.

    After a restore, ``ahead`` is how far beyond real time the lost database's stamps can have been.
    """
    using, layout = _locate(model, using)
    tracker = tracker_for(using)
    with tracker.writing():
        tracker.stamp_now()
        clocks.start(tracker, layout.label, refuse_earlier=True)
        clocks.refuse_cursors(tracker, layout, at_least=_stamp_in(ahead))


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
    It also removes the readers and horizons that are no longer worth their rows.
    """
    using, layout = _locate(model, using)
    tracker = tracker_for(using)
    stamp_now(using)
    if older_than:
        cutoff = _stamp_in(-older_than)
    else:
        # Stamps can be ahead of the wall clock, and an age of zero means all of them.
        cutoff = clocks.read(tracker, layout.label, "head") or 0
    old = stored_tombstones(model, using).filter(position__lte=cutoff)
    if dry_run:
        return old.count()
    total = 0
    while True:
        with tracker.writing():
            locked = old.select_for_update(skip_locked=True).order_by("position")[:BATCH]
            batch = old.filter(pk__in=list(locked.values_list("pk", flat=True)))
            needed = _still_needed(model, batch, using)
            newest = needed.values_list("audience").annotate(models.Max("position"))
            for audience, position in sorted(newest):
                tracker.execute(RAISE_HORIZON, [layout.label, audience, position])
            count, _ = batch.delete()
        if not count:
            break
        total += count
        if progress:
            progress(count)
    purge_readers(model, using)
    _purge_horizons(layout.label, using)
    return total


def _purge_horizons(label: str, using: str) -> None:
    """Remove the oldest horizons beyond ``MAX_HORIZONS``, and raise the model's floor to them."""
    horizons = Horizon.objects.using(using).filter(model=label)
    newest_first = horizons.order_by("-position").values_list("position", flat=True)
    limit = get_settings().MAX_HORIZONS
    clock = Clock.objects.using(using).filter(model=label)
    for position in newest_first[limit : limit + 1]:
        clock.filter(floor__lt=position).update(floor=position)
    floor = clock.values_list("floor", flat=True).first() or 0
    covered = horizons.filter(position__lte=floor)
    while True:
        with tracker_for(using).writing():
            batch = list(covered.values_list("pk", flat=True)[:BATCH])
            covered.filter(pk__in=batch).delete()
        if not batch:
            return


def _still_needed(
    model: type[models.Model], tombstones: models.QuerySet[Any], using: str
) -> models.QuerySet[Any]:
    """Leave out the tombstones of rows that are back in the same audience. Nobody misses those."""
    back = holding_outer_id(live_rows(model, using))
    scope = scope_field(model)
    if scope:
        text = models.TextField()
        audience = Concat(
            models.Value(SCOPE_AUDIENCE), Cast(scope.attname, text), output_field=text
        )
        back = back.alias(sync_audience=audience).filter(sync_audience=models.OuterRef("audience"))
    elif has_grants(model):
        back = back.none()
    same = {name: models.OuterRef(name) for name in ("model", "record_id", "audience")}
    keyed: models.QuerySet[Any] = tombstones.alias(key=RecordKey(model))
    keyed = keyed.filter(~models.Exists(Grant.objects.using(using).filter(**same)))
    return keyed.filter(~models.Exists(back))


def _stamp_in(delay: timedelta) -> int:
    """Return the wall clock after this delay, in epoch milliseconds."""
    return int((time.time() + delay.total_seconds()) * 1000)


def _locate(model: type[models.Model], using: str | None) -> tuple[str, Layout]:
    using = using or router.db_for_write(model)
    layout = layout_of(model, tracker_for(using).connection)
    if layout is None:
        raise TypeError(f"{model.__name__} has no feed: it does not inherit LastModifiedMixin.")
    return using, layout


def keep_loaded_clock_ahead(instance: Clock, raw: bool, using: str, **kwargs: Any) -> None:
    """Receive a clock's ``pre_save``, and move one from a fixture past all earlier stamps.

    A clock in a fixture is from a dump. Loading it resets clients, and never turns time back.
    """
    if not raw:
        return
    stamp_now(using)
    latest = max(instance.head, _stamp_in(timedelta(0)))
    instance.addressing = ""
    current = Clock.objects.using(using).filter(model=instance.model).first()
    if current:
        latest = max(latest, current.head)
        instance.addressing = current.addressing
    instance.head = latest + 1
    instance.floor = instance.head
    instance.diverged = instance.head
