"""The columns that the mixins add. Migrations name these classes, so their paths are fixed.

``sync_role`` is how the triggers find a column, on live and historical models alike.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any
from uuid import UUID

from django.apps import apps
from django.db import models
from django.db.models.query_utils import DeferredAttribute

from django_fieldspace.access import Rule
from django_fieldspace.declarations import AnyField, field_with_role
from django_fieldspace.models.stamps import LISTED_NAME, StampAttribute, mark_unread

if TYPE_CHECKING:
    BigIntegerField = models.BigIntegerField[int, int]
    BooleanField = models.BooleanField[bool, bool]
    UUIDField = models.UUIDField[UUID | None, UUID | None]
else:
    BigIntegerField = models.BigIntegerField
    BooleanField = models.BooleanField
    UUIDField = models.UUIDField

#: Where an instance keeps ``deleted`` as it was loaded or last saved.
STORED_DELETED = "_stored_deleted"


class RoleField:
    """A mixin's column. On a model without the mixin, such as a history table, it is plain."""

    sync_role: str
    plain_class: type[AnyField]

    def contribute_to_class(
        self: Any, cls: type[models.Model], name: str, private_only: bool = False
    ) -> None:
        if not self._is_copied_to(cls):
            super().contribute_to_class(cls, name, private_only)  # type: ignore[misc]
            return
        _, _, args, kwargs = self.plain_class.deconstruct(self)
        plain = self.plain_class(*args, **kwargs)
        plain.creation_counter = self.creation_counter
        plain.contribute_to_class(cls, name, private_only)

    def _is_copied_to(self, model: type[models.Model]) -> bool:
        # The models of a migration have no mixins, and a registry of their own.
        if model._meta.abstract or model._meta.apps is not apps:
            return False
        bases = [base for base in model.__mro__[1:] if hasattr(base, "_meta")]
        return not any(field_with_role(base, self.sync_role) for base in bases)


class StampField(RoleField, BigIntegerField):
    """The public stamp. The triggers overwrite whatever is written to it."""

    sync_role = "stamp"
    plain_class = models.BigIntegerField
    descriptor_class = StampAttribute
    db_returning = False  # RETURNING gives the value from before the triggers stamp it.

    def set_attributes_from_name(self, name: str) -> None:
        if name == LISTED_NAME:
            self.name = LISTED_NAME
        super().set_attributes_from_name(name)

    def pre_save(self, model_instance: models.Model, add: bool) -> int:
        return 0


class PositionField(RoleField, BigIntegerField):
    """The row's place in the feed. It carries the model's declarations into migrations."""

    sync_role = "position"
    plain_class = models.BigIntegerField
    db_returning = False
    non_db_attrs = (
        *models.BigIntegerField.non_db_attrs,
        *("scope", "stamping", "depends_on", "key", "readers", "writers"),
    )

    def __init__(
        self,
        *args: Any,
        scope: str | None = None,
        stamping: str = "commit",
        depends_on: Sequence[str] = (),
        key: str | None = None,
        **kwargs: Any,
    ) -> None:
        self.scope = scope
        self.stamping = stamping
        self.depends_on = depends_on
        self.key = key
        self.readers: Sequence[str | Rule] = kwargs.pop("readers", ())
        self.writers: Sequence[str | Rule] = kwargs.pop("writers", ())
        super().__init__(*args, **kwargs)

    def contribute_to_class(
        self, cls: type[models.Model], name: str, private_only: bool = False
    ) -> None:
        self.scope = getattr(cls, "sync_scope", self.scope)
        self.stamping = getattr(cls, "sync_stamping", self.stamping)
        self.depends_on = getattr(cls, "sync_depends_on", self.depends_on)
        self.key = getattr(cls, "sync_key", self.key)
        self.readers = getattr(cls, "sync_readers", self.readers)
        self.writers = getattr(cls, "sync_writers", self.writers)
        super().contribute_to_class(cls, name, private_only)

    def deconstruct(self) -> tuple[str, str, Sequence[Any], dict[str, Any]]:
        name, path, args, kwargs = super().deconstruct()
        if self.scope is not None:
            kwargs["scope"] = self.scope
        if self.stamping != "commit":
            kwargs["stamping"] = self.stamping
        if self.depends_on:
            kwargs["depends_on"] = self.depends_on
        if self.key is not None:
            kwargs["key"] = self.key
        if self.readers:
            kwargs["readers"] = self.readers
        if self.writers:
            kwargs["writers"] = self.writers
        return name, path, args, kwargs

    def pre_save(self, model_instance: models.Model, add: bool) -> int:
        if add:  # bulk_create() sends no signal.
            mark_unread(model_instance)
        return 0


def remember_deleted(instance: models.Model) -> None:
    instance.__dict__[STORED_DELETED] = instance.__dict__.get("deleted")


def _leaves_deletion_alone(instance: models.Model) -> bool:
    """Whether a save keeps what the row has, as it may have been deleted or restored meanwhile."""
    values = instance.__dict__
    if instance._state.adding or STORED_DELETED not in values:
        return False
    return bool(values.get("deleted") == values[STORED_DELETED])


class DeletedField(RoleField, BooleanField):
    """True while the row is soft-deleted."""

    sync_role = "deleted"
    plain_class = models.BooleanField

    def pre_save(self, model_instance: models.Model, add: bool) -> Any:
        if add:
            remember_deleted(model_instance)
        elif _leaves_deletion_alone(model_instance):
            return models.F(self.attname)
        return super().pre_save(model_instance, add)


class DeletionAttribute(DeferredAttribute):
    def __set__(self, instance: models.Model, value: Any) -> None:
        if value == "":  # How a null comes back from a spreadsheet.
            value = None
        instance.__dict__[self.field.attname] = value


class DeletionField(UUIDField):
    """Shared by the rows that one ``delete()`` took. To migrations it is a plain ``UUIDField``."""

    descriptor_class = DeletionAttribute

    def deconstruct(self) -> tuple[str, str, Sequence[Any], dict[str, Any]]:
        name, _, args, kwargs = super().deconstruct()
        return name, "django.db.models.UUIDField", args, kwargs

    def clone(self) -> Any:
        _, _, args, kwargs = self.deconstruct()
        return models.UUIDField(*args, **kwargs)

    def pre_save(self, model_instance: models.Model, add: bool) -> Any:
        if not add and _leaves_deletion_alone(model_instance):
            return models.F(self.attname)
        return super().pre_save(model_instance, add)
