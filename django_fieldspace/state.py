"""Named sections of JSON state, for the provider or one user. Changes reach clients by the feed.

A user's own section takes the place of the provider's. Invalid names and values raise
``ValidationError``.
"""

from __future__ import annotations

import json
from collections.abc import Callable
from typing import Any

from asgiref.sync import sync_to_async
from django.core.exceptions import ValidationError
from django.core.serializers.json import DjangoJSONEncoder
from django.db import router

from django_fieldspace.backends.transactions import tracker_for
from django_fieldspace.declarations import label_of
from django_fieldspace.models import documents
from django_fieldspace.models.state import StateSection, validate_name

__all__ = ["adelete", "aget", "areplace", "aupdate", "delete", "get", "replace", "update"]

Value = dict[str, Any]


def get(section: str | None = None, user: Any = None) -> Value | None:
    """Return a section as this user sees it, or None. With no name, return all of them by name."""
    rows = visible_sections(owner_of(user), section)
    sections = {name: row.value for name, row in rows.items()}
    return sections if section is None else sections.get(section)


def update(section: str, patch: Value, user: Any = None) -> Value:
    """Merge a JSON Merge Patch into the section, creating it if need be. Return its new value."""
    plain = _as_json(patch)
    return _write(section, user, lambda value: documents.merged(value, plain))


def replace(section: str, value: Value, user: Any = None) -> Value:
    """Set the section's whole value, creating it if need be. Return its new value."""
    plain = _as_json(value)
    return _write(section, user, lambda _: plain)


def delete(section: str, user: Any = None) -> bool:
    """Delete a section, and return whether it existed. A user then sees the provider's."""
    key = StateSection.key(owner_of(user), section)
    count, _ = StateSection.objects.filter(pk=key).delete()
    return count > 0


aget = sync_to_async(get)
aupdate = sync_to_async(update)
areplace = sync_to_async(replace)
adelete = sync_to_async(delete)


def owner_of(user: Any) -> str:
    if user is None:
        return ""
    if getattr(user, "pk", None) is None:
        raise TypeError(f"user must be a saved user, or None for the provider, not {user!r}.")
    return str(user.pk)


def visible_sections(owner: str, name: str | None = None) -> dict[str, StateSection]:
    using = router.db_for_write(StateSection)
    rows = StateSection.objects.using(using).filter(owner__in={"", owner})
    if name is not None:
        rows = rows.filter(name=name)
    return {row.name: row for row in rows.order_by("name", "owner")}


def forget_user(instance: Any, **kwargs: Any) -> None:
    """Remove a deleted user's sections. This receives ``post_delete``."""
    StateSection.all_objects.filter(owner=owner_of(instance)).hard_delete()


def _as_json(value: Any) -> Any:
    try:
        return documents.loads(json.dumps(value, cls=DjangoJSONEncoder))
    except (TypeError, ValueError) as error:
        raise ValidationError(f"The value cannot be stored as JSON: {error}") from error


def _write(name: str, user: Any, change: Callable[[Value], Value]) -> Value:
    validate_name(name)
    owner = owner_of(user)
    key = StateSection.key(owner, name)
    using = router.db_for_write(StateSection)
    tracker = tracker_for(using)
    with tracker.writing():
        tracker.lock_records(label_of(StateSection), [key])
        locking = StateSection.all_objects.using(using).select_for_update(no_key=True)
        stored = locking.filter(pk=key).first()
        row = stored or StateSection(owner=owner, name=name)
        value = change({} if row.deleted else row.value)
        if stored is None or row.deleted or not documents.same(value, row.value):
            row.value = value
            row.deleted = False
            row.sync_deletion = None
            row.clean()
            row.save(using=using)
    return value
