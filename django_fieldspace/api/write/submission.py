"""Parses what a client sends for one record, including the three kinds of PATCH."""

from __future__ import annotations

import copy
import time
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import jsonpatch
import jsonpointer

from django_fieldspace.api.http import media
from django_fieldspace.api.http.bodies import ENVELOPE_KEYS, OnlyFiles
from django_fieldspace.api.http.errors import Refusal, invalid
from django_fieldspace.api.http.messages import Permissions, Record
from django_fieldspace.api.media_types import JSON_PATCH, MERGE_PATCH
from django_fieldspace.api.sharing import parse_permissions
from django_fieldspace.conf import get_settings
from django_fieldspace.models import documents
from django_fieldspace.models.sharing import PERMISSIONS
from django_fieldspace.query import values

SHAPE = 'Send an object such as {"data": {...}}.'


@dataclass(frozen=True)
class Submission:
    """What a client sent for one record."""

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
            if name not in ENVELOPE_KEYS:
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
    """Parse the body's ``permissions``.

    Lists of text are held to the limits later, since one that is sent back may be past them.
    """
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
    """Return the stamp to force, or None if it is no newer than the record's."""
    if given is None or (current is not None and given <= current):
        return None
    ahead = get_settings().MAX_FORCED_AHEAD_SECONDS
    if given > (time.time() + ahead) * 1000:
        problem = f"This is more than {ahead} seconds in the future (MAX_FORCED_AHEAD_SECONDS)."
        raise invalid("last_modified", f"{problem} Stamps are milliseconds.")
    return given


# The three kinds of PATCH body, each reduced to the fields that it sets and removes

#: What the libraries raise for an operation that is malformed, or does not fit the document.
INAPPLICABLE = (
    jsonpatch.JsonPatchException,
    jsonpointer.JsonPointerException,
    LookupError,
    TypeError,
    ValueError,
    AttributeError,
    RecursionError,
)


def parse_patch(
    body: Any, media_type: str, record: Record, permissions: Permissions | None
) -> Submission:
    if media_type == JSON_PATCH:
        return _parse_json_patch(body, record, permissions or {})
    if media_type == MERGE_PATCH and isinstance(body, dict) and isinstance(body.get("data"), dict):
        return _parse_merge_patch(body, record)
    return Submission.parse(body)


def _parse_merge_patch(body: dict[str, Any], record: Record) -> Submission:
    merged = {
        name: documents.merged(record.get(name), value)
        for name, value in body["data"].items()
        if value is not None
    }
    return Submission.parse({**body, "data": merged}, removed=set(body["data"]) - set(merged))


def _parse_json_patch(operations: Any, record: Record, permissions: Permissions) -> Submission:
    # A principal is a step of the path, so each list is shown to the patch as an object.
    lists = {name: dict.fromkeys(permissions.get(name, ()), True) for name in PERMISSIONS}
    patched = _apply_all(operations, copy.deepcopy({"data": record, "permissions": lists}))
    data = patched.get("data") if isinstance(patched, dict) else None
    if not isinstance(data, dict):
        raise Refusal(400, "The JSON Patch must leave an object at /data.")
    changed = {
        name: value
        for name, value in data.items()
        if name not in record or not documents.same(value, record[name])
    }
    reshared = _changed_lists(lists, patched.get("permissions", {}))
    body = {**patched, "data": changed, "permissions": reshared}
    return Submission.parse(body, removed=set(record) - set(data))


def _changed_lists(before: dict[str, dict[str, bool]], after: Any) -> Any:
    """Return the lists that a patch changed. Malformed ones stay, for ``Submission`` to refuse."""
    if not isinstance(after, dict):
        return after
    changed = {}
    for name in {*before, *after}:
        listed = after.get(name)
        if isinstance(listed, dict):
            listed = list(listed)
        if name not in before or listed != list(before[name]):
            changed[name] = listed
    return changed


def _apply_all(operations: Any, document: Any) -> Any:
    settings = get_settings()
    if not isinstance(operations, list):
        example = '[{"op": "replace", "path": "/data/title", "value": "x"}]'
        raise Refusal(400, f"A JSON Patch is a list such as {example}.")
    if len(operations) > settings.MAX_LIST_VALUES:
        limit = f"{settings.MAX_LIST_VALUES} operations at most (MAX_LIST_VALUES)"
        raise Refusal(400, f"A JSON Patch can have {limit}.")
    moved = 0
    for index, operation in enumerate(operations):
        try:
            # A few copies of the document into itself would fill the memory.
            moved += _bytes_moved(operation, document)
            if moved > settings.MAX_BODY_BYTES:
                limit = f"{settings.MAX_BODY_BYTES} bytes (MAX_BODY_BYTES)"
                raise Refusal(
                    413, f"The JSON Patch copies and moves more than {limit}.", index=index
                )
            document = _apply(operation, document)
        except INAPPLICABLE as error:
            reason = str(error)[:200] or type(error).__name__
            problem = f"JSON Patch operation {index} cannot be applied: {reason}."
            hint = "A record's paths begin with /data/."
            raise Refusal(400, f"{problem} {hint}", index=index) from error
    try:
        documents.check(document)
    except documents.DocumentError as error:
        raise Refusal(400, f"The patched record {error}") from error
    return document


def _bytes_moved(operation: Any, document: Any) -> int:
    if operation["op"] not in ("copy", "move"):
        return 0
    return len(media.dumps(jsonpointer.resolve_pointer(document, operation["from"])))


def _apply(operation: Any, document: Any) -> Any:
    path = operation["path"]
    names_a_principal = path.startswith("/permissions/") and path.count("/") == 3
    if names_a_principal:
        operation = {**operation, "value": True}
    document = jsonpatch.JsonPatch([operation]).apply(document, in_place=True)
    # The library's test takes true for 1.
    if operation["op"] == "test":
        found = jsonpointer.resolve_pointer(document, path)
        if not documents.same(found, operation["value"]):
            raise jsonpatch.JsonPatchTestFailed("the value has another type")
    return document
