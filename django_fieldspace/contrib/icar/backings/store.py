"""The built-in store: any type of resource, kept as it was sent."""

from __future__ import annotations

import json
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from django.db import models

from django_fieldspace.api.media import dumps
from django_fieldspace.contrib.icar.backings.base import Backing, Held, Outgoing
from django_fieldspace.contrib.icar.locations import Location, Locations
from django_fieldspace.contrib.icar.models import Resource, database
from django_fieldspace.contrib.icar.resources import Entry, digest_of
from django_fieldspace.contrib.icar.upserts import upsert
from django_fieldspace.feed import ALL_SCOPES, Audience, Change, Feed
from django_fieldspace.feed.scopes import last_scopes
from django_fieldspace.models.relations import batches

#: Joins the parts of a key or scope. Identifiers hold no control characters.
SEPARATOR = "\t"


class WholeStoreFeed(Feed[Resource]):
    """Every location of one store. A row never changes store, so the others' rows are not departures."""

    def __init__(self, store: str) -> None:
        super().__init__(Resource.objects.filter(store=store), Audience(ALL_SCOPES))
        self.narrowed, self.prefix = False, store + SEPARATOR

    def departures(self, *args: Any, **kwargs: Any) -> list[models.QuerySet[Any]]:
        return [gone.filter(record_id__startswith=self.prefix) for gone in super().departures(*args, **kwargs)]


class StoreBacking(Backing):
    sequential = False

    def __init__(self, store: str, types: Sequence[str] = ()) -> None:
        self.store, self._types = store, types

    @property
    def name(self) -> str:
        return self.store

    @property
    def types(self) -> Sequence[str]:
        return self._types

    def feed(self, locations: Locations) -> Feed[Any]:
        if locations is None:
            return WholeStoreFeed(self.store)
        return Feed(Resource, Audience([self._scope(location) for location in locations]))

    def describe(self, feed: Feed[Any], changes: Sequence[Change[Any]]) -> list[Outgoing]:
        scopes = last_scopes(feed, [change.id for change in changes if change.deleted])
        found = []
        for change in changes:
            _, source_id, resource_type, source = change.id.split(SEPARATOR)
            if row := change.row:
                document = json.loads(row.body)
                entry = Entry(source_id, source, resource_type, Location.parse(row.location), document)
                found.append(Outgoing(entry, digest_of(document), change.position, len(row.body.encode())))
            elif change.id in scopes:
                location = Location.parse(scopes[change.id][0].partition(SEPARATOR)[2])
                found.append(Outgoing(Entry(source_id, source, resource_type, location), "", change.position))
        return found

    def visible(self, feed: Feed[Any], source_ids: Collection[str]) -> set[str]:
        # Filtered here: given a condition on the scope, SQLite may search by that instead of by sourceId.
        return {
            source_id
            for batch in batches(source_ids)
            for source_id, store, scope in self._rows(batch).values_list("source_id", "store", "scope")
            if store == self.store and feed.view.includes(scope)
        }

    def find(self, source_ids: Collection[str]) -> dict[str, Held]:
        """Looks in every store, configured or not: a sourceId is unique across them."""
        return {
            row.source_id: Held(
                self if row.store == self.store else StoreBacking(row.store),
                row.key,
                row.resource_type,
                Location.parse(row.location),
                digest_of(json.loads(row.body)),
                row.sync_position,
            )
            for batch in batches(source_ids)
            for row in self._rows(batch)
        }

    def is_unchanged(self, entry: Entry, held: Held) -> bool:
        return entry.document is not None and digest_of(entry.document) == held.digest

    def write(self, entries: Sequence[Entry], held: Mapping[str, Held]) -> dict[str, str]:
        rows, replaced, digests = [], [], {}
        for entry in entries:
            key = SEPARATOR.join((self.store, entry.source_id, entry.type, entry.source))
            if (old := held.get(entry.source_id)) and (entry.document is None or old.row != key):
                replaced.append(old.row)
            digests[entry.source_id] = "" if entry.document is None else digest_of(entry.document)
            if entry.document is not None:
                scope, body = self._scope(entry.location), dumps(entry.document).decode()
                rows.append((key, scope, self.store, entry.source_id, entry.type, str(entry.location), body))
        for batch in batches(replaced):
            Resource.objects.using(database()).filter(pk__in=batch).delete()
        upsert(Resource, ("key", "scope", "store", "source_id", "resource_type", "location", "body"), rows)
        return digests

    def source_ids(self) -> list[str]:
        return list(Resource.objects.using(database()).filter(store=self.store).values_list("source_id", flat=True))

    def _rows(self, source_ids: Collection[str]) -> models.QuerySet[Resource]:
        return Resource.objects.using(database()).filter(source_id__in=source_ids)

    def _scope(self, location: Location) -> str:
        return f"{self.store}{SEPARATOR}{location}"
