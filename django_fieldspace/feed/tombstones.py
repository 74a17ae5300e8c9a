"""Queries on the tombstone table."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from django.db import connections, models
from django.db.models.functions import Cast

from django_fieldspace.feed.audience import View
from django_fieldspace.feed.keys import RecordKey
from django_fieldspace.models.relations import is_soft
from django_fieldspace.models.tables import Tombstone
from django_fieldspace.tracking.layout import label_of, value_field


def stored_tombstones(model: type[models.Model], using: str) -> models.QuerySet[Tombstone]:
    return Tombstone.objects.using(using).filter(model=label_of(model))


def tombstones_of(model: type[models.Model], keys: Iterable[Any], using: str) -> models.QuerySet[Any]:
    """Found by index, with each key written as text by the database, as the triggers have it written."""
    field = value_field(model._meta.pk)
    typed: list[models.Expression] = [models.Value(key, field) for key in keys]
    if connections[using].vendor == "postgresql" and not isinstance(field, models.CharField):
        typed = [Cast(value, field) for value in typed]
    record_ids = [Cast(value, models.TextField()) for value in typed]
    return stored_tombstones(model, using).filter(record_id__in=record_ids).annotate(key=RecordKey(model))


def live_rows(model: type[models.Model], using: str) -> models.QuerySet[Any]:
    rows = model._base_manager.using(using)
    return rows.filter(deleted=False) if is_soft(model) else rows.all()


def visible_tombstones(model: type[models.Model], view: View) -> models.QuerySet[Any]:
    """The last tombstone of each record that has left the audience and not come back, with its ``key``."""
    own = stored_tombstones(model, view.using).filter(view.tombstones())
    back = live_rows(model, view.using).filter(view.scoped(), pk=models.OuterRef("key"))
    tombstones = own.annotate(key=RecordKey(model)).filter(~models.Exists(back))
    if view.principals:
        tombstones = tombstones.filter(~models.Exists(view.grants().filter(record_id=models.OuterRef("record_id"))))
    if (view.field is None and not view.shareable) or len(view.audiences or ()) == 1:
        return tombstones
    position = models.OuterRef("position")
    newer = models.Q(position__gt=position) | models.Q(position=position, pk__gt=models.OuterRef("pk"))
    return tombstones.filter(~models.Exists(own.filter(newer, record_id=models.OuterRef("record_id"))))
