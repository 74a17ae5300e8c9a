"""A synced model of your own, served as one type of resource through a serializer."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

from django.db import models
from rest_framework.serializers import BaseSerializer

from django_fieldspace.api.http.media import dumps
from django_fieldspace.api.serializers.public_ids import prefetch_public_ids, use_public_ids
from django_fieldspace.contrib.icar.backings.base import Backing, Held, Outgoing
from django_fieldspace.contrib.icar.backings.mapping import ModelMapping
from django_fieldspace.contrib.icar.backings.replacement import Replacement
from django_fieldspace.contrib.icar.backings.rows import RowWriter
from django_fieldspace.contrib.icar.locations import Location, Locations
from django_fieldspace.contrib.icar.models import database
from django_fieldspace.contrib.icar.resources import Entry, digest_of, moment_of
from django_fieldspace.declarations import id_field, id_of, label_of, scope_field, with_id
from django_fieldspace.feed import ALL_SCOPES, Audience, Change, Feed
from django_fieldspace.feed.scopes import last_scopes
from django_fieldspace.models.relations import batches, by_ids
from django_fieldspace.tracking.transactions import join_queue


class ModelBacking(ModelMapping, Backing):
    """Subclass this, and list the subclass in a dataset's ``MODELS``.

    ``ModelMapping`` has what you set and override. The methods here are for this package, and can
    change between releases.
    """

    sequential = True

    @property
    def name(self) -> str:
        return f"{label_of(self.model)}:{self.resource_type}:{self.prefix}"

    @property
    def types(self) -> Sequence[str]:
        return (self.resource_type,)

    def canonical(self, source_id: str) -> str:
        key = self.key_for(source_id)
        return source_id if key is None else self.source_id_for(key)

    def feed(self, locations: Locations, reader: str | None = None) -> Feed[Any]:
        rows = self.get_queryset()
        if locations is None or scope_field(self.model) is None:
            return Feed(rows, Audience(ALL_SCOPES))
        scopes = [self.scope_for(location) for location in locations]
        return Feed(rows, self.audience(scopes, reader))

    def reaches(self, locations: Locations) -> bool:
        if locations is None or scope_field(self.model) is not None:
            return True
        return self.location in locations

    def describe(self, feed: Feed[Any], changes: Sequence[Change[Any]]) -> list[Outgoing]:
        # A row that has lost its location is no longer a resource.
        gone = {
            change.id
            for change in changes
            if change.row is None or self.location_of(change.row) is None
        }
        scopes = last_scopes(feed, gone)
        sources = self._sources(gone)
        serializer = use_public_ids(self.get_serializer())
        prefetch_public_ids([change.row for change in changes if change.row], serializer)
        found = []
        for change in changes:
            if change.id not in gone:
                found.append(self._outgoing(change, serializer))
                continue
            location = self._last_location(scopes.get(change.id, ()))
            if location is not None:
                source = sources.get(change.id) or self.source
                entry = Entry(self.source_id_for(change.id), source, self.resource_type, location)
                found.append(Outgoing(entry, "", change.position))
        return found

    def visible(self, feed: Feed[Any], source_ids: Collection[str]) -> set[str]:
        rows = self._among(feed.rows(), source_ids)
        return {self.source_id_for(id_of(row)) for row in rows if self.location_of(row)}

    def find(self, source_ids: Collection[str]) -> dict[str, Held]:
        rows = self.model._base_manager.using(self.using).order_by("pk")
        if self.using == database():
            # The row must not move between the check of its location and the write.
            join_queue(rows)
            rows = rows.select_for_update()
        stored = {self.source_id_for(id_of(row)): row for row in self._among(rows, source_ids)}
        if not stored:
            return {}
        exposed = {row.pk: row for row in self._among(self.feed(None).rows(), stored)}
        found = {}
        for source_id, row in stored.items():
            exposed_row = exposed.get(row.pk)
            found[source_id] = Held(
                backing=self,
                row=exposed_row,
                type=self.resource_type,
                location=self.location_of(row),
                digest=self._digest_of(exposed_row),
                stamp=row.sync_position,
                source=self.source_of(row) if self.source_field else "",
            )
        return found

    def reserves(self, source_id: str) -> bool:
        return bool(self.prefix) and self._is_numbered and self.key_for(source_id) is not None

    def deleted_at(self, source_ids: Collection[str]) -> dict[str, int]:
        stamps = self.feed(None).last_stamps(self._keys(source_ids))
        return {self.source_id_for(key): stamp for key, stamp in stamps.items()}

    def is_unchanged(self, entry: Entry, held: Held) -> bool:
        return entry.location == held.location and Replacement(self, entry).matches(held.row)

    def write(self, entries: Sequence[Entry], held: Mapping[str, Held]) -> dict[str, str]:
        digests = {}
        for entry in entries:
            row = RowWriter(self, entry).apply()
            digests[entry.source_id] = self._digest_of(row)
        return digests

    def _outgoing(self, change: Change[Any], serializer: BaseSerializer[Any]) -> Outgoing:
        assert change.row is not None
        document = self.represent(change.row, serializer)
        digest = digest_of(document)  # Before ``modified`` is added, which is not content.
        meta = document["meta"]
        meta.setdefault("modified", moment_of(change.last_modified))
        source_id = self.source_id_for(change.id)
        location = Location(**document["location"])
        entry = Entry(source_id, meta["source"], self.resource_type, location, document)
        return Outgoing(entry, digest, change.position, len(dumps(document)))

    def _last_location(self, scopes: Iterable[object]) -> Location | None:
        if scope_field(self.model) is None:
            return self.location
        for scope in scopes:
            location = self.get_location(scope)
            if location is not None:
                return location
        return None

    def _digest_of(self, row: models.Model | None) -> str:
        return "" if row is None else digest_of(self.represent(row))

    def _keys(self, source_ids: Collection[str]) -> list[Any]:
        keys = map(self.key_for, source_ids)
        return [key for key in keys if key is not None]

    def _among(self, rows: models.QuerySet[Any], source_ids: Collection[str]) -> Iterator[Any]:
        for batch in batches(self._keys(source_ids)):
            yield from rows.filter(with_id(self.model, batch, "in"))

    def _sources(self, keys: Collection[Any]) -> dict[Any, str]:
        if not self.source_field:
            return {}
        columns = (id_field(self.model).attname, self.source_field)
        sources: dict[Any, str] = {}
        for rows in by_ids(self.model, keys, self.using):
            sources.update(rows.values_list(*columns))
        return sources
