"""What holds a dataset's resources: the interface, and ``ModelBacking`` for your own models."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias, cast

from django.core.exceptions import PermissionDenied, ValidationError
from django.db import DataError, IntegrityError, models
from django.utils.functional import cached_property
from rest_framework import exceptions, serializers
from rest_framework.fields import CreateOnlyDefault
from rest_framework.serializers import BaseSerializer

from django_fieldspace.api.http import errors
from django_fieldspace.api.http.errors import Refusal
from django_fieldspace.api.http.media import as_sent, dumps
from django_fieldspace.api.serializers.public_ids import prefetch_public_ids, use_public_ids
from django_fieldspace.api.write.fields import (
    changes_something,
    fill_defaults,
    model_field_of,
    prepare_file_fields,
)
from django_fieldspace.backends.transactions import join_queue, writing
from django_fieldspace.compat import database_of
from django_fieldspace.contrib.icar.conf import get_icar_settings
from django_fieldspace.contrib.icar.models import database
from django_fieldspace.contrib.icar.resources import (
    Entry,
    Location,
    Locations,
    Rejected,
    digest_of,
    format_stamp,
)
from django_fieldspace.declarations import (
    id_field,
    id_of,
    is_soft,
    label_of,
    scope_field,
    scope_path,
    value_field,
    with_id,
)
from django_fieldspace.feed import ALL_SCOPES, Audience, Change, Feed
from django_fieldspace.feed.audience import CallersAudience
from django_fieldspace.feed.scopes import last_scopes
from django_fieldspace.models.deletion import batches, by_ids, vacate
from django_fieldspace.models.managers import inherited_key

__all__ = ["Location", "ModelBacking"]

UUID_LENGTH = 36

Serializer: TypeAlias = "serializers.Serializer[Any]"

#: What a serializer, a hook or the database raises for a resource that is at fault.
REFUSALS = (
    exceptions.APIException,
    ValidationError,
    PermissionDenied,
    models.ProtectedError,
    models.RestrictedError,
    DataError,
    OverflowError,
)


@dataclass(frozen=True, slots=True)
class StoredResource:
    """What a backing has under a sourceId."""

    backing: Backing
    row: Any
    type: str
    location: Location | None
    #: The content's digest. Empty for a row that is soft-deleted or left out, and may come back.
    digest: str
    stamp: int
    #: Empty where the backing does not keep it.
    source: str = ""


@dataclass(frozen=True, slots=True)
class Outgoing:
    """A change that is ready to send, with what its version and its page's size depend on."""

    entry: Entry
    digest: str
    stamp: int
    size: int = 0


class Backing(ABC):
    """What reading and writing a dataset need from each thing that holds its resources."""

    #: Whether one write can depend on another, so that even superseded ones must be made.
    sequential: bool
    #: Unique among the backings of a project.
    name: str
    #: The resource types that it takes. Empty means any.
    types: Sequence[str]

    @abstractmethod
    def feed(self, locations: Locations, reader: str | None = None) -> Feed[Any]:
        """Return the feed of these locations. For a ``reader``, it follows changes to them."""

    def audience(self, scopes: Sequence[Any], reader: str | None) -> Audience:
        if reader is None:
            return Audience(scopes)
        name = repr((reader, self.name))
        return CallersAudience(scopes, name, caller=name)

    @abstractmethod
    def describe(self, feed: Feed[Any], changes: Sequence[Change[Any]]) -> list[Outgoing]:
        """Return the changes as resources, without those that no client can have had."""

    @abstractmethod
    def visible(self, feed: Feed[Any], source_ids: Collection[str]) -> set[str]: ...

    @abstractmethod
    def find(self, source_ids: Collection[str]) -> dict[str, StoredResource]:
        """Return what it has, in any location. Call it in the transaction that will write."""

    @abstractmethod
    def is_unchanged(self, entry: Entry, stored: StoredResource) -> bool: ...

    @abstractmethod
    def write(
        self, entries: Sequence[Entry], stored: Mapping[str, StoredResource]
    ) -> dict[str, str]:
        """Apply the entries, and return the digest that each sourceId is left with."""

    def takes(self, resource_type: str) -> bool:
        return not self.types or resource_type in self.types

    def canonical(self, source_id: str) -> str:
        """Return the sourceId as the feed will spell it."""
        return source_id

    def reserves(self, source_id: str) -> bool:
        """Whether it may give this sourceId to a row of its own one day."""
        return False

    def deleted_at(self, source_ids: Collection[str]) -> dict[str, int]:
        """Return the stamps of deletions that may have left no receipt."""
        return {}

    def reaches(self, locations: Locations) -> bool:
        """Whether to read it for these locations. False if ``feed()`` would show others too."""
        return True


