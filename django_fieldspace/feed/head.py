"""Reads, in one statement, how far an audience's feed goes and how far back it can be followed."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from django.core.exceptions import ImproperlyConfigured
from django.db import OperationalError, models

from django_fieldspace.feed.audience import View
from django_fieldspace.feed.cursor import ResyncRequired
from django_fieldspace.models.tables import Reader
from django_fieldspace.tracking import clocks
from django_fieldspace.tracking.base import Health, Tracker, quote
from django_fieldspace.tracking.layout import field_with_role, label_of, layout_of, value_field
from django_fieldspace.tracking.transactions import stamp_now, tracker_for

# Stamps are ordered as commits are, so in one snapshot nothing below the newest is still to come.
# A deleted row is no newer than its tombstone: starting from there skips a mass deletion's rows.
HEAD = """
WITH scopes (value, audience) AS ({scopes}),
marks AS (
    SELECT value,
        coalesce((SELECT max(position) FROM fieldspace_horizon WHERE model = %s {in_audience}), 0) AS purged,
        coalesce((SELECT max(position) FROM fieldspace_tombstone WHERE model = %s {in_audience}), 0) AS departed,
        {granted} AS granted
    FROM scopes
),
latest AS (
    SELECT max(purged) AS purged, max(departed) AS departed, max(granted) AS granted, max((
        SELECT max(held.{position}) FROM {table} AS held
        WHERE held.{position} > CASE WHEN purged > departed THEN marks.purged ELSE marks.departed END {visible}
    )) AS written
    FROM marks
)
SELECT clock.origin, clock.floor, purged, departed, granted, written, reader.position, reader.audience
FROM fieldspace_clock AS clock CROSS JOIN latest
LEFT JOIN fieldspace_reader AS reader ON reader.model = clock.model AND reader.key = %s
WHERE clock.model = %s"""

GRANTED = "(SELECT max(position) FROM fieldspace_grant WHERE model = %s AND audience = scopes.audience)"
NO_SCOPES = "SELECT {null}, CAST(NULL AS text) WHERE FALSE"


@dataclass(frozen=True)
class Head:
    #: The newest change that the audience can see.
    position: int
    #: The oldest cursor accepted, by each reason to refuse an older one.
    limits: dict[str, int]
    #: Whether any row is shared with the audience.
    shared: bool = False

    def require(self, cursor: int) -> None:
        for reason, oldest in self.limits.items():
            if 0 < cursor < oldest:
                raise ResyncRequired(reason)


def read_head(model: type[models.Model], view: View) -> Head:
    tracker, label = tracker_for(view.using), label_of(model)
    stamp_now(view.using)
    sql, params = _statement(model, view, tracker)
    for _ in range(5):
        rows = tracker.fetch(sql, params)
        if not rows:
            _restart_clock(model, tracker)
        elif view.reader and rows[0][-1] != view.fingerprint:
            _remember(label, view, tracker)
        else:
            origin, floor, purged, departed, granted, written, joined = (mark or 0 for mark in rows[0][:-1])
            limits = {"reset": floor, "access_changed": joined, "purged": purged}
            return Head(max(origin, departed, granted, written, *limits.values()), limits, granted > 0)
    raise OperationalError(f"The scopes of one reader of {label} keep changing between requests.")


def _statement(model: type[models.Model], view: View, tracker: Tracker) -> tuple[str, list[Any]]:
    position, deleted = field_with_role(model, "position"), field_with_role(model, "deleted")
    assert position is not None
    visible = f"AND NOT held.{quote(str(deleted.column))}" if deleted else ""
    scopes, in_audience, label = "VALUES (NULL, NULL)", "", label_of(model)
    members = [
        *((value, audience) for audience, value in view.stored.items()),
        *((None, name) for name in view.granted),
    ]
    if view.values is not None:
        # A cast to varchar(n) would cut a longer value short, and so turn it into another scope.
        field = value_field(view.field) if view.field else models.CharField()
        kind = "text" if isinstance(field, models.CharField) else field.cast_db_type(tracker.connection)
        value = f"CAST(%s AS {kind})" if tracker.connection.vendor == "postgresql" else "%s"
        rows = ", ".join([f"({value}, %s)"] * len(members))
        scopes = f"VALUES {rows}" if rows else NO_SCOPES.format(null=value % "NULL")
        in_audience = "AND audience = scopes.audience"
        visible += f" AND held.{quote(str(view.field.column))} = marks.value" if view.field else " AND FALSE"
    sql = HEAD.format(
        scopes=scopes,
        in_audience=in_audience,
        granted=GRANTED if view.granted else "0",
        visible=visible,
        table=quote(model._meta.db_table),
        position=quote(str(position.column)),
    )
    labels = [label] * (3 if view.granted else 2)
    return sql, [*(item for member in members for item in member), *labels, view.reader or "", label]


def _remember(label: str, view: View, tracker: Tracker) -> None:
    """Note the reader's audience. A change takes a stamp, which every cursor they hold is behind."""
    readers = Reader.objects.using(view.using)
    with tracker.writing():
        reader, _ = readers.get_or_create(
            model=label, key=view.reader, defaults={"audience": view.fingerprint, "position": 0}
        )
        if reader.audience != view.fingerprint:
            position = clocks.advance(tracker, label)
            readers.filter(pk=reader.pk).update(audience=view.fingerprint, position=position)


def _restart_clock(model: type[models.Model], tracker: Tracker) -> None:
    """Replace a clock that a flush took. Without triggers there is no feed to read."""
    layout = layout_of(model, tracker.connection)
    if layout is None or tracker.health(layout) is Health.MISSING:
        raise ImproperlyConfigured(
            f"Changes to {model._meta.label} are not tracked in database {tracker.connection.alias!r}. "
            "Run `manage.py makemigrations` and `manage.py migrate`."
        )
    clocks.start(tracker, layout.label, refuse_earlier=True)
