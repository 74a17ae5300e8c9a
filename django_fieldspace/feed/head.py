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
        coalesce((SELECT max(position) FROM fieldspace_tombstone WHERE model = %s {in_audience}), 0) AS departed
    FROM scopes
),
latest AS (
    SELECT max(purged) AS purged, max(departed) AS departed, max((
        SELECT max(held.{position}) FROM {table} AS held
        WHERE held.{position} > CASE WHEN purged > departed THEN marks.purged ELSE marks.departed END {visible}
    )) AS written
    FROM marks
)
SELECT clock.origin, clock.floor, latest.purged, latest.departed, latest.written, reader.position, reader.audience
FROM fieldspace_clock AS clock CROSS JOIN latest
LEFT JOIN fieldspace_reader AS reader ON reader.model = clock.model AND reader.key = %s
WHERE clock.model = %s"""

NO_SCOPES = "SELECT {null}, CAST(NULL AS text) WHERE FALSE"


@dataclass(frozen=True)
class Head:
    #: The newest change that the audience can see.
    position: int
    #: The oldest cursor accepted, by each reason to refuse an older one.
    limits: dict[str, int]

    def require(self, cursor: int) -> None:
        for reason, oldest in self.limits.items():
            if 0 < cursor < oldest:
                raise ResyncRequired(reason)


def read_head(model: type[models.Model], view: View) -> Head:
    tracker, label = tracker_for(view.using), label_of(model)
    stamp_now(view.using)
    sql, params = _statement(model, view, tracker)
    for _ in range(5):
        rows = tracker.fetch(sql, [*params, label, label, view.reader or "", label])
        if not rows:
            _restart_clock(model, tracker)
        elif view.reader and rows[0][-1] != view.fingerprint:
            _remember(label, view, tracker)
        else:
            origin, floor, purged, departed, written, joined = (mark or 0 for mark in rows[0][:-1])
            limits = {"reset": floor, "access_changed": joined, "purged": purged}
            return Head(max(origin, departed, written, *limits.values()), limits)
    raise OperationalError(f"The scopes of one reader of {label} keep changing between requests.")


def _statement(model: type[models.Model], view: View, tracker: Tracker) -> tuple[str, list[Any]]:
    position, deleted = field_with_role(model, "position"), field_with_role(model, "deleted")
    assert position is not None
    visible = f"AND NOT held.{quote(str(deleted.column))}" if deleted else ""
    scopes, in_audience = "VALUES (NULL, NULL)", ""
    if view.field is not None and view.values is not None:
        # A cast to varchar(n) would cut a longer value short, and so turn it into another scope.
        field = value_field(view.field)
        kind = "text" if isinstance(field, models.CharField) else field.cast_db_type(tracker.connection)
        value = f"CAST(%s AS {kind})" if tracker.connection.vendor == "postgresql" else "%s"
        rows = ", ".join([f"({value}, %s)"] * len(view.stored))
        scopes = f"VALUES {rows}" if rows else NO_SCOPES.format(null=value % "NULL")
        in_audience = "AND audience = scopes.audience"
        visible += f" AND held.{quote(str(view.field.column))} = marks.value"
    sql = HEAD.format(
        scopes=scopes,
        in_audience=in_audience,
        visible=visible,
        table=quote(model._meta.db_table),
        position=quote(str(position.column)),
    )
    return sql, [item for audience, value in view.stored.items() for item in (value, audience)]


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
