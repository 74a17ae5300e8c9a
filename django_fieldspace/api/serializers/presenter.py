"""Turns rows into records, through the viewset's serializer."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

from django.db import connections, models
from django.utils.functional import cached_property
from rest_framework.exceptions import ValidationError

from django_fieldspace import compat
from django_fieldspace.api import traits
from django_fieldspace.api.http.errors import Refusal
from django_fieldspace.api.http.messages import Record, tombstone
from django_fieldspace.api.serializers.outputs import (
    Output,
    accessor_of,
    are_plain,
    has_stock_output,
    is_to_many,
    outline_of,
    outputs_of,
)
from django_fieldspace.declarations import INTERNAL_FIELDS, id_field, id_of, is_internal, with_id
from django_fieldspace.feed import Feed
from django_fieldspace.feed.primary import reading_primary
from django_fieldspace.models.deletion import Path, hiding_deleted, paths_to_hide
from django_fieldspace.models.fallback_values import are_ordinary_rows, is_reading_error, tolerant
from django_fieldspace.query.keyset import Gone, Walk
from django_fieldspace.query.parameters import PROJECTION, Parameters
from django_fieldspace.query.sorting import Projection, parse_projection

#: What the feed reads from a row, whatever its record shows.
FEED_COLUMNS = ("last_modified", "sync_position", "sync_permissions")

#: Takes a serializer and rows.
ShowPage = Callable[[Any, Sequence[Any]], list[dict[str, Any]] | None]
#: Takes a page's records, and gives a body that holds them.
Respond = Callable[[list[Any]], Any]
#: What is shown of each row, by its key.
Shown = dict[Any, Mapping[str, Any]]


class Presenter:
    """Makes records whole, or as ``fields`` and ``_fields`` in the parameters ask."""

    #: Whether the project's code can still turn a row into a tombstone.
    can_hide = False
    #: A quicker way to the same output, which can decline a page.
    show_page: ShowPage | None = None

    def __init__(
        self,
        feed: Feed[Any],
        make_serializer: Callable[[], Any],
        parameters: Parameters | None = None,
    ) -> None:
        self.feed = feed
        self.model = feed.model
        self._id_column = id_field(feed.model).attname
        self._make_serializer = make_serializer
        self.projection: Projection | None = None
        if parameters and parameters.names & PROJECTION:
            self.projection = parse_projection(parameters, outline_of(self.example, self.model))

    @cached_property
    def example(self) -> Any:
        """A serializer whose fields tell what records show."""
        return self._whole_serializer

    @cached_property
    def serializer(self) -> Any:
        self._drop_unwanted_fields(self._whole_serializer)
        return self._whole_serializer

    @cached_property
    def outputs(self) -> list[Output]:
        outputs = outputs_of(self.example, self.model)
        return [item for item in outputs if self._kept is None or item.top_name in self._kept]

    @cached_property
    def is_plain(self) -> bool:
        """Whether DRF's own code makes each record, from columns and relations alone."""
        return has_stock_output(self.example) and are_plain(self.outputs)

    @property
    def kind(self) -> Hashable:
        """A key shared by presenters that give the same records, so one can read back for all."""
        return self

    def prepare(self, walk: Walk) -> None:
        """Have the walk fetch no more than the records need."""
        walk.rows = self.narrow(walk.rows, walk.columns)

    def narrow(
        self, rows: models.QuerySet[Any], needed: Iterable[str] = ()
    ) -> models.QuerySet[Any]:
        """Leave out of the SELECT the columns that neither the projection nor ``needed`` uses."""
        if self._kept is None:
            return rows
        used = {*FEED_COLUMNS, self._id_column, *needed}
        for output in self.outputs:
            is_known = output.complete or output.field.source in rows.query.annotations
            if not is_known or not has_stock_output(output.field):
                return rows
            used.update(step.name for step in output.steps[:1])
        spare = [
            field.name
            for field in self.model._meta.fields
            if not (field.is_relation or field.primary_key or field.name in used)
        ]
        return rows.defer(*spare)

    @reading_primary()
    def present(self, items: Sequence[Any]) -> Sequence[Record]:
        """Return a record or tombstone for each item, in a fixed number of queries."""
        rows = [item for item in items if type(item) is not Gone]
        records = self.records(rows)
        if len(rows) == len(items):
            return records
        following = iter(records)
        return [tombstone(*item) if type(item) is Gone else next(following) for item in items]

    def records(self, rows: list[Any]) -> Sequence[Record]:
        if not rows:
            return []
        return list(map(self._finished, rows, self._all_shown(self.serializer, rows)))

    def record(self, row: Any) -> Record:
        return self._finished(row, self._shown(self.serializer, row))

    def read_back(self, keys: Sequence[Any]) -> dict[Any, Record]:
        """Return the records of rows that this request wrote, even if the caller lost access."""
        prefetches = compat.prefetches_of(self.feed.given)  # They can hide related rows.
        everything = tolerant(self.model._base_manager.using(self.feed.using))
        everything = everything.prefetch_related(*prefetches)
        records = {}
        for key in keys:
            row = self.feed.find(key) or everything.filter(with_id(self.model, key)).first()
            if row is not None:
                self.serializer.instance = row
                records[key] = self.record(row)
        return records

    def _shown(self, serializer: Any, row: Any) -> Any:
        with hiding_deleted(row, self._soft_one_to_ones):
            return _represent(serializer, row, self.outputs)

    def _all_shown(self, serializer: Any, rows: list[Any]) -> list[Any]:
        if len(rows) > 1:
            prefetch(rows, self.outputs)
        if self.show_page and not self._soft_one_to_ones:
            shown = self.show_page(serializer, rows)
            if shown is not None:
                return shown
        return [self._shown(serializer, row) for row in rows]

    def _finished(self, row: Any, shown: Mapping[str, Any]) -> Record:
        record = {"id": None, **shown}
        record["id"] = str(getattr(row, self._id_column))
        record["last_modified"] = row.last_modified
        for name in self._hidden:
            record.pop(name, None)
        return self.projection.apply(record) if self.projection else record

    def _drop_unwanted_fields(self, serializer: Any) -> None:
        if self._kept is not None:
            for name in set(serializer.fields) - self._kept:
                del serializer.fields[name]

    @cached_property
    def _whole_serializer(self) -> Any:
        return self._make_serializer()

    @cached_property
    def _kept(self) -> frozenset[str] | None:
        """The only fields that need running, or None for all.

        A serializer with its own ``to_representation()`` may read any of them, and any column.
        """
        if self.projection and has_stock_output(self.example):
            return frozenset(self.projection.tree)
        return None

    @cached_property
    def _soft_one_to_ones(self) -> set[Path]:
        return paths_to_hide(output.relations for output in self.outputs)

    @cached_property
    def _hidden(self) -> list[str]:
        names = {*INTERNAL_FIELDS, *(field.name for field in self.model._meta.fields)}
        return [name for name in names if is_internal(self.model, name)]