class ModelBacking(Backing):
    """Serves a synced model as one type of resource. List a subclass in a dataset's ``MODELS``.

    A deleted row leaves only its id and its scope. So the sourceId comes from the id, and the
    location from the scope.
    """

    queryset: models.QuerySet[Any]
    #: Reads and writes the resource's own properties. The protocol's are added to its output.
    serializer_class: type[BaseSerializer[Any]]
    resource_type: str

    #: The scheme of the ids in the ``sync_scope`` column. Without it, that holds ``scheme/id``.
    location_scheme: str | None = None
    #: The location of every row, for a model that has no ``sync_scope``.
    location: Location | None = None
    #: Goes before the id in a sourceId. For integer ids, it names the server and model.
    source_id_prefix: str | None = None
    #: A column for the ``meta.source`` of pushed resources. Without it, all have ``SOURCE``.
    source_field: str | None = None

    def get_queryset(self) -> models.QuerySet[Any]:
        """Return the rows, the same for every client. A row that leaves them is sent as deleted."""
        return self.queryset.all()

    def get_serializer(self, *args: Any, **kwargs: Any) -> BaseSerializer[Any]:
        return self.serializer_class(*args, **kwargs)

    def get_location(self, scope: Any) -> Location | None:
        """Return a scope's location, which must never change. Override with ``get_scope()``."""
        if self.location_scheme:
            return Location(self.location_scheme, str(scope)) if scope != "" else None
        try:
            return Location.parse(str(scope))
        except ValueError:
            return None

    def get_scope(self, location: Location) -> Any:
        """Return the scope column's value for a location, or None if the model cannot have it."""
        if self.location_scheme:
            return location.id if location.scheme == self.location_scheme else None
        return str(location)

    def perform_save(self, serializer: BaseSerializer[Any], **fixed: Any) -> None:
        """Save the row. An override must pass on ``fixed``: the key, the scope and the source."""
        serializer.save(**fixed)

    def perform_destroy(self, instance: models.Model) -> None:
        instance.delete()

    # The rest is for this package, and can change between releases.

    sequential = True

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
        return isinstance(value_field(id_field(self.model)), models.IntegerField)

    def source_id_for(self, key: object) -> str:
        return f"{self.prefix}{key}"

    def key_for(self, source_id: str) -> Any:
        """Return the id that a sourceId stands for, or None."""
        if not source_id.startswith(self.prefix):
            return None
        text = source_id.removeprefix(self.prefix)
        field = value_field(id_field(self.model))
        # Every pulled sourceId is tried here, and a failed parse is slow.
        if isinstance(field, models.UUIDField) and len(text) != UUID_LENGTH:
            return None
        key = _cleaned(field, text)
        return key if text and str(key).lower() == text.lower() else None

    def scope_for(self, location: Location) -> Any:
        """Return the scope that reads back as exactly this location: herd "007" is not herd 7."""
        field = scope_field(self.model)
        if field is None or (given := self.get_scope(location)) is None:
            return None
        scope = _cleaned(value_field(field), given)
        return scope if scope is not None and self.get_location(scope) == location else None

    def location_of(self, row: models.Model) -> Location | None:
        field = scope_field(self.model)
        if field is None:
            return self.location
        scope = getattr(row, field.attname)
        return None if scope is None else self.get_location(scope)

    def source_of(self, row: models.Model) -> str:
        own = getattr(row, self.source_field) if self.source_field else None
        return own or self.source

    def represent(
        self, row: models.Model, serializer: BaseSerializer[Any] | None = None
    ) -> dict[str, Any]:
        serializer = serializer or use_public_ids(self.get_serializer())
        content = as_sent(serializer.to_representation(row))
        meta = dict(content.get("meta") or {})
        meta["source"] = self.source_of(row)
        meta["sourceId"] = self.source_id_for(id_of(row))
        location = self.location_of(row)
        protocol = {
            "resourceType": self.resource_type,
            "location": location.as_json() if location else None,
            "meta": meta,
        }
        # The protocol's properties come first, and win over the serializer's.
        return {**protocol, **content, **protocol}

    @cached_property
    def name(self) -> str:  # type: ignore[override]
        return f"{label_of(self.model)}:{self.resource_type}:{self.prefix}"

    @cached_property
    def types(self) -> Sequence[str]:  # type: ignore[override]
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

    def find(self, source_ids: Collection[str]) -> dict[str, StoredResource]:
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
            found[source_id] = StoredResource(
                backing=self,
                row=exposed.get(row.pk),
                type=self.resource_type,
                location=self.location_of(row),
                digest=self._digest_of(exposed.get(row.pk)),
                stamp=row.sync_position,
                source=self.source_of(row) if self.source_field else "",
            )
        return found

    def reserves(self, source_id: str) -> bool:
        return bool(self.prefix) and self._is_numbered and self.key_for(source_id) is not None

    def deleted_at(self, source_ids: Collection[str]) -> dict[str, int]:
        stamps = self.feed(None).last_stamps(self._keys(source_ids))
        return {self.source_id_for(key): stamp for key, stamp in stamps.items()}

    def is_unchanged(self, entry: Entry, stored: StoredResource) -> bool:
        return entry.location == stored.location and RowWriter(self, entry).matches(stored.row)

    def write(
        self, entries: Sequence[Entry], stored: Mapping[str, StoredResource]
    ) -> dict[str, str]:
        return {
            entry.source_id: self._digest_of(RowWriter(self, entry).apply()) for entry in entries
        }

    def _outgoing(self, change: Change[Any], serializer: BaseSerializer[Any]) -> Outgoing:
        assert change.row is not None
        document = self.represent(change.row, serializer)
        digest = digest_of(document)  # Before ``modified`` is added, which is not content.
        meta = document["meta"]
        meta.setdefault("modified", format_stamp(change.last_modified))
        source_id = self.source_id_for(change.id)
        location = Location(**document["location"])
        entry = Entry(source_id, meta["source"], self.resource_type, location, document)
        return Outgoing(entry, digest, change.position, len(dumps(document)))

    def _last_location(self, scopes: Iterable[object]) -> Location | None:
        if scope_field(self.model) is None:
            return self.location
        return next(filter(None, map(self.get_location, scopes)), None)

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


