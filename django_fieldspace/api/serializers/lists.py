"""Presents a page as DRF's list does, for a viewset whose own code can hide some of its rows."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from django.utils.functional import cached_property

from django_fieldspace.api import stock
from django_fieldspace.api.http.errors import Refusal
from django_fieldspace.api.http.replies import Record, tombstone
from django_fieldspace.api.serializers.presenter import Presenter
from django_fieldspace.declarations import id_of
from django_fieldspace.feed import Feed
from django_fieldspace.query.parameters import Parameters

#: Takes a serializer and a row.
Show = Callable[[Any, Any], Any]
#: Takes a page's records, and gives a body that holds them.
Respond = Callable[[list[Any]], Any]
#: What is shown of each row, by its key.
Shown = dict[Any, Mapping[str, Any]]


class Witness:
    """Takes the place of a list serializer's child, and notes what it makes of each row."""

    def __init__(self, child: Any, show: Show) -> None:
        self._child = child
        self._show = show
        self.shown: dict[Any, Any] = {}

    def to_representation(self, row: Any) -> Any:
        shown = self._show(self._child, row)
        self.shown[id_of(row)] = shown
        return shown

    def __getattr__(self, name: str) -> Any:
        return getattr(self._child, name)


class ListPresenter(Presenter):
    can_hide = True

    def __init__(
        self,
        feed: Feed[Any],
        get_serializer: Callable[..., Any],
        sift: Callable[[list[Any]], list[Any]],
        respond: Respond | None,
        parameters: Parameters,
    ) -> None:
        self._respond = respond
        self._get_serializer = get_serializer
        self._sift = sift
        super().__init__(feed, lambda: self._empty_list.child, parameters)

    def records(self, rows: list[Any]) -> Sequence[Record]:
        kept = self._sift(rows)
        many = self._get_serializer(kept, many=True)
        self._drop_unwanted_fields(many.child)
        if stock.is_stock(type(many)):
            shown = dict(zip(map(id_of, kept), self._all_shown(many.child, kept), strict=True))
        else:
            shown = _shown_by_own_list(many, kept, self._shown)
        if self._respond:
            shown = _shown_by_own_response(self._respond, shown)
        return [
            self._finished(row, shown[key]) if key in shown else tombstone(key, row.last_modified)
            for row, key in zip(rows, map(id_of, rows), strict=True)
        ]

    @cached_property
    def _empty_list(self) -> Any:
        return self._get_serializer([], many=True)

    @cached_property
    def _kept(self) -> frozenset[str] | None:
        """The project's own list serializer or response may read any field, and any column."""
        if self._respond or not stock.is_stock(type(self._empty_list)):
            return None
        return super()._kept


def _shown_by_own_list(many: Any, rows: list[Any], show: Show) -> Shown:
    """A ``list_serializer_class`` may leave rows out, and edit the rest."""
    many.child = witness = Witness(many.child, show)
    listed = many.data
    if not all(isinstance(item, Mapping) for item in listed):  # It is no list of records.
        return witness.shown
    return _by_key(listed, witness.shown, [id_of(row) for row in rows], type(many).__name__)


def _shown_by_own_response(respond: Respond, shown: Shown) -> Shown:
    """So may ``get_paginated_response()``. The envelope that it puts round them is not used."""
    given: Shown = {key: {"id": str(key), **record} for key, record in shown.items()}
    records = list(given.values())
    body = respond(records)
    if not given:
        return given
    members = list(body.values()) if isinstance(body, Mapping) else [body]
    found = [member for member in members if member is records]
    if not found and isinstance(body, Mapping):
        found = [body[name] for name in ("data", "results") if _is_list_of_records(body.get(name))]
    if not found:
        found = list(filter(_is_list_of_records, members))
    if len(found) != 1:
        problem = "get_paginated_response() does not say which records it shows."
        raise Refusal(403, f'{problem} Have it put them in a Response, under "data".')
    return _by_key(found[0], given, list(given), "get_paginated_response()")


def _is_list_of_records(value: Any) -> bool:
    return isinstance(value, list | tuple) and all(isinstance(item, Mapping) for item in value)


def _has_id(item: Any) -> bool:
    return isinstance(item, Mapping) and "id" in item


def _by_key(listed: Sequence[Any], given: Shown, keys: list[Any], author: str) -> Shown:
    """Tell which row each record is of, after the project's code has made a list of those given."""
    made = {id(item): key for key, item in given.items()}
    if all(id(item) in made for item in listed):
        return {made[id(item)]: item for item in listed}
    # It has made dicts of its own.
    if all("id" in item for item in listed):
        by_id = {str(key): key for key in keys}
        # A to_representation() may give the primary key as the id, where the model has another.
        by_id |= {str(item["id"]): key for key, item in given.items() if _has_id(item)}
        return {by_id.get(str(item["id"])): item for item in listed}
    if len(listed) == len(given):
        return dict(zip(given, listed, strict=True))
    raise Refusal(403, f"{author} does not say which records it shows. Give each its id.")
