"""The built-in store: any type of resource, kept as it was sent, within a quota."""

from __future__ import annotations

import json
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

from django.db import connections, models

from django_fieldspace.api.http.media import dumps
from django_fieldspace.backends import operations_for
from django_fieldspace.contrib.icar.backings import Backing, Outgoing, StoredResource
from django_fieldspace.contrib.icar.conf import get_icar_settings
from django_fieldspace.contrib.icar.models import Resource, database
from django_fieldspace.contrib.icar.resources import Entry, Location, Locations, Rejected, digest_of
from django_fieldspace.feed import ALL_SCOPES, Audience, Change, Feed
from django_fieldspace.feed.scopes import last_scopes
from django_fieldspace.models.deletion import BATCH, batches
from django_fieldspace.query.expressions import rows_that_fit

UPSERT = "INSERT INTO {table} ({columns}) {source} ON CONFLICT ({key}) DO UPDATE SET {assignments}"
#: Rows in one statement. A driver makes several copies of them.
UPSERT_ROWS = 5_000

#: Joins the parts of a key or scope. Identifiers hold no control characters.
SEPARATOR = "\t"
COLUMNS = ("key", "scope", "store", "source_id", "resource_type", "location", "body")


class WholeStoreFeed(Feed[Resource]):
    """Every location of one store. A row never changes store, so others' are not departures."""

    def __init__(self, store: str) -> None:
        super().__init__(Resource.objects.filter(store=store), Audience(ALL_SCOPES))
        self.narrowed = False
        self.prefix = store + SEPARATOR

    def departures(self, *args: Any, **kwargs: Any) -> list[models.QuerySet[Any]]:
        return [
            gone.filter(record_id__startswith=self.prefix)
            for gone in super().departures(*args, **kwargs)
        ]


class StoreBacking(Backing):
    sequential = False

    def __init__(self, store: str, types: Sequence[str] = ()) -> None:
        self.name = store
        self.types = types

    def feed(self, locations: Locations, reader: str | None = None) -> Feed[Any]:
        if locations is None:
            return WholeStoreFeed(self.name)
        scopes = [self._scope(location) for location in locations]
        return Feed(Resource, self.audience(scopes, reader))

    def describe(self, feed: Feed[Any], changes: Sequence[Change[Any]]) -> list[Outgoing]:
        scopes = last_scopes(feed, [change.id for change in changes if change.deleted])
        found = []
        for change in changes:
            _, source_id, resource_type, source = change.id.split(SEPARATOR)
            row = change.row
            if row is not None:
                document = json.loads(row.body)
                location = Location.parse(row.location)
                entry = Entry(source_id, source, resource_type, location, document)
                size = len(row.body.encode())
                found.append(Outgoing(entry, digest_of(document), change.position, size))
            elif change.id in scopes:
                last_scope = scopes[change.id][0]
                location = Location.parse(last_scope.partition(SEPARATOR)[2])
                entry = Entry(source_id, source, resource_type, location)
                found.append(Outgoing(entry, "", change.position))
        return found

    def visible(self, feed: Feed[Any], source_ids: Collection[str]) -> set[str]:
        found = set()
        for batch in batches(source_ids):
            rows = self._rows(batch).values_list("source_id", "store", "scope")
            for source_id, store, scope in rows:
                # Not in the query, or SQLite may search by the scope instead of by sourceId.
                if store == self.name and feed.visibility.includes(scope):
                    found.add(source_id)
        return found

    def find(self, source_ids: Collection[str]) -> dict[str, StoredResource]:
        """Look in every store, configured or not: a sourceId is unique across them."""
        found = {}
        for batch in batches(source_ids):
            for row in _in_pages(self._rows(batch)):
                found[row.source_id] = StoredResource(
                    backing=self if row.store == self.name else StoreBacking(row.store),
                    row=row.key,
                    type=row.resource_type,
                    location=Location.parse(row.location),
                    digest=digest_of(json.loads(row.body)),
                    stamp=row.sync_position,
                    source=row.key.rpartition(SEPARATOR)[2],
                )
        return found

    def is_unchanged(self, entry: Entry, stored: StoredResource) -> bool:
        return entry.document is not None and digest_of(entry.document) == stored.digest

    def write(
        self, entries: Sequence[Entry], stored: Mapping[str, StoredResource]
    ) -> dict[str, str]:
        digests: dict[str, str] = {}
        for start in range(0, len(entries), UPSERT_ROWS):
            digests |= self._write(entries[start : start + UPSERT_ROWS], stored)
        return digests

    def _write(
        self, entries: Sequence[Entry], stored: Mapping[str, StoredResource]
    ) -> dict[str, str]:
        rows = []
        removed_keys = []
        digests = {}
        for entry in entries:
            key = SEPARATOR.join((self.name, entry.source_id, entry.type, entry.source))
            old = stored.get(entry.source_id)
            if old and (entry.document is None or old.row != key):
                removed_keys.append(old.row)
            if entry.document is None:
                digests[entry.source_id] = ""
                continue
            digests[entry.source_id] = digest_of(entry.document)
            scope = self._scope(entry.location)
            location = str(entry.location)
            body = dumps(entry.document).decode()
            rows.append((key, scope, self.name, entry.source_id, entry.type, location, body))
        for batch in batches(removed_keys):
            Resource.objects.using(database()).filter(pk__in=batch).only("pk").delete()
        upsert(Resource, COLUMNS, rows)
        return digests

    def count(self, locations: Collection[Location]) -> dict[Location, int]:
        """Count its resources in each of the locations that has any."""
        by_scope = {self._scope(location): location for location in locations}
        counts = {}
        for batch in batches(by_scope):
            rows = Resource.objects.using(database()).filter(scope__in=batch)
            for scope, count in rows.values_list("scope").annotate(count=models.Count("*")):
                counts[by_scope[scope]] = count
        return counts

    def source_ids(self) -> list[str]:
        rows = Resource.objects.using(database()).filter(store=self.name)
        return list(rows.values_list("source_id", flat=True))

    def _rows(self, source_ids: Collection[str]) -> models.QuerySet[Resource]:
        return Resource.objects.using(database()).filter(source_id__in=source_ids)

    def _scope(self, location: Location) -> str:
        return f"{self.name}{SEPARATOR}{location}"


