"""Checks the principals that a write adds to a record's permissions."""

from __future__ import annotations

from typing import Any

from django_fieldspace.api.collection import Collection
from django_fieldspace.api.http.errors import Refusal, invalid
from django_fieldspace.api.http.replies import Permissions
from django_fieldspace.api.sharing import parse_permissions
from django_fieldspace.api.write.submission import Submission
from django_fieldspace.conf import get_settings
from django_fieldspace.feed.tombstones import former_principals
from django_fieldspace.models.sharing import PERMISSIONS, holders
from django_fieldspace.query.parameters import shorten


def unless_echoed(collection: Collection, sent: Submission, row: Any) -> Permissions | None:
    """The lists that were sent. None if they are those that the caller is shown."""
    shown = None if sent.permissions is None else collection.sharing.shown(row)
    if sent.permissions is None or shown is None:
        return sent.permissions
    for name, listed in sent.permissions.items():
        if set(listed) != set(shown.get(name, ())):
            return sent.permissions
    return None


def check_additions(collection: Collection, sent: Permissions | None, key: Any, row: Any) -> None:
    """``row`` is None for a new record, and ``key`` too if the server assigns it."""
    parse_permissions(sent)
    collection.sharing.require_shareable(sent)
    added = collection.sharing.additions(row, sent)
    for principal in added:
        if not collection.hooks.can_share_with(principal):
            problem = f"You may not share this with {shorten(principal)!r}."
            raise Refusal(403, problem, principal=shorten(principal))
    if added and key is not None:
        _check_number(collection, added, key, row)


def _check_number(collection: Collection, added: list[str], key: Any, row: Any) -> None:
    """Each principal that a record has ever had can leave a tombstone."""
    known = former_principals(collection.model, key, collection.feed.using)
    if row is not None:
        known |= holders(row, *PERMISSIONS)
    limit = get_settings().MAX_PRINCIPALS_PER_RECORD
    if not known.issuperset(added) and len(known.union(added)) > limit:
        problem = (
            f"With those it had before, this record would have been shared with more than {limit} "
            "principals (MAX_PRINCIPALS_PER_RECORD). Share it with a group."
        )
        raise invalid("permissions", problem)
