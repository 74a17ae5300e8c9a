"""The response with which a stream opens, and what the project's code may do to it.

A stream's records are sent later, and never pass through the view. So code that would hide or
change a list's records there cannot be honoured, and the stream is refused.
"""

from __future__ import annotations

from collections import UserList
from typing import Any

from django.http import HttpResponse

from django_fieldspace.api.http.errors import Refusal
from django_fieldspace.api.media_types import EVENT_STREAM


class NoRecords(UserList[Any]):
    """Stands where a list's records would, and notes whether anything looks at them."""

    was_used = False

    def __init__(self, records: Any = None) -> None:
        self._records = list(records or ())

    @property
    def data(self) -> list[Any]:  # type: ignore[override]
        self.was_used = True
        return self._records


class Opening(HttpResponse):
    def __init__(self) -> None:
        content_type = f"{EVENT_STREAM}; charset=utf-8"
        super().__init__(content_type=content_type, headers={"X-Accel-Buffering": "no"})
        self._records = NoRecords()
        self.data: Any = {"data": self._records, "meta": {}}

    @property
    def is_untouched(self) -> bool:
        has_records = isinstance(self.data, dict) and self.data.get("data") is self._records
        return has_records and not self._records.was_used


def refusal_to_edit(poll: str) -> Refusal:
    problem = "This list's records are made or edited in its view, which no stream passes through."
    remedy = "hide rows in get_queryset(), and fields in the serializer"
    return Refusal(400, f"{problem} Poll {poll} instead, or {remedy}.", poll=poll)
