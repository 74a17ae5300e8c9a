"""Turns rows into records, through the viewset's serializer."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

from django.db import models
from django.utils.functional import cached_property

from django_fieldspace import compat
from django_fieldspace.api.http.replies import Record, tombstone
from django_fieldspace.api.serializers import odd_values
from django_fieldspace.api.serializers.outputs import (
    Output,
    are_plain,
    has_stock_output,
    outline_of,
    outputs_of,
)
from django_fieldspace.declarations import INTERNAL_FIELDS, id_field, is_internal, with_id
from django_fieldspace.feed import Feed
from django_fieldspace.feed.primary import reading_primary
from django_fieldspace.models.one_to_one import Path, hiding_deleted, paths_to_hide
from django_fieldspace.models.unreadable import tolerant
from django_fieldspace.query.parameters import PROJECTION, Parameters
from django_fieldspace.query.projection import Projection, parse_projection
from django_fieldspace.query.walk import Gone, Walk

#: What the feed reads from a row, whatever its record shows.
FEED_COLUMNS = ("last_modified", "sync_position", "sync_permissions")

#: Takes a serializer and rows.
ShowPage = Callable[[Any, Sequence[Any]], list[dict[str, Any]] | None]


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
        """Presenters of one kind give the same records, so one can read back for all."""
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
        """Rows and tombstones, in a number of queries that does not depend on how many."""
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
        """The records of rows that this request has written, even those now out of its sight."""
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
            return odd_values.represent(serializer, row, self.outputs)

    def _all_shown(self, serializer: Any, rows: list[Any]) -> list[Any]:
        if len(rows) > 1:
            odd_values.prefetch(rows, self.outputs)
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