class ListPresenter(Presenter):
    """Presents a page as DRF's ``list()`` does, for a viewset whose own code can hide rows."""

    can_hide = True

    def __init__(
        self,
        feed: Feed[Any],
        get_serializer: Callable[..., Any],
        filter_page: Callable[[list[Any]], list[Any]],
        respond: Respond | None,
        parameters: Parameters,
    ) -> None:
        self._respond = respond
        self._get_serializer = get_serializer
        self._filter_rows = filter_page
        super().__init__(feed, lambda: self._empty_list.child, parameters)

    def records(self, rows: list[Any]) -> Sequence[Record]:
        kept = self._filter_rows(rows)
        many = self._get_serializer(kept, many=True)
        self._drop_unwanted_fields(many.child)
        if traits.is_stock(type(many)):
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
        """All fields run if the project's own list serializer or response could read them."""
        if self._respond or not traits.is_stock(type(self._empty_list)):
            return None
        return super()._kept


class RecordingChild:
    """Takes the place of a list serializer's child, and notes what it makes of each row."""

    def __init__(self, child: Any, show: Callable[[Any, Any], Any]) -> None:
        self._child = child
        self._show = show
        self.shown: dict[Any, Any] = {}

    def to_representation(self, row: Any) -> Any:
        shown = self._show(self._child, row)
        self.shown[id_of(row)] = shown
        return shown

    def __getattr__(self, name: str) -> Any:
        return getattr(self._child, name)


def _shown_by_own_list(many: Any, rows: list[Any], show: Callable[[Any, Any], Any]) -> Shown:
    """Return what a ``list_serializer_class`` shows. It may leave rows out, and edit the rest."""
    many.child = child = RecordingChild(many.child, show)
    listed = many.data
    if not all(isinstance(item, Mapping) for item in listed):  # It is no list of records.
        return child.shown
    return _by_key(listed, child.shown, [id_of(row) for row in rows], type(many).__name__)


