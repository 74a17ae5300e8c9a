"""The three kinds of PATCH body, each reduced to the fields that it sets and those that it removes."""

from __future__ import annotations

import copy
from typing import Any

import jsonpatch
import jsonpointer

from django_fieldspace import documents
from django_fieldspace.api import media
from django_fieldspace.api.errors import Refusal
from django_fieldspace.api.sharing import Permissions
from django_fieldspace.api.submission import Submission
from django_fieldspace.conf import get_settings
from django_fieldspace.models.sharing import PERMISSIONS


def parse_patch(body: Any, media_type: str, record: dict[str, Any], permissions: Permissions | None) -> Submission:
    if media_type == media.JSON_PATCH:
        # A principal is a step of the path, so each list is shown to the patch as an object.
        lists = {name: dict.fromkeys((permissions or {}).get(name, ()), True) for name in PERMISSIONS}
        patched = _apply_operations(body, copy.deepcopy({"data": record, "permissions": lists}))
        if not isinstance(patched, dict) or not isinstance(data := patched.get("data"), dict):
            raise Refusal(400, "The JSON Patch must leave an object at /data.")
        changed = {
            name: value for name, value in data.items() if name not in record or not documents.same(value, record[name])
        }
        after = patched.get("permissions", {})
        if isinstance(after, dict):
            after = {name: list(item) if isinstance(item, dict) else item for name, item in after.items()}
            after = {
                name: after.get(name) for name in {*lists, *after} if after.get(name) != list(lists.get(name, "?"))
            }
        return Submission.parse({**patched, "data": changed, "permissions": after}, removed=set(record) - set(data))
    if media_type == media.MERGE_PATCH and isinstance(body, dict) and isinstance(data := body.get("data"), dict):
        merged = {name: documents.merged(record.get(name), value) for name, value in data.items() if value is not None}
        return Submission.parse({**body, "data": merged}, removed=set(data) - set(merged))
    return Submission.parse(body)


def _apply_operations(operations: Any, document: Any) -> Any:
    settings = get_settings()
    if not isinstance(operations, list):
        raise Refusal(400, 'A JSON Patch is a list such as [{"op": "replace", "path": "/data/title", "value": "x"}].')
    if len(operations) > settings.MAX_LIST_VALUES:
        raise Refusal(400, f"A JSON Patch can have {settings.MAX_LIST_VALUES} operations at most (MAX_LIST_VALUES).")
    moved = 0
    for index, operation in enumerate(operations):
        try:
            if operation["path"].startswith("/permissions/") and operation["path"].count("/") == 3:
                operation = {**operation, "value": True}
            patch = jsonpatch.JsonPatch([operation])
            if operation["op"] in ("copy", "move"):
                # A few copies of the document into itself would fill the memory.
                moved += len(media.dumps(jsonpointer.resolve_pointer(document, operation["from"])))
                if moved > settings.MAX_BODY_BYTES:
                    limit = f"{settings.MAX_BODY_BYTES} bytes (MAX_BODY_BYTES)"
                    raise Refusal(413, f"The JSON Patch copies and moves more than {limit}.", index=index)
            document = patch.apply(document, in_place=True)
            if operation["op"] == "test" and not documents.same(
                jsonpointer.resolve_pointer(document, operation["path"]), operation["value"]
            ):
                raise jsonpatch.JsonPatchTestFailed("the value has another type")
        except (
            jsonpatch.JsonPatchException,
            jsonpointer.JsonPointerException,
            LookupError,
            TypeError,
            ValueError,
            AttributeError,
            RecursionError,
        ) as error:
            reason = str(error)[:200] or type(error).__name__
            problem = f"JSON Patch operation {index} cannot be applied: {reason}. A record's paths begin with /data/."
            raise Refusal(400, problem, index=index) from error
    try:
        documents.check(document)
    except documents.DocumentError as error:
        raise Refusal(400, f"The patched record {error}") from error
    return document
