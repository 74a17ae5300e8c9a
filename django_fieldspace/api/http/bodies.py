"""Parses a record's write into ``request.data``, as a guard written for DRF expects it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, MutableMapping
from typing import Any, NoReturn

from django.http import HttpRequest
from rest_framework import exceptions
from rest_framework.parsers import BaseParser

from django_fieldspace.api.http.errors import Refusal
from django_fieldspace.models.documents import same

# Retired fields are renamed as the body is parsed, so guards and hooks see only current names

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

#: "meta" is let through so that a response can be sent back as it came.
ENVELOPE_KEYS = ("data", "permissions", "meta")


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
