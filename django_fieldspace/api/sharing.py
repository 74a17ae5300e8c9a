"""The ``permissions`` that go beside a shareable record's ``data``."""

from __future__ import annotations

from typing import Any

from django.core.exceptions import ValidationError
from django.db import models

from django_fieldspace.api.http.errors import invalid
from django_fieldspace.api.http.messages import Permissions
from django_fieldspace.declarations import is_owner
from django_fieldspace.feed.audience import Visibility
from django_fieldspace.models.sharing import (
    PERMISSIONS,
    holders,
    permissions_are_unsaved,
    principal_of,
    tidy,
    validate_permissions,
)


def parse_permissions(given: Any) -> Permissions | None:
    """Validate the lists that were sent, or return None if none were. Null is an empty list."""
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
    """Shows and changes the permissions of rows, for one caller.

    A writer is shown under ``write``, and stored there only if they have no other way in. So their
    access ends with their ownership, their team, their group or a rule.
    """

    def __init__(self, writable: Visibility, user: Any) -> None:
        self.writable = writable
        self.user = user

    def shown(self, row: Any) -> Permissions | None:
        """Return the lists, which are empty unless the caller may write. None if not shareable."""
        if not self.writable.shareable:
            return None
        if not self.writable.writes(row):
            return {}
        writers = holders(row, "write") | self._owner(row) | self._caller()
        return tidy({"read": holders(row, "read"), "write": writers})

    def require_shareable(self, sent: Permissions | None) -> None:
        if sent is not None and not self.writable.shareable:
            raise invalid("permissions", "The records of this collection cannot be shared.")

    def changes(self, row: Any, sent: Permissions | None) -> bool:
        """Whether replacing the lists in ``sent`` would change the row's permissions."""
        return sent is not None and self._wanted(row, sent) != self._wanted(row, None)

    def additions(self, row: Any, sent: Permissions | None) -> list[str]:
        """Return the principals that gain a permission, other than the caller and the owner."""
        implied = self._caller() | (self._owner(row) if row else set())
        gaining: set[str] = set()
        for name, listed in (sent or {}).items():
            gaining |= set(listed) - (holders(row, name) if row else set())
        return sorted(gaining - implied)

    def assign(self, row: Any, sent: Permissions | None) -> None:
        """Set the lists that were sent on the instance. The caller stays a writer."""
        if self.writable.shareable:
            row.sync_permissions = self._wanted(row, sent)

    def assign_to_new(self, row: Any, sent: Permissions | None) -> None:
        """Add the lists that were sent to the grants that ``perform_create()`` made."""
        if self.writable.shareable:
            added = sent or {}
            both = {name: [*holders(row, name), *added.get(name, ())] for name in PERMISSIONS}
            self.assign(row, both)

    def save(self, row: Any) -> None:
        """Write what was assigned, unless the serializer's save did."""
        if self.writable.shareable and permissions_are_unsaved(row):
            row.save(update_fields=["sync_permissions"])

    def _wanted(self, row: Any, sent: Permissions | None) -> Permissions:
        lists = {name: holders(row, name) for name in PERMISSIONS}
        only_shown = self._caller() - lists["write"]
        for name, listed in (sent or {}).items():
            lists[name] = set(listed)
        writers = lists["write"] - only_shown
        stays_writer = self.writable.in_scope(row) or self.writable.principals & writers
        if not stays_writer and "write" not in self.writable.given_by_rules(row):
            writers |= self._caller()
        lists["write"] = writers - self._owner(row)
        return tidy(lists)

    def _caller(self) -> set[str]:
        return {principal_of(self.user)} if isinstance(self.user, models.Model) else set()

    def _owner(self, row: Any) -> set[str]:
        field: Any = self.writable.field
        value = getattr(row, field.attname) if is_owner(field) else None
        if value is None:
            return set()
        if field.target_field.primary_key:
            return {f"user:{value}"}
        return {principal_of(getattr(row, field.name))}
