"""Parses what a client sends for one record: ``request.data``, and the three kinds of PATCH."""

from __future__ import annotations

import copy
import time
from collections.abc import Collection, Iterator, Mapping, MutableMapping
from dataclasses import dataclass
from typing import Any, NoReturn

import jsonpatch
import jsonpointer
from django.http import HttpRequest
from rest_framework import exceptions
from rest_framework.parsers import BaseParser

from django_fieldspace.api.http import media
from django_fieldspace.api.http.errors import Refusal, invalid
from django_fieldspace.api.http.messages import Permissions, Record
from django_fieldspace.api.media_types import JSON_PATCH, MERGE_PATCH
from django_fieldspace.api.sharing import parse_permissions
from django_fieldspace.conf import get_settings
from django_fieldspace.models import documents
from django_fieldspace.models.documents import same
from django_fieldspace.models.sharing import PERMISSIONS
from django_fieldspace.query import values

#: The new name of each retired field, or None if it has been removed.
Retired = Mapping[str, str | None]

#: Holds the body as it came. A repeat of a keyed write is known by that, across a deploy too.
AS_SENT = "fieldspace_body_as_sent"
#: "meta" is let through so that a response can be sent back as it came.
ENVELOPE_KEYS = ("data", "permissions", "meta")
SHAPE = 'Send an object such as {"data": {...}}.'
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
_DROPPED = object()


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


# Retired fields are renamed as the body is parsed, so guards and hooks see only current names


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


def _renamed_operation(operation: Any, retired: Retired) -> Any:
    """Rename the field that each of its pointers leads into. The patch refuses a malformed one."""
    if not isinstance(operation, dict):
        return operation
    renamed = dict(operation)
    for pointer in ("path", "from"):
        steps = str(operation.get(pointer)).split("/")
        if steps[:2] != ["", "data"] or len(steps) < 3 or steps[2] not in retired:
            continue
        current = retired[steps[2]]
        if current is not None:
            renamed[pointer] = "/".join(["", "data", current, *steps[3:]])
        elif pointer == "path":
            return _DROPPED
    return renamed


# ``request.data``, in which a guard written for DRF must find the record's fields


class Body(MutableMapping[str, Any], dict[str, Any]):  # type: ignore[misc, metaclass]
    """``request.data``: the envelope's keys, and the record's fields too. Edits reach the write."""

    def __init__(self, envelope: dict[str, Any]) -> None:
        # For code in C, which goes past the methods below.
        dict.__init__(self, envelope)  # type: ignore[call-overload]
        self.envelope = envelope

    def __getitem__(self, name: str) -> Any:
        return self._dict_for(name)[name]

    def __setitem__(self, name: str, value: Any) -> None:
        if name not in ENVELOPE_KEYS:
            self.envelope.setdefault("data", {})
        target = self.envelope if name in ENVELOPE_KEYS else self._dict_for(name)
        target[name] = value

    def __delitem__(self, name: str) -> None:
        del self._dict_for(name)[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._fields | self.envelope)

    def __len__(self) -> int:
        return len(self._fields | self.envelope)

    def copy(self) -> dict[str, Any]:
        return self._fields | self.envelope

    def __reduce__(self) -> tuple[Any, ...]:
        return Body, (self.envelope,)

    @property
    def _fields(self) -> dict[str, Any]:
        fields = self.envelope.get("data")
        return fields if isinstance(fields, dict) else {}

    def _dict_for(self, name: str) -> dict[str, Any]:
        return self.envelope if name in self.envelope else self._fields


class OnlyFiles(dict[str, Any]):
    """The fields of an upload that has no ``data`` part, and so says nothing of the others."""


class Operations(list[Any]):
    """A JSON Patch as ``request.data``. Looking a field up in it is a 400: it cannot say yet."""

    def __contains__(self, item: object) -> bool:
        if isinstance(item, str):
            self._refuse()
        return super().__contains__(item)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, str):
            self._refuse()
        return super().__getitem__(index)

    def __setitem__(self, index: Any, value: Any) -> None:
        if isinstance(index, str):
            self._refuse()
        super().__setitem__(index, value)

    def pop(self, index: Any = -1, *default: Any) -> Any:
        if isinstance(index, str):
            self._refuse()
        return super().pop(index)

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        problem = "This collection looks at the fields of a request, and a list has none."
        raise Refusal(400, f'{problem} Send {{"data": {{...}}}} as application/json.')

    get = keys = items = values = _refuse


class EnvelopeParser(BaseParser):
    """Wraps a parser, to rename retired fields and return a ``Body`` or ``Operations``."""

    def __init__(self, parser: BaseParser, request: HttpRequest, retired: Retired) -> None:
        self.parser = parser
        self.request = request
        self.retired = retired
        self.media_type = parser.media_type

    def parse(self, *args: Any, **kwargs: Any) -> Any:
        document: Any = self.parser.parse(*args, **kwargs)
        if type(document) not in (dict, list):
            return document
        document = with_current_names(self.request, document, self.retired)
        return Body(document) if type(document) is dict else Operations(document)


def envelope_of(data: Any) -> Any:
    """Return ``request.data`` as the plain body that was sent, with any edits."""
    if isinstance(data, Operations):
        return list(data)
    return data.envelope if isinstance(data, Body) else data