def _in_pages(rows: models.QuerySet[Resource]) -> Iterator[Resource]:
    """Load the rows a page at a time, since a small push can name many large resources."""
    max_bytes = get_icar_settings().MAX_PAGE_BYTES
    ordered = rows.order_by("source_id")
    remaining = ordered
    while True:
        count = rows_that_fit(remaining, BATCH, max_bytes)
        page = list(remaining[:count])
        yield from page
        if len(page) < count or count == BATCH:
            return
        remaining = ordered.filter(source_id__gt=page[-1].source_id)


class Quota:
    """Holds one push to ``MAX_RESOURCES_PER_LOCATION``.

    Make it before taking the write lock: counting a large location must not hold up other writers.
    So pushes that overlap can together pass the limit, by no more than they contain.
    """

    def __init__(self, routed: Iterable[tuple[Backing, Entry]]) -> None:
        named: defaultdict[StoreBacking, set[Location]] = defaultdict(set)
        for backing, entry in routed:
            if isinstance(backing, StoreBacking) and entry.document is not None:
                named[backing].add(entry.location)
        #: These two are keyed by a store's name and a location.
        self.stored: dict[tuple[str, Location], int] = {}
        for store, locations in named.items():
            for location, count in store.count(locations).items():
                self.stored[store.name, location] = count
        self.gains: Counter[tuple[str, Location]] = Counter()

    def note(self, backing: Backing, entry: Entry, replaced: StoredResource | None) -> None:
        if not isinstance(backing, StoreBacking):
            return
        if entry.document is not None:
            self.gains[backing.name, entry.location] += 1
        if replaced is not None and replaced.location is not None:
            self.gains[backing.name, replaced.location] -= 1

    def check(self) -> None:
        """Refuse a push that grows a location past the limit. A full one can still be edited."""
        limit = get_icar_settings().MAX_RESOURCES_PER_LOCATION
        for (store, location), gain in self.gains.items():
            if gain > 0 and self.stored.get((store, location), 0) + gain > limit:
                raise Rejected(
                    f"{location} would have more resources than the limit of {limit} "
                    "(MAX_RESOURCES_PER_LOCATION). Delete some, or ask for a higher limit."
                )


def upsert(
    model: type[models.Model], names: Sequence[str], rows: Sequence[Sequence[str | int]]
) -> None:
    """Insert or update plain tuples, in order. The first column is the primary key.

    Building model instances would take most of a pull's time.
    """
    if not rows:
        return
    connection = connections[database()]
    columns = [connection.ops.quote_name(name) for name in names]
    parts = {
        "table": connection.ops.quote_name(model._meta.db_table),
        "columns": ", ".join(columns),
        "key": columns[0],
        "assignments": ", ".join(f"{column} = excluded.{column}" for column in columns[1:]),
    }
    operations_for(connection).insert_rows(UPSERT.format(source="{source}", **parts), rows)
