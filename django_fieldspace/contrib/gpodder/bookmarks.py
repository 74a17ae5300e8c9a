"""How far each app has read, which decides the timestamp that its upload is given.

Apps download, upload, and take the upload's timestamp as their next ``since``. So it must not pass
a change that somebody else made in between.
"""

from __future__ import annotations

from typing import Any

from django.db import models

from django_fieldspace.contrib.gpodder.conf import gpodder_settings
from django_fieldspace.contrib.gpodder.models import Bookmark, database
from django_fieldspace.contrib.gpodder.turns import Step, turn_of
from django_fieldspace.digests import digest


def position_after(step: Step, seen: int | None) -> int:
    """Where an app stands after its upload, if it knew every change up to ``seen`` before."""
    if seen is None or seen == step.before:
        return step.after
    if seen > step.before:  # The database has lost what it saw.
        return 0
    return seen


def key_for(*names: str) -> str:
    return digest("\0".join(names), 32)


def find(user: Any, key: str) -> Bookmark | None:
    return _bookmarks(user).filter(key=key).first()


def move(user: Any, key: str, position: int, began: int | None = None) -> None:
    """Beyond one for each feed of each device, the bookmarks that moved longest ago are removed."""
    held = find(user, key)
    if held is not None and (held.position, held.began) == (position, began):
        return
    limit = 2 * gpodder_settings().MAX_DEVICES_PER_USER
    with turn_of(user):
        _bookmarks(user).filter(key=key).delete()
        _bookmarks(user).create(user=user, key=key, position=position, began=began)
        newest_first = _bookmarks(user).order_by("-pk").values_list("pk", flat=True)
        for surplus in newest_first[limit : limit + 1]:
            _bookmarks(user).filter(pk__lte=surplus).delete()


def _bookmarks(user: Any) -> models.QuerySet[Bookmark]:
    return Bookmark.objects.using(database()).filter(user=user)
