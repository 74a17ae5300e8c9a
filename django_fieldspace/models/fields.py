"""The columns that the mixins add. Migrations name these classes, so their paths are fixed.

``sync_role`` is how the triggers find a column, on live and historical models alike.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any

from django.db import models
from django.db.models.query_utils import DeferredAttribute

from django_fieldspace.tracking.transactions import stamp_now

if TYPE_CHECKING:
    BigIntegerField = models.BigIntegerField[int, int]
    BooleanField = models.BooleanField[bool, bool]
else:
    BigIntegerField, BooleanField = models.BigIntegerField, models.BooleanField

#: On an instance, a negative position means that the database has, or will have, a newer stamp.
UNREAD = -1


_in_passing: ContextVar[bool] = ContextVar("in_passing", default=False)


@contextmanager
def in_passing() -> Iterator[None]:
    """For Django's own loops over every field, which must not take a clock just by reading the stamp."""
    token = _in_passing.set(True)
    try:
        yield
    finally:
        _in_passing.reset(token)


def read_stamp(instance: models.Model) -> None:
    """Fetch the stamp that the instance's last write got, stamping it now if it is still pending."""
    using = str(instance._state.db)
    stamp_now(using)
    rows = type(instance)._base_manager.using(using).filter(pk=instance.pk).order_by()
    found = list(rows.values_list("last_modified", "sync_position")) if instance.pk is not None else []
    stamp, position = found[0] if found else (instance.__dict__.get("last_modified", 0), 0)
    instance.__dict__.update(last_modified=stamp, sync_position=position)


def is_unread(instance: models.Model) -> bool:
    return not instance._state.adding and instance.__dict__.get("sync_position", 0) < 0


class StampAttribute(DeferredAttribute):
    def __get__(self, instance: models.Model | None, cls: type[models.Model] | None = None) -> Any:
        value = super().__get__(instance, cls)
        if instance is None or not is_unread(instance) or _in_passing.get():
            return value
        read_stamp(instance)
        return instance.__dict__[self.field.attname]

    def __set__(self, instance: models.Model, value: Any) -> None:
        instance.__dict__[self.field.attname] = value


class StampField(BigIntegerField):
    """The public stamp. The triggers overwrite whatever is written to it."""

    sync_role = "stamp"
    descriptor_class = StampAttribute
    db_returning = False  # RETURNING gives the value from before the triggers stamp it.

    def pre_save(self, model_instance: models.Model, add: bool) -> int:
        return 0


class PositionField(BigIntegerField):
    """The row's place in the feed. It carries the name of the scope field into migrations."""

    sync_role = "position"
    db_returning = False
    non_db_attrs = (*models.BigIntegerField.non_db_attrs, "scope")

    def __init__(self, *args: Any, scope: str | None = None, **kwargs: Any) -> None:
        self.scope = scope
        super().__init__(*args, **kwargs)

    def contribute_to_class(self, cls: type[models.Model], name: str, private_only: bool = False) -> None:
        self.scope = getattr(cls, "sync_scope", self.scope)
        super().contribute_to_class(cls, name, private_only)

    def deconstruct(self) -> tuple[str, str, Sequence[Any], dict[str, Any]]:
        name, path, args, kwargs = super().deconstruct()
        if self.scope is not None:
            kwargs["scope"] = self.scope
        return name, path, args, kwargs

    def pre_save(self, model_instance: models.Model, add: bool) -> int:
        if add:  # bulk_create() sends no signal.
            model_instance.__dict__[self.attname] = UNREAD
        return 0


class DeletedField(BooleanField):
    """True while the row is soft-deleted."""

    sync_role = "deleted"
