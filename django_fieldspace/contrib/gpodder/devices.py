"""The cursors that the server keeps for devices."""

from __future__ import annotations

from typing import Any

from django.db import models

from django_fieldspace.contrib.gpodder.models import Device, database
from django_fieldspace.contrib.gpodder.prepared import Prepared


def _devices() -> models.QuerySet[Device]:
    return Device.objects.using(database())


def find(user: Any, name: str) -> Device | None:
    return _devices().filter(user=user, name=name).first()


def find_or_create(user: Any, name: str) -> Device:
    return _devices().get_or_create(user=user, name=name)[0]


def move(device: Device, cursor: int) -> bool:
    """False if another request has moved the cursor since ``device`` was read."""
    return cursor == device.cursor or bool(_devices().filter(pk=device.pk, cursor=device.cursor).update(cursor=cursor))


def note_delivery(prepared: Prepared) -> None:
    """An old link moves no cursor back, nor one that has been reset past events that the link lacks."""
    if prepared.device is not None:
        inside = _devices().filter(pk=prepared.device, cursor__gte=prepared.since, cursor__lt=prepared.until)
        inside.update(cursor=prepared.until)
