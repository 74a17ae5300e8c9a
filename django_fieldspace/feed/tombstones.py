"""Queries on the tombstone table."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from django.db import models
from django.db.models.functions import Cast

from django_fieldspace.backends import comparison_of, features_for
from django_fieldspace.backends.layout import PRINCIPAL_AUDIENCE
from django_fieldspace.declarations import id_field, is_soft, label_of, value_field
from django_fieldspace.feed.audience import Visibility
from django_fieldspace.feed.keys import RecordKey, compared_as, holding_outer_id
from django_fieldspace.models.tables import Tombstone


def stored_tombstones(model: type[models.Model], using: str) -> models.QuerySet[Tombstone]:
    return Tombstone.objects.using(using).filter(model=label_of(model))


def tombstones_of(
    model: type[models.Model], keys: Iterable[Any], using: str
) -> models.QuerySet[Any]:
    """Return these records' tombstones.

    They are found by index, with each key written as text by the database, as the triggers write
    it.
    """
    field = value_field(id_field(model))
    typed: list[models.Expression] = [models.Value(key, field) for key in keys]
    comparison = comparison_of(id_field(model), using)
    if comparison:  # Padding is lost on the way to text.
        typed = [compared_as(replace(comparison, collation=None), value) for value in typed]
    elif features_for(using).needs_typed_parameters and not isinstance(field, models.CharField):
        typed = [Cast(value, field) for value in typed]
    record_ids = [Cast(value, models.TextField()) for value in typed]
    return (
        stored_tombstones(model, using)
        .filter(record_id__in=record_ids)
        .annotate(key=RecordKey(model))
    )


def live_rows(model: type[models.Model], using: str) -> models.QuerySet[Any]:
    rows = model._base_manager.using(using)
    return rows.filter(deleted=False) if is_soft(model) else rows.all()


def as_tombstones(rows: models.QuerySet[Any]) -> models.QuerySet[Any]:
    """Return live rows that a follower must drop, with ``key`` and the position ``at``.

    After ``values()``, those names can be taken although the model has fields of the same.
    """
    key = models.F(id_field(rows.model).attname)
    stamps: models.QuerySet[Any] = rows.values("last_modified")
    return stamps.annotate(key=key, at=models.F("sync_position"))  # type: ignore[no-any-return]


def visible_tombstones(
    model: type[models.Model], visibility: Visibility, among: models.Q | None = None
) -> models.QuerySet[Any]:
    """Return the last tombstone, with its ``key``, of each record that is out of the audience.

    ``among`` chooses other tombstones to look at than those of the audience's own members.
    """
    chosen = visibility.tombstones() if among is None else among
    own = stored_tombstones(model, visibility.using).filter(chosen)
    back = holding_outer_id(live_rows(model, visibility.using).filter(visibility.scoped()))
    tombstones = own.annotate(key=RecordKey(model)).filter(~models.Exists(back))
    same_record = models.Q(record_id=models.OuterRef("record_id"))
    if visibility.principals:
        still_granted = visibility.grants().filter(same_record)
        tombstones = tombstones.filter(~models.Exists(still_granted))
    has_one_audience = visibility.audiences is not None and len(visibility.audiences) == 1
    has_no_repeats = has_one_audience and visibility.comparison is None and among is None
    if has_no_repeats or not visibility.is_partitioned:
        return tombstones
    position = models.OuterRef("position")
    later = models.Q(position__gt=position)
    wins_tie = models.Q(position=position, pk__gt=models.OuterRef("pk"))
    newer = own.filter(later | wins_tie, same_record)
    return tombstones.filter(~models.Exists(newer))


def former_principals(model: type[models.Model], key: Any, using: str) -> set[str]:
    """Return the principals for whom a record has a tombstone that has not been purged."""
    audiences = tombstones_of(model, [key], using).values_list("audience", flat=True)
    return {
        audience.removeprefix(PRINCIPAL_AUDIENCE)
        for audience in audiences
        if audience.startswith(PRINCIPAL_AUDIENCE)
    }
