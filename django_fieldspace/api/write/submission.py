"""What a client sends for one record."""

from __future__ import annotations

import time
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from django_fieldspace.api.http.bodies import MEMBERS, OnlyFiles
from django_fieldspace.api.http.errors import Refusal, invalid
from django_fieldspace.api.http.replies import Permissions
from django_fieldspace.api.sharing import parse_permissions
from django_fieldspace.conf import get_settings
from django_fieldspace.models.sharing import PERMISSIONS
from django_fieldspace.query import values

SHAPE = 'Send an object such as {"data": {...}}.'


@dataclass(frozen=True)
class Submission:
    #: The fields other than ``id`` and ``last_modified``, or None if the body has no ``data``.
    fields: dict[str, Any] | None
    id: Any = None
    last_modified: int | None = None
    #: The fields that a merge patch or a JSON Patch takes away.
    removed: frozenset[str] = frozenset()
    permissions: Permissions | None = None
    #: Whether the body has ``data``, and not only files or permissions.
    has_data: bool = False

    def is_copy_of(self, record: Mapping[str, Any]) -> bool:
        """Whether a client sends back a record that it holds, rather than values that it chose."""
        if self.id is not None or self.last_modified is not None:
            return True
        return record.keys() - {"id", "last_modified"} <= {*(self.fields or ()), *self.removed}

    @classmethod
    def parse(cls, body: Any, removed: Collection[str] = ()) -> Submission:
        if not isinstance(body, Mapping):
            raise Refusal(400, f"The body is not a JSON object. {SHAPE}")
        for name in body:
            if name not in MEMBERS:
                raise invalid(name, f"This is not a member of the body. {SHAPE}")
        permissions = _permissions_in(body.get("permissions"))
        if "data" not in body:
            return cls(None, permissions=permissions)
        if not isinstance(body["data"], dict):
            raise invalid("data", f"This is not an object. {SHAPE}")
        fields = dict(body["data"])
        record_id = fields.pop("id", None)
        stamp = parse_forced(fields.pop("last_modified", None))
        removed = frozenset(removed) - {"id", "last_modified"}
        has_data = not isinstance(body["data"], OnlyFiles)
        return cls(fields, record_id, stamp, removed, permissions, has_data)


def _permissions_in(given: Any) -> Permissions | None:
    """Lists of text are held to the limits later, since one that is sent back may be past them."""
    if isinstance(given, dict) and given.keys() <= set(PERMISSIONS):
        are_lists = all(isinstance(listed, list) for listed in given.values())
        if are_lists and all(isinstance(item, str) for listed in given.values() for item in listed):
            return dict(given) or None
    return parse_permissions(given)


def parse_forced(given: Any) -> int | None:
    if given is None:
        return None
    try:
        return values.stamp(str(given)) or None
    except ValueError as error:
        raise invalid("last_modified", f"This is not {error}.") from error


def forced_stamp(given: int | None, current: int | None) -> int | None:
    """The stamp to force. One no newer than the record's is an echo, or stale, and is ignored."""
    if given is None or (current is not None and given <= current):
        return None
    ahead = get_settings().MAX_FORCED_AHEAD_SECONDS
    if given > (time.time() + ahead) * 1000:
        problem = f"This is more than {ahead} seconds in the future (MAX_FORCED_AHEAD_SECONDS)."
        raise invalid("last_modified", f"{problem} Stamps are milliseconds.")
    return given
