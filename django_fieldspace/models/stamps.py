"""Keeps an instance's ``last_modified`` right, without locking for code that only copies it.

Inside a PostgreSQL transaction a stamp is pending, and making it final takes the model's clock.
Code that asks for ``obj.last_modified`` wants that. Code that loops over ``_meta.fields``, as
history packages and serializers do, does not know that the field exists, and gets an estimate.
"""

from __future__ import annotations

import time
import weakref
from collections.abc import Iterable
from typing import Any

from django.db import connections, models, transaction
from django.db.models.query_utils import DeferredAttribute

from django_fieldspace.backends.transactions import stamp_now, stamps_are_pending
from django_fieldspace.declarations import is_synced
from django_fieldspace.models import deletion

#: On an instance, a negative position means that the database has, or will have, a newer stamp.
UNREAD = -1

#: The stamp field's ``name`` and ``attname``. It equals the literal but is another object, so a
#: read with this very string took the name from the field, and is a copy.
LISTED_NAME = "_".join(["last", "modified"])


class StampAttribute(DeferredAttribute):
    def __get__(self, instance: models.Model | None, cls: type[models.Model] | None = None) -> Any:
        value = super().__get__(instance, cls)
        if instance is None or not is_unread(instance):
            return value
        can_tell_copies = getattr(type(instance), "__getattr__", None) is missing_attribute
        if can_tell_copies and stamps_are_pending(str(instance._state.db)):
            # A descriptor is not told the name that was used. This hands over to one that is.
            raise AttributeError(LISTED_NAME)
        read_stamp(instance)
        return instance.__dict__[self.field.attname]

    def __set__(self, instance: models.Model, value: Any) -> None:
        instance.__dict__[self.field.attname] = value


def missing_attribute(instance: models.Model, name: str) -> Any:
    """Answer for a pending stamp, as the ``__getattr__`` of synced models."""
    if name == LISTED_NAME and is_unread(instance):
        if name is not LISTED_NAME:
            read_stamp(instance)
        return instance.__dict__[name]
    for base in type(instance).__mro__:
        if vars(base).get("__getattr__") is missing_attribute:
            inherited = getattr(super(base, instance), "__getattr__", None)
            if inherited:
                return inherited(name)
    # Python has dropped the first error, which may have been a RelatedObjectDoesNotExist.
    return object.__getattribute__(instance, name)


def is_unread(instance: models.Model) -> bool:
    return instance.__dict__.get("sync_position", 0) < 0 and not instance._state.adding


def mark_read(instance: models.Model) -> None:
    """Spare the commit from fetching the instance's stamp, for a caller that has it already.

    ``last_modified`` stays as it is on the instance.
    """
    if is_unread(instance):
        instance.__dict__["sync_position"] = 0


def mark_unread(instance: models.Model) -> None:
    """Note that the row is written, and estimate its stamp for those who copy it meanwhile."""
    previous = instance.__dict__.get("last_modified")
    estimate = time.time_ns() // 1_000_000
    if isinstance(previous, int):
        estimate = max(estimate, previous)
    instance.__dict__.update(last_modified=estimate, sync_position=UNREAD)


def read_stamp(instance: models.Model) -> None:
    """Fetch the stamp that the instance's last write got, stamping it now if it is pending."""
    using = str(instance._state.db)
    stamp_now(using)
    stamp = instance.__dict__.get("last_modified", 0)
    position = 0
    if instance.pk is not None:
        rows = type(instance)._base_manager.using(using).filter(pk=instance.pk).order_by()
        found = list(rows.values_list("last_modified", "sync_position"))
        if found:
            stamp, position = found[0]
    instance.__dict__.update(last_modified=stamp, sync_position=position)


def read_if_final(instance: models.Model) -> None:
    """Call after a write's own ``atomic()``. Under ``TestCase`` no commit fetches the stamp."""
    if is_unread(instance) and not stamps_are_pending(str(instance._state.db)):
        read_stamp(instance)


def read_stamps(model: type[models.Model], instances: Iterable[models.Model], using: str) -> None:
    """Fetch the stamps of a bulk write ahead of async code, which cannot query as it reads."""
    if not is_synced(model) or stamps_are_pending(using):
        return
    stamp_now(using)
    key_field = model._meta.pk
    unread = [(key_field.to_python(row.pk), row) for row in instances if is_unread(row)]
    keys = {key for key, _ in unread if key is not None}
    found = {}
    for rows in deletion.by_keys(model, keys, using):
        for key, stamp, position in rows.values_list("pk", "last_modified", "sync_position"):
            found[key] = (stamp, position)
    for key, instance in unread:
        stamp, position = found.get(key, (0, 0))  # An ignored conflict leaves no row.
        instance.__dict__.update(last_modified=stamp, sync_position=position)


def after_write(instance: models.Model, using: str, **kwargs: Any) -> None:
    """Fetch the stamp. Inside a PostgreSQL transaction, do so when it is read, or at commit."""
    if not is_synced(type(instance)):
        return
    mark_unread(instance)
    if not stamps_are_pending(using):
        read_stamp(instance)
    elif connections[using].in_atomic_block:
        reference = weakref.ref(instance)

        def read_if_wanted() -> None:
            alive = reference()
            if alive is not None and is_unread(alive):
                read_stamp(alive)

        transaction.on_commit(read_if_wanted, using, robust=True)
