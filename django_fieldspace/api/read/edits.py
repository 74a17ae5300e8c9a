"""For a viewset whose own code can edit a response after we have made it.

That code may hide a record by any of its fields, so it gets them all, and the client's projection
is applied afterwards. A record that it takes out of a poll becomes a tombstone.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, MutableMapping, Sequence
from typing import Any, TypeVar, cast

from django.http import HttpResponseBase

from django_fieldspace.api.http.messages import Record, is_tombstone, tombstone
from django_fieldspace.api.serializers.presenter import Presenter
from django_fieldspace.query.sorting import Projection

ViewT = TypeVar("ViewT", bound=Callable[..., Any])

DEFERRED_EDITS = "_fieldspace_deferred_edits"


class DeferredEdits:
    """What is done to a response after the project's own code has edited it.

    That code may hide a record by any of its fields, so it gets them all, and the client's
    projection is applied afterwards. A record that it takes out of a poll becomes a tombstone.
    """

    def __init__(self, projection: Projection | None) -> None:
        self._projection = projection
        self._names: set[str] = set()
        self._polled: dict[str, int] = {}

    def note(self, records: Sequence[Record], *, polling: bool) -> None:
        if self._projection:
            self._names = {name for record in records for name in record}
        if polling:
            self._polled = {record["id"]: record["last_modified"] for record in records}

    def finished(self, data: Any) -> Any:
        if isinstance(data, Mapping):
            return self._projected(data)
        if not isinstance(data, Sequence) or not all(isinstance(item, Mapping) for item in data):
            return data
        return [*map(self._projected, data), *self._left_out(data)]

    def _projected(self, record: Any) -> Any:
        if self._projection is None or is_tombstone(record):
            return record
        added = {name: value for name, value in record.items() if name not in self._names}
        return self._projection.apply(record) | added

    def _left_out(self, records: Sequence[Record]) -> list[Record]:
        if not all("id" in record for record in records):  # Then nothing tells which are left.
            return []
        kept = {str(record["id"]) for record in records}
        return [tombstone(key, stamp) for key, stamp in self._polled.items() if key not in kept]


def postpone(request: Any, presenter: Presenter) -> DeferredEdits | None:
    """Have the presenter make whole records, if the request came through ``finishing()``."""
    waiting: list[DeferredEdits] | None = getattr(request, DEFERRED_EDITS, None)
    if waiting is None:
        return None
    waiting[:] = [DeferredEdits(presenter.projection)]
    presenter.projection = None
    return waiting[0]


def finishing(view: ViewT) -> ViewT:
    """Wrap a view function, to apply ``DeferredEdits`` after all of the viewset's own code."""

    @functools.wraps(view)
    def finish(request: Any, *args: Any, **kwargs: Any) -> HttpResponseBase:
        waiting: list[DeferredEdits] = []
        setattr(request, DEFERRED_EDITS, waiting)
        response: HttpResponseBase = view(request, *args, **kwargs)
        body = getattr(response, "data", None)
        is_enveloped = isinstance(body, MutableMapping) and "data" in body
        if waiting and is_enveloped and response.status_code == 200:
            envelope = cast(MutableMapping[str, Any], body)
            envelope["data"] = waiting[0].finished(envelope["data"])
        return response

    return cast(ViewT, finish)
