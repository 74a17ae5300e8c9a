"""A synced model of your own, served as one type of resource through a serializer."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

from django.core.exceptions import ValidationError
from django.db import models
from django.utils.functional import cached_property
from rest_framework.serializers import BaseSerializer

from django_fieldspace.api.media import as_sent, dumps
from django_fieldspace.contrib.icar.backings.base import Backing, Held, Outgoing
from django_fieldspace.contrib.icar.backings.rows import RowWriter
from django_fieldspace.contrib.icar.conf import get_icar_settings
from django_fieldspace.contrib.icar.locations import Location, Locations
from django_fieldspace.contrib.icar.models import database
from django_fieldspace.contrib.icar.resources import Entry, digest_of
from django_fieldspace.feed import ALL_SCOPES, Audience, Change, Feed
from django_fieldspace.feed.scopes import last_scopes
from django_fieldspace.models.managers import database_of
from django_fieldspace.models.relations import batches
from django_fieldspace.tracking.layout import label_of, scope_field, value_field


class ModelBacking(Backing):
    """Subclass this, and list the subclass in a dataset's ``MODELS``.

    A deleted row leaves only its primary key and its scope. So the sourceId comes from the key, and the
    location from the scope.
    """

    queryset: models.QuerySet[Any]
    #: Reads and writes the resource's own properties. The protocol's are added to its output.
    serializer_class: type[BaseSerializer[Any]]
    resource_type: str

    #: The scheme of the ids that the ``sync_scope`` column holds. Without it, the column holds ``scheme/id``.
    location_scheme: str | None = None
    #: The location of every row, for a model that has no ``sync_scope``.
    location: Location | None = None
    #: Goes before the primary key in a sourceId. Integer keys get one that names the server and the model.
    source_id_prefix: str | None = None
    #: A column that keeps the ``meta.source`` of pushed resources. Without it, all have the ``SOURCE`` setting.
    source_field: str | None = None

    sequential = True

    def get_queryset(self) -> models.QuerySet[Any]:
        """The same for every client. A row that leaves it is sent as deleted."""
        return self.queryset.all()

    def get_serializer(self, *args: Any, **kwargs: Any) -> BaseSerializer[Any]:
        return self.serializer_class(*args, **kwargs)

    def get_location(self, scope: Any) -> Location | None:
        """Override with ``get_scope()`` for another mapping. A scope's location must never change."""
        if self.location_scheme:
            return Location(self.location_scheme, str(scope)) if scope != "" else None
        try:
            return Location.parse(str(scope))
        except ValueError:
            return None

    def get_scope(self, location: Location) -> Any:
        """The value of the scope column for a location, or None if the model cannot have it."""
        if self.location_scheme:
            return location.id if location.scheme == self.location_scheme else None
        return str(location)

    def perform_save(self, serializer: BaseSerializer[Any], **fixed: Any) -> None:
        """Pass ``fixed`` on: it holds the key, the scope and the source."""
        serializer.save(**fixed)

    def perform_destroy(self, instance: models.Model) -> None:
        instance.delete()

    # The rest is for this package, and can change between releases.

    @cached_property
    def model(self) -> type[models.Model]:
        return self.get_queryset().model

    @cached_property
    def using(self) -> str:
        return database_of(self.get_queryset())

    @cached_property
    def source(self) -> str:
        return get_icar_settings().SOURCE

    @cached_property
    def prefix(self) -> str:
        if self.source_id_prefix is not None:
            return self.source_id_prefix
        return f"{self.source}/{label_of(self.model)}/" if self._is_numbered else ""

    @cached_property
    def _is_numbered(self) -> bool:
        return isinstance(value_field(self.model._meta.pk), models.IntegerField)

    @property
    def name(self) -> str:
        return f"{label_of(self.model)}:{self.resource_type}:{self.prefix}"

    @property
    def types(self) -> Sequence[str]:
        return (self.resource_type,)

    def key_for(self, source_id: str) -> Any:
        """The primary key that a sourceId stands for, or None."""
        if not source_id.startswith(self.prefix):
            return None
        field, text = value_field(self.model._meta.pk), source_id.removeprefix(self.prefix)
        if isinstance(field, models.UUIDField) and len(text) != 36:  # Every pulled sourceId is tried here.
            return None
        try:
            key = field.to_python(text)
            field.run_validators(key)
        except ValidationError:
            return None
        return key if text and str(key).lower() == text.lower() else None

    def scope_for(self, location: Location) -> Any:
        """A scope that reads back as exactly this location: herd "007" is not herd 7."""
        field = scope_field(self.model)
        if field is None or (scope := self.get_scope(location)) is None:
            return None
        try:
            scope = value_field(field).to_python(scope)
            value_field(field).run_validators(scope)
        except ValidationError:
            return None
        return scope if self.get_location(scope) == location else None

    def canonical(self, source_id: str) -> str:
        return source_id if (key := self.key_for(source_id)) is None else f"{self.prefix}{key}"

    def feed(self, locations: Locations) -> Feed[Any]:
        rows = self.get_queryset()
        if locations is None or scope_field(self.model) is None:
            return Feed(rows, Audience(ALL_SCOPES))
        return Feed(rows, Audience([self.scope_for(location) for location in locations]))

    def reaches(self, locations: Locations) -> bool:
        return locations is None or scope_field(self.model) is not None or self.location in locations

    def describe(self, feed: Feed[Any], changes: Sequence[Change[Any]]) -> list[Outgoing]:
        # A row that has lost its location is no longer a resource.
        gone = {change.id for change in changes if change.row is None or self._location_of(change.row) is None}
        scopes, sources, found = last_scopes(feed, gone), self._sources(gone), []
        serializer = self.get_serializer()
        for change in changes:
            source_id = f"{self.prefix}{change.id}"
            if change.id not in gone:
                document = self.represent(change.row, serializer)
                digest, meta = digest_of(document), document["meta"]
                meta.setdefault("modified", _moment(change.last_modified))
                entry = Entry(source_id, meta["source"], self.resource_type, Location(**document["location"]), document)
                found.append(Outgoing(entry, digest, change.position, len(dumps(document))))
                continue
            known = map(self.get_location, scopes.get(change.id, ())) if feed.view.field else [self.location]
            if location := next(filter(None, known), None):
                entry = Entry(source_id, sources.get(change.id) or self.source, self.resource_type, location)
                found.append(Outgoing(entry, "", change.position))
        return found

    def represent(self, row: Any, serializer: BaseSerializer[Any] | None = None) -> dict[str, Any]:
        content = as_sent((serializer or self.get_serializer()).to_representation(row))
        source = (self.source_field and getattr(row, self.source_field)) or self.source
        meta = {**(content.get("meta") or {}), "source": source, "sourceId": f"{self.prefix}{row.pk}"}
        location = self._location_of(row)
        ours = {"resourceType": self.resource_type, "location": location and location.as_json(), "meta": meta}
        return {**ours, **content, **ours}

    def visible(self, feed: Feed[Any], source_ids: Collection[str]) -> set[str]:
        rows = self._among(feed.rows(), source_ids)
        return {f"{self.prefix}{row.pk}" for row in rows if self._location_of(row)}

    def find(self, source_ids: Collection[str]) -> dict[str, Held]:
        found, rows = {}, self.model._base_manager.using(self.using).order_by("pk")
        if self.using == database():  # The row must not move between the check of its location and the write.
            rows = rows.select_for_update()
        stored = {f"{self.prefix}{row.pk}": row for row in self._among(rows, source_ids)}
        exposed = {row.pk: row for row in self._among(self.feed(None).rows(), stored)} if stored else {}
        for source_id, row in stored.items():
            digest = digest_of(self.represent(exposed[row.pk])) if row.pk in exposed else ""
            location = self._location_of(row)
            found[source_id] = Held(self, exposed.get(row.pk), self.resource_type, location, digest, row.sync_position)
        return found

    def reserves(self, source_id: str) -> bool:
        return bool(self.prefix) and self._is_numbered and self.key_for(source_id) is not None

    def deleted_at(self, source_ids: Collection[str]) -> dict[str, int]:
        stamps = self.feed(None).last_stamps(self._keys(source_ids))
        return {f"{self.prefix}{key}": stamp for key, stamp in stamps.items()}

    def is_unchanged(self, entry: Entry, held: Held) -> bool:
        return entry.location == held.location and RowWriter(self, entry).matches(held.row)

    def write(self, entries: Sequence[Entry], held: Mapping[str, Held]) -> dict[str, str]:
        digests = {}
        for entry in entries:
            row = RowWriter(self, entry).apply()
            digests[entry.source_id] = "" if row is None else digest_of(self.represent(row))
        return digests

    def _location_of(self, row: Any) -> Location | None:
        if (field := scope_field(self.model)) is None:
            return self.location
        scope = getattr(row, field.attname)
        return None if scope is None else self.get_location(scope)

    def _keys(self, source_ids: Collection[str]) -> list[Any]:
        return [key for source_id in source_ids if (key := self.key_for(source_id)) is not None]

    def _among(self, rows: models.QuerySet[Any], source_ids: Collection[str]) -> Iterator[Any]:
        for batch in batches(self._keys(source_ids)):
            yield from rows.filter(pk__in=batch)

    def _sources(self, keys: Collection[Any]) -> dict[Any, str]:
        if not self.source_field:
            return {}
        rows = self.model._base_manager.using(self.using).values_list("pk", self.source_field)
        return {key: source for batch in batches(keys) for key, source in rows.filter(pk__in=batch)}


def _moment(stamp: int) -> str:
    return datetime.fromtimestamp(stamp / 1000, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
