"""Per-record sharing. A row's own column is the truth, and the triggers index it as grants."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, Self

from asgiref.sync import sync_to_async
from django.conf import settings
from django.core.exceptions import ValidationError
from django.db import models, router

from django_fieldspace.conf import get_settings
from django_fieldspace.models.managers import alters_data
from django_fieldspace.tracking.layout import concrete
from django_fieldspace.tracking.transactions import writing

EVERYONE = "system.Everyone"
AUTHENTICATED = "system.Authenticated"
PERMISSIONS = ("read", "write")
LONGEST_PRINCIPAL = 255

if TYPE_CHECKING:
    JSONField = models.JSONField[Any, Any]
else:
    JSONField = models.JSONField


def principal_of(subject: Any) -> str:
    """The principal of a user or a group. Keys are used because names can be changed and reused."""
    if isinstance(subject, str):
        return subject
    label = concrete(subject._meta.model)._meta.label_lower if isinstance(subject, models.Model) else None
    kind = {settings.AUTH_USER_MODEL.lower(): "user", "auth.group": "group"}.get(label or "")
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
        if not isinstance(principals, list) or not all(
            isinstance(item, str) and 0 < len(item) <= LONGEST_PRINCIPAL for item in principals
        ):
            raise ValidationError(f"{name} is not a list of principals, each of 1 to {LONGEST_PRINCIPAL} characters.")
        if len(principals) > limit:
            raise ValidationError(f"{name} has more principals than the limit of {limit} (MAX_LIST_VALUES).")


def tidy(permissions: Mapping[str, Iterable[str]]) -> dict[str, list[str]]:
    """Sorted, without repeats or empty lists, so that equal permissions compare equal."""
    return {name: listed for name in PERMISSIONS if (listed := sorted(set(permissions.get(name) or ())))}


def holders(row: Any, *names: str) -> set[str]:
    """Read as the triggers read it, so that a malformed value from raw SQL grants the same here."""
    stored = row.sync_permissions if isinstance(row.sync_permissions, dict) else {}
    lists = (stored[name] for name in names if isinstance(stored.get(name), list))
    return {item for listed in lists for item in listed if isinstance(item, str)}


class PermissionsField(JSONField):
    sync_role = "permissions"
    default_validators = [validate_permissions]

    def pre_save(self, model_instance: models.Model, add: bool) -> Any:
        """Leave the column alone unless this instance changed it: a stale copy must not undo a revocation."""
        value = super().pre_save(model_instance, add)
        return (
            models.F(self.attname) if not add and value == model_instance.__dict__.get("_stored_permissions") else value
        )


class ShareableMixin(models.Model):
    """Lets single records be shared beyond their scope. Use it beside ``SyncModel`` or ``LastModifiedMixin``."""

    sync_permissions = PermissionsField(
        default=dict, db_default=models.Value({}, models.JSONField()), blank=True, editable=False
    )

    class Meta:
        abstract = True

    @classmethod
    def from_db(cls, *args: Any, **kwargs: Any) -> Self:
        instance = super().from_db(*args, **kwargs)
        instance._remember_permissions()
        return instance

    def refresh_from_db(
        self,
        using: str | None = None,
        fields: Iterable[str] | None = None,
        from_queryset: models.QuerySet[Self] | None = None,
    ) -> None:
        fields = None if fields is None else list(fields)
        super().refresh_from_db(using, fields, from_queryset)
        if fields is None or "sync_permissions" in fields:
            self._remember_permissions()

    @alters_data
    def save_base(self, *args: Any, **kwargs: Any) -> None:
        super().save_base(*args, **kwargs)
        if "sync_permissions" in (kwargs.get("update_fields") or ["sync_permissions"]):
            self._remember_permissions()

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
            stored = type(self)._base_manager.using(using).select_for_update(no_key=True).get(pk=self.pk)
            before = {name: holders(stored, name) for name in PERMISSIONS}
            self.sync_permissions = tidy(before | {permission: (before[permission] | added) - removed})
            self.__dict__["_stored_permissions"] = stored.sync_permissions
            if self.sync_permissions != tidy(before):
                self.save(using=using, update_fields=["sync_permissions"])

    def _remember_permissions(self) -> None:
        if "sync_permissions" in self.__dict__:
            stored = self.sync_permissions
            self.__dict__["_stored_permissions"] = copy.deepcopy(stored) if stored else {}
