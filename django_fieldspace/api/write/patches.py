"""The three kinds of PATCH body, each reduced to the fields that it sets and removes."""

from __future__ import annotations

import copy
from typing import Any

import jsonpatch
import jsonpointer

from django_fieldspace import documents
from django_fieldspace.api.http import media
from django_fieldspace.api.http.errors import Refusal
from django_fieldspace.api.http.replies import Permissions, Record
from django_fieldspace.api.media_types import JSON_PATCH, MERGE_PATCH
from django_fieldspace.api.write.submission import Submission
from django_fieldspace.conf import get_settings
from django_fieldspace.models.sharing import PERMISSIONS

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
    """Whatever is not a list of principals is left in, for the submission to refuse."""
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