def _shown_by_own_response(respond: Respond, shown: Shown) -> Shown:
    """Return what ``get_paginated_response()`` shows of the records, without its envelope."""
    given: Shown = {key: {"id": str(key), **record} for key, record in shown.items()}
    records = list(given.values())
    body = respond(records)
    if not given:
        return given
    values = list(body.values()) if isinstance(body, Mapping) else [body]
    found = [value for value in values if value is records]
    if not found and isinstance(body, Mapping):
        found = [body[name] for name in ("data", "results") if _is_list_of_records(body.get(name))]
    if not found:
        found = list(filter(_is_list_of_records, values))
    if len(found) != 1:
        problem = "get_paginated_response() does not say which records it shows."
        raise Refusal(403, f'{problem} Have it put them in a Response, under "data".')
    return _by_key(found[0], given, list(given), "get_paginated_response()")


def _is_list_of_records(value: Any) -> bool:
    return isinstance(value, list | tuple) and all(isinstance(item, Mapping) for item in value)


def _by_key(listed: Sequence[Any], given: Shown, keys: list[Any], author: str) -> Shown:
    """Match each record to its row, after the project's code has made its own list of them."""
    made = {id(item): key for key, item in given.items()}
    if all(id(item) in made for item in listed):
        return {made[id(item)]: item for item in listed}
    # It has made dicts of its own.
    if all("id" in item for item in listed):
        by_id = {str(key): key for key in keys}
        # A to_representation() may give the primary key as the id, where the model has another.
        for key, item in given.items():
            if isinstance(item, Mapping) and "id" in item:
                by_id[str(item["id"])] = key
        return {by_id.get(str(item["id"])): item for item in listed}
    if len(listed) == len(given):
        return dict(zip(given, listed, strict=True))
    raise Refusal(403, f"{author} does not say which records it shows. Give each its id.")


# Related rows, which may hold values that Django cannot read or show


def may_be_unreadable_value(error: Exception) -> bool:
    """Whether a stored value that Django cannot read or show may have caused the error.

    DRF raises its ``ValidationError`` for a time that the zone has no date for.
    """
    return isinstance(error, ValidationError) or is_reading_error(error)


def prefetch(rows: Sequence[Any], outputs: Sequence[Output]) -> None:
    """Load the related rows that records show. Those already loaded are kept."""
    paths = {_path(output.relations) for output in outputs}
    try:
        models.prefetch_related_objects(rows, *sorted(paths - {""}))
    except Exception as error:
        if not is_reading_error(error):
            raise
        _prefetch_with_fallbacks(rows, outputs)


def _represent(serializer: Any, row: Any, outputs: Sequence[Output]) -> Any:
    """Call ``to_representation()``, and retry with fallback values if a stored one fails."""
    try:
        return serializer.to_representation(row)
    except Exception as error:
        if not may_be_unreadable_value(error):
            raise
    _prefetch_with_fallbacks([row], outputs)
    for output in outputs:
        _reload_related([row], output.relations)
    return serializer.to_representation(row)


def _path(relations: Sequence[Any]) -> str:
    return "__".join(map(accessor_of, relations))


def _prefetch_with_fallbacks(rows: Sequence[Any], outputs: Sequence[Output]) -> None:
    last_steps = {}
    for output in outputs:
        for depth, step in enumerate(output.relations, 1):
            last_steps[_path(output.relations[:depth])] = step
    for path, step in last_steps.items():
        models.prefetch_related_objects(rows, models.Prefetch(path, _related_rows(step)))


def _related_rows(step: Any) -> models.QuerySet[Any] | None:
    """Return the rows that Django would prefetch from, or None for a generic foreign key."""
    if step.related_model is None:
        return None
    if is_to_many(step):
        return tolerant(step.related_model._default_manager.all())
    return tolerant(getattr(step.model, accessor_of(step)).get_queryset())


def _reload_related(rows: list[Any], relations: Sequence[Any]) -> None:
    """Give fallback values to related rows that the project's own queryset has loaded."""
    for step in relations:
        related = [getattr(row, accessor_of(step), None) for row in rows]
        if is_to_many(step):
            related = [item for manager in related if manager for item in manager.all()]
        rows = [item for item in related if item is not None]
        for row in rows:
            _reload_with_fallbacks(row)


def _reload_with_fallbacks(row: Any) -> None:
    using = row._state.db
    if are_ordinary_rows([row], connections[using]):
        return
    for reloaded in tolerant(type(row)._base_manager.using(using).filter(pk=row.pk)):
        for field in row._meta.concrete_fields:
            vars(row)[field.attname] = vars(reloaded)[field.attname]