class RowWriter:
    """Creates, replaces or deletes the row of one resource.

    It shares with a PUT the code in ``api.write.fields``, which fills in what the resource omits.
    No viewset runs: ``writes.py`` does the authorising and locking.
    """

    def __init__(self, backing: ModelBacking, entry: Entry) -> None:
        self.backing = backing
        self.entry = entry
        self.model = backing.model
        self.key = backing.key_for(entry.source_id)
        self._has_id = with_id(self.model, self.key)

    def apply(self) -> models.Model | None:
        """Write the entry. Return the row, or None after a deletion."""
        try:
            row = self._current()
            if self.entry.document is not None:
                return self._write(row)
            if row is not None:
                self.backing.perform_destroy(row)
        except REFUSALS as error:
            problem = errors.describe(error)
            messages_by_path = problem.details.get("fields", {"": [problem.message]})
            path, messages = next(iter(messages_by_path.items()))
            raise self._rejected(" ".join(messages), path, problem.status) from error
        except IntegrityError as error:
            cause = str(error).partition("\n")[0]
            message = f"The database refused this resource: {cause}."
            raise self._rejected(message, status=409) from error
        return None

    def matches(self, row: models.Model) -> bool:
        """Whether the resource says what the row already does, as the serializer reads it."""
        if self.backing.source_field and self.backing.source_of(row) != self.entry.source:
            return False
        sent = self._serializer(row, self.entry.as_json())
        # The row is read back through the serializer, whose output may be less exact than it.
        current = self._serializer(row, self.backing.represent(row))
        if not sent.is_valid() or not current.is_valid():
            return False
        self._complete(sent)
        self._complete(current)
        sent_values = dict(sent.validated_data)
        current_values = current.validated_data
        if current_values.keys() - sent_values.keys() - _set_at_creation(sent):
            return False

        differing = {
            attribute: self._comparable(attribute, value)
            for attribute, value in sent_values.items()
            if attribute not in current_values or current_values[attribute] != value
        }
        for attribute in self._arbitrary_defaults(sent):
            differing.pop(attribute, None)

        # Only the row itself can tell about the rest, such as write-only fields.
        sent.validated_data.clear()
        sent.validated_data.update(differing)
        return not changes_something(sent, row)

    def _current(self) -> models.Model | None:
        """Return the row that has the key, which may be soft-deleted."""
        if self.key is None:
            expected = f"a valid {type(id_field(self.model)).__name__} value"
            if self.backing.prefix:
                expected = f"{self.backing.prefix!r} followed by {expected}"
            raise self._rejected(f"For {self.entry.type} this must be {expected}.", "meta.sourceId")
        row = self.model._base_manager.using(self.backing.using).filter(self._has_id).first()
        if row is None or self._is_deleted(row):
            return row
        exposed = self._exposed()
        if exposed is None:
            problem = "This belongs to a record that the dataset does not expose."
            raise self._rejected(problem, "meta.sourceId", 409)
        return exposed

    def _exposed(self) -> models.Model | None:
        """Return the row as the queryset gives it, with any annotations for the serializer."""
        return self.backing.get_queryset().using(self.backing.using).filter(self._has_id).first()

    def _write(self, row: models.Model | None) -> models.Model:
        fixed = self._fixed()
        if row is not None and not self._is_deleted(row):
            return self._save(row, fixed)

        key_field = id_field(self.model)
        fixed[key_field.attname] = self.key
        if row is not None:
            # A pull can write to a model in another database, where no transaction is open.
            with writing(self.backing.using):
                vacate(self.model, row.pk, self.backing.using)
                return self._save(None, fixed | inherited_key(self.model, row.pk, fixed))
        if key_field.db_returning and isinstance(key_field, models.IntegerField):
            reason = f"this server numbers each new {self.entry.type} itself"
            raise self._rejected(f"There is no such resource, and {reason}.", "meta.sourceId")
        return self._save(None, fixed)

    def _save(self, row: models.Model | None, fixed: dict[str, Any]) -> models.Model:
        serializer = self._serializer(row, self.entry.as_json())
        serializer.is_valid(raise_exception=True)
        self._complete(serializer)
        if scope_path(self.model):
            self._save_below_parent(serializer, fixed)
        else:
            self.backing.perform_save(serializer, **fixed)
        saved = self._exposed()
        if saved is None:
            raise self._rejected("The dataset does not expose a resource with this content.")
        return saved

    def _save_below_parent(self, serializer: Any, fixed: dict[str, Any]) -> None:
        """Save a row whose parent decides its location, and refuse it if that is another."""
        stored = self.model._base_manager.using(self.backing.using).filter(self._has_id)
        scope = self.backing.scope_for(self.entry.location)
        with writing(self.backing.using):
            self.backing.perform_save(serializer, **fixed)
            if not stored.filter(**{str(scope_path(self.model)): scope}).exists():
                raise self._rejected("Its parent is not at this location.", "location", 403)

    def _fixed(self) -> dict[str, Any]:
        """Return the columns that the protocol's own properties decide."""
        location = self.entry.location
        field = scope_field(self.model)
        scope = self.backing.scope_for(location)
        is_kept = location == self.backing.location if field is None else scope is not None
        if is_kept and isinstance(field, models.ForeignKey):
            parents = field.related_model._default_manager.using(self.backing.using)
            is_kept = parents.filter(**{field.target_field.attname: scope}).exists()
        if not is_kept:
            problem = f"This server keeps no {self.entry.type} for {location}."
            raise self._rejected(problem, "location")
        fixed = {} if field is None else {field.attname: scope}

        source_field = self.backing.source_field
        if source_field:
            limit = getattr(self.model._meta.get_field(source_field), "max_length", None)
            if limit and len(self.entry.source) > limit:
                problem = f"This is longer than the limit of {limit} characters."
                raise self._rejected(problem, "meta.source")
            fixed[source_field] = self.entry.source
        return fixed

    def _serializer(self, row: models.Model | None, data: dict[str, Any]) -> Serializer:
        context = {"location": self.entry.location}
        serializer = use_public_ids(self.backing.get_serializer(row, data=data, context=context))
        prepare_file_fields(serializer, self.model, row)
        return cast(Serializer, serializer)

    def _complete(self, serializer: Serializer) -> None:
        """Reset omitted fields to their defaults, and drop those that the protocol decides."""
        self._fill(serializer, serializer.fields)
        for field in (id_field(self.model), scope_field(self.model)):
            if field is not None:
                serializer.validated_data.pop(field.name, None)
                serializer.validated_data.pop(field.attname, None)

    def _fill(self, serializer: Serializer, names: Iterable[str]) -> None:
        try:
            fill_defaults(serializer, self.model, names)
        except Refusal as refusal:
            path = refusal.details["field"]
            raise self._rejected(str(refusal), path, refusal.status_code) from refusal

    def _arbitrary_defaults(self, sent: Serializer) -> list[str]:
        """Return the omitted attributes whose default is new each time, such as ``uuid4``.

        Any value counts as that default. Otherwise a repeat would always be a change, and a peer
        that lacks the field would echo the resource for ever.
        """
        omitted = [
            name
            for name, field in sent.fields.items()
            if field.get_value(sent.initial_data) is serializers.empty
        ]
        first = self._defaults(sent, omitted)
        second = self._defaults(sent, omitted)
        return [
            attribute
            for attribute, value in first.items()
            if value != second[attribute] or _is_sql(self._comparable(attribute, value))
        ]

    def _defaults(self, serializer: Serializer, names: list[str]) -> dict[str, Any]:
        """Return these fields' defaults. This overwrites the serializer's validated data."""
        serializer.validated_data.clear()
        self._fill(serializer, names)
        return dict(serializer.validated_data)

    def _comparable(self, attribute: str, value: object) -> object:
        """Return the value, or the ``db_default`` that it stands for."""
        column = model_field_of(self.model, attribute)
        if not _is_sql(value) or column is None or not column.has_db_default():
            return value
        if isinstance(column.db_default, models.Value):
            return column.db_default.value
        return column.db_default

    def _is_deleted(self, row: Any) -> bool:
        return is_soft(self.model) and row.deleted

    def _rejected(self, problem: str, path: str = "", status: int = 400) -> Rejected:
        return Rejected(problem, self.entry.index, path, status)


def _set_at_creation(serializer: Serializer) -> set[object]:
    """Return the attributes that an update leaves alone if it omits them."""
    fields = serializer.fields.values()
    return {field.source for field in fields if isinstance(field.default, CreateOnlyDefault)}


def _is_sql(value: object) -> bool:
    return isinstance(value, models.Expression)


def _cleaned(field: Any, given: object) -> Any:
    """Return the value as the model field stores it, or None if it is not valid."""
    try:
        value = field.to_python(given)
        field.run_validators(value)
    except ValidationError:
        return None
    return value
