"""Rewrites a write's body for a viewset's ``retired_fields``.

This happens as the body is parsed, so that guards and hooks only ever see today's names.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from django.http import HttpRequest
from rest_framework import exceptions

from django_fieldspace.documents import same

#: The new name of each retired field, or None if it has been removed.
Retired = Mapping[str, str | None]

#: Holds the body as it came. A repeat of a keyed write is known by that, across a deploy too.
AS_SENT = "fieldspace_body_as_sent"


def with_current_names(request: HttpRequest, body: Any, retired: Retired) -> Any:
    """Return an envelope or a JSON Patch with its retired fields renamed or left out."""
    if not retired:
        return body
    setattr(request, AS_SENT, body)
    if type(body) is list:
        operations = (_renamed_operation(operation, retired) for operation in body)
        return [operation for operation in operations if operation is not _DROPPED]
    if type(body) is dict and isinstance(body.get("data"), dict):
        return {**body, "data": _renamed_fields(body["data"], retired)}
    return body


def _renamed_fields(fields: dict[str, Any], retired: Retired) -> dict[str, Any]:
    renamed = type(fields)()
    sent_as: dict[str, str] = {}
    for name, value in fields.items():
        current = retired.get(name, name)
        if current is None:
            continue
        if current in renamed and not same(renamed[current], value):
            problem = f"{sent_as[current]} and {name} are one field. Send only {current}."
            raise exceptions.ValidationError({sent_as[current]: [problem], name: [problem]})
        renamed[current] = value
        sent_as[current] = name
    return renamed


_DROPPED = object()


def _renamed_operation(operation: Any, retired: Retired) -> Any:
    """Rename the field that each of its pointers leads into. The patch refuses a malformed one."""
    if not isinstance(operation, dict):
        return operation
    renamed = dict(operation)
    for member in ("path", "from"):
        steps = str(operation.get(member)).split("/")
        if steps[:2] != ["", "data"] or len(steps) < 3 or steps[2] not in retired:
            continue
        current = retired[steps[2]]
        if current is not None:
            renamed[member] = "/".join(["", "data", current, *steps[3:]])
        elif member == "path":
            return _DROPPED
    return renamed
