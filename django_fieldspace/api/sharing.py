"""The ``permissions`` that go beside a shareable record's ``data``."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from django.core.exceptions import ValidationError

from django_fieldspace.api.errors import Refusal, invalid
from django_fieldspace.models.sharing import PERMISSIONS, holders, principal_of, tidy, validate_permissions
from django_fieldspace.tracking.layout import is_owner

if TYPE_CHECKING:
    from django_fieldspace.api.resource import Resource

Permissions = dict[str, list[str]]


def parse_permissions(given: Any) -> Permissions | None:
    """None when there is nothing to change. A list that is null is an empty one."""
    if given in (None, {}):
        return None
    if isinstance(given, dict):
        given = {name: [] if listed is None else listed for name, listed in given.items()}
    try:
        validate_permissions(given)
    except ValidationError as error:
        raise invalid("permissions", error.messages[0]) from error
    return dict(given)


class Sharing:
    """A row's owner is shown as a writer and not stored as one, so that their access goes with ownership."""

    def __init__(self, view: Resource) -> None:
        self.view, self.audience = view, view.feed.view

    def shown(self, row: Any) -> Permissions | None:
        """Only writers see who has access. None if the model is not shareable."""
        if not self.audience.shareable:
            return None
        if not self.audience.writes(row):
            return {}
        return tidy({"read": holders(row, "read"), "write": holders(row, "write") | self._owner(row)})

    def require_write(self, row: Any) -> None:
        if not self.audience.writes(row):
            raise Refusal(403, "This record is shared with you for reading only.")

    def require_shareable(self, sent: Permissions | None) -> None:
        if sent is not None and not self.audience.shareable:
            raise invalid("permissions", "The records of this collection cannot be shared.")

    def changes(self, row: Any, sent: Permissions | None, *, replace: bool) -> bool:
        return sent is not None and self._wanted(row, sent, replace) != self._wanted(row, None, False)

    def assign(self, row: Any, sent: Permissions | None, *, replace: bool) -> None:
        """Set what was sent on the instance, with the caller among the writers."""
        if self.audience.shareable:
            row.sync_permissions = self._wanted(row, sent, replace)

    def assign_to_new(self, row: Any, sent: Permissions | None) -> None:
        """After ``perform_create()``, whose own grants are kept."""
        if self.audience.shareable:
            both = {name: [*holders(row, name), *(sent or {}).get(name, ())] for name in PERMISSIONS}
            self.assign(row, both, replace=True)

    def save(self, row: Any) -> None:
        """Write what was assigned, unless the serializer's save did."""
        if self.audience.shareable and row.sync_permissions != row.__dict__.get("_stored_permissions"):
            row.save(update_fields=["sync_permissions"])

    def _wanted(self, row: Any, sent: Permissions | None, replace: bool) -> Permissions:
        lists = {name: set() if sent and replace else holders(row, name) for name in PERMISSIONS}
        lists |= {name: set(listed) for name, listed in (sent or {}).items()}
        if getattr(user := self.view.request.user, "is_authenticated", False) and hasattr(user, "_meta"):
            lists["write"].add(principal_of(user))
        return tidy(lists | {"write": lists["write"] - self._owner(row)})

    def _owner(self, row: Any) -> set[str]:
        field: Any = self.audience.field
        if not is_owner(field) or (value := getattr(row, field.attname)) is None:
            return set()
        return {f"user:{value}" if field.target_field.primary_key else principal_of(getattr(row, field.name))}
