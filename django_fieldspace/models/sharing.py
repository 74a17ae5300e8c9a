"""Per-record sharing. A row's own column is the truth, and the triggers index it as grants."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, Self, cast

from asgiref.sync import sync_to_async
from django.conf import settings
from django.core.exceptions import ValidationError
from django.db import models, router

from django_fieldspace.backends.transactions import join_queue, writing
from django_fieldspace.conf import get_settings
from django_fieldspace.declarations import label_of
from django_fieldspace.models.fields import RoleField
from django_fieldspace.models.managers import alters_data
from django_fieldspace.models.stamps import read_if_final

PERMISSIONS = ("read", "write")
LONGEST_PRINCIPAL = 255
#: Where an instance keeps its permissions as they were loaded or last saved.
STORED = "_stored_permissions"

if TYPE_CHECKING:
    JSONField = models.JSONField[Any, Any]
else:
    JSONField = models.JSONField


def principal_of(subject: Any) -> str:
    """Return a user's or group's principal. It holds the key, as names can change hands."""
    if isinstance(subject, str):
        return subject
    kind = None
    if isinstance(subject, models.Model):
        kinds = {settings.AUTH_USER_MODEL.lower(): "user", "auth.group": "group"}
        kind = kinds.get(label_of(subject._meta.model))
    if kind is None or subject.pk is None:
        raise TypeError(f"{subject!r} is not a saved user or group, nor a principal as text.")
    return f"{kind}:{subject.pk}"


def validate_permissions(permissions: Any) -> None:
    if not isinstance(permissions, dict):
        raise ValidationError('This is not an object such as {"read": ["user:1"], "write": []}.')
    limit = get_settings().MAX_LIST_VALUES
    for name, principals in permissions.items():
        if name not in PERMISSIONS:
            raise ValidationError(f"{name[:80]!r} is not a permission. Those are read and write.")
        if not isinstance(principals, list) or not all(map(_is_principal, principals)):
            raise ValidationError(
                f"{name} is not a list of principals, each of 1 to {LONGEST_PRINCIPAL} characters."
            )
        if len(principals) > limit:
            raise ValidationError(
                f"{name} has more principals than the limit of {limit} (MAX_LIST_VALUES)."
            )


def _is_principal(item: object) -> bool:
    return isinstance(item, str) and 0 < len(item) <= LONGEST_PRINCIPAL


def tidy(permissions: Mapping[str, Iterable[str]]) -> dict[str, list[str]]:
    """Return the permissions sorted, without repeats or empty lists, so that they compare."""
    tidied = {}
    for name in PERMISSIONS:
        principals = set(permissions.get(name) or ())
        if principals:
            tidied[name] = sorted(principals)
    return tidied


def holders(row: Any, *names: str) -> set[str]:
    """Read as the triggers read it, so that a malformed value from raw SQL grants the same here."""
    stored = row.sync_permissions
    if not isinstance(stored, dict):
        return set()
    principals: set[str] = set()
    for name in names:
        listed = stored.get(name)
        if isinstance(listed, list):
            principals.update(item for item in listed if isinstance(item, str))
    return principals


def permissions_are_unsaved(row: ShareableMixin) -> bool:
    """Whether the row's permissions differ from those that it was loaded or last saved with."""
    return bool(row.sync_permissions != row.__dict__.get(STORED))


def _remember_permissions(row: ShareableMixin) -> None:
    if "sync_permissions" in row.__dict__:
        row.__dict__[STORED] = copy.deepcopy(row.sync_permissions or {})


class PermissionsField(RoleField, JSONField):
    sync_role = "permissions"
    plain_class = models.JSONField
    default_validators = [validate_permissions]

    def pre_save(self, model_instance: models.Model, add: bool) -> Any:
        """Write the column only if this instance changed it, or a stale copy undoes revocations."""
        value = super().pre_save(model_instance, add)
        if add:  # bulk_create() does not call save_base().
            _remember_permissions(cast("ShareableMixin", model_instance))
        elif not model_instance._state.adding and value == model_instance.__dict__.get(STORED):
            return models.F(self.attname)
        return value


class ShareableMixin(models.Model):
    """Lets single records be shared beyond their scope.

    Combine it with ``SyncModel`` or ``LastModifiedMixin``.
    """

    sync_permissions = PermissionsField(
        default=dict, db_default=models.Value({}, models.JSONField()), blank=True, editable=False
    )

    class Meta:
        abstract = True

    @classmethod
    def from_db(cls, *args: Any, **kwargs: Any) -> Self:
        instance = super().from_db(*args, **kwargs)
        _remember_permissions(instance)
        return instance

    def refresh_from_db(
        self,
        using: str | None = None,
        fields: Iterable[str] | None = None,
        from_queryset: models.QuerySet[Self] | None = None,
    ) -> None:
        if fields is not None:
            fields = list(fields)
        super().refresh_from_db(using, fields, from_queryset)
        if fields is None or "sync_permissions" in fields:
            _remember_permissions(self)

    @alters_data
    def save_base(self, *args: Any, **kwargs: Any) -> None:
        super().save_base(*args, **kwargs)
        update_fields = kwargs.get("update_fields")
        if not update_fields or "sync_permissions" in update_fields:
            _remember_permissions(self)

    @alters_data
    def grant(self, permission: str, *subjects: Any) -> None:
        """Give ``"read"`` or ``"write"`` to users, groups or principals. Writers can also read."""
        self._edit_permissions(permission, added=set(map(principal_of, subjects)), removed=set())

    @alters_data
    def revoke(self, permission: str, *subjects: Any) -> None:
        """Take one permission away. Someone who has the other keeps it."""
        self._edit_permissions(permission, added=set(), removed=set(map(principal_of, subjects)))

    @alters_data
    async def agrant(self, permission: str, *subjects: Any) -> None:
        await sync_to_async(self.grant)(permission, *subjects)

    @alters_data
    async def arevoke(self, permission: str, *subjects: Any) -> None:
        await sync_to_async(self.revoke)(permission, *subjects)

    def _edit_permissions(self, permission: str, added: set[str], removed: set[str]) -> None:
        validate_permissions({permission: list(added)})
        using = router.db_for_write(type(self), instance=self)
        with writing(using):
            rows = type(self)._base_manager.using(using)
            join_queue(rows)
            stored = rows.select_for_update(no_key=True).get(pk=self.pk)
            before = {name: holders(stored, name) for name in PERMISSIONS}
            edited = (before[permission] | added) - removed
            self.sync_permissions = tidy(before | {permission: edited})
            self.__dict__[STORED] = stored.sync_permissions
            if self.sync_permissions != tidy(before):
                self.save(using=using, update_fields=["sync_permissions"])
        read_if_final(self)
