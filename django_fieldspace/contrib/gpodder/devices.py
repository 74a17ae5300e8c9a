"""A user's devices, and the cursors that the server keeps for them."""

from __future__ import annotations

from typing import Any

from django.db import models

from django_fieldspace.api.http.errors import Refusal
from django_fieldspace.contrib.gpodder.conf import gpodder_settings
from django_fieldspace.contrib.gpodder.models import Device, database
from django_fieldspace.contrib.gpodder.prepared import Prepared
from django_fieldspace.contrib.gpodder.turns import turn_of


def _devices() -> models.QuerySet[Device]:
    return Device.objects.using(database())


def find(user: Any, name: str) -> Device | None:
    return _devices().filter(user=user, name=name).first()


def find_or_create(user: Any, name: str) -> Device:
    device = find(user, name)
    if device is not None:
        return device
    with turn_of(user):
        register(user, {name})
        return _devices().get(user=user, name=name)


def register(user: Any, names: set[str]) -> None:
    """Create the devices that are new, or none of them. Call it in the user's turn."""
    if not names:
        return
    known = set(_devices().filter(user=user).values_list("name", flat=True))
    new = sorted(names - known)
    limit = gpodder_settings().MAX_DEVICES_PER_USER
    if new and len(known) + len(new) > limit:
        message = (
            f"You would have more devices than the limit of {limit} (MAX_DEVICES_PER_USER). "
            "Use a device ID that you have, or ask the server's administrator to remove old ones."
        )
        raise Refusal(400, message, limit=limit)
    created = [Device(user=user, name=name) for name in new]
    _devices().bulk_create(created, ignore_conflicts=True)


def all_of(user: Any) -> list[Device]:
    return list(_devices().filter(user=user).order_by("name"))


def describe(user: Any, name: str, description: dict[str, str]) -> None:
    """Set a device's caption or type, and create it if it is new."""
    with turn_of(user):
        register(user, {name})
        _devices().filter(user=user, name=name).update(**description)


def move(device: Device, cursor: int) -> bool:
    """False if another request has moved the cursor since ``device`` was read."""
    if cursor == device.cursor:
        return True
    unmoved = _devices().filter(pk=device.pk, cursor=device.cursor)
    return unmoved.update(cursor=cursor) > 0


def note_delivery(prepared: Prepared) -> None:
    """An old link moves no cursor back, nor one that was reset past events that the link lacks."""
    if prepared.device is not None:
        inside = _devices().filter(
            pk=prepared.device, cursor__gte=prepared.since, cursor__lt=prepared.until
        )
        inside.update(cursor=prepared.until)
