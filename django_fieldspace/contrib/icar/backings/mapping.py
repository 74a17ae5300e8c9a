"""How a model's rows correspond to resources: their sourceIds, locations and content."""

from __future__ import annotations

from typing import Any

from django.core.exceptions import ValidationError
from django.db import models
from django.utils.functional import cached_property
from rest_framework.serializers import BaseSerializer

from django_fieldspace.api.http.media import as_sent
from django_fieldspace.api.serializers.public_ids import use_public_ids
from django_fieldspace.compat import database_of
from django_fieldspace.contrib.icar.conf import get_icar_settings
from django_fieldspace.contrib.icar.locations import Location
from django_fieldspace.declarations import id_field, id_of, label_of, scope_field, value_field

UUID_LENGTH = 36


class ModelMapping:
    """The part of ``ModelBacking`` that a project sets and overrides.

    A deleted row leaves only its id and its scope. So the sourceId comes from the id,
    and the location from the scope.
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
        """The same for every client. A row that leaves it is sent as deleted."""
        return self.queryset.all()

    def get_serializer(self, *args: Any, **kwargs: Any) -> BaseSerializer[Any]:
        return self.serializer_class(*args, **kwargs)

    def get_location(self, scope: Any) -> Location | None:
        """Override with ``get_scope()`` for another mapping. A scope's location never changes."""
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
        return isinstance(value_field(id_field(self.model)), models.IntegerField)

    def source_id_for(self, key: object) -> str:
        return f"{self.prefix}{key}"

    def key_for(self, source_id: str) -> Any:
        """The id that a sourceId stands for, or None."""
        if not source_id.startswith(self.prefix):
            return None
        text = source_id.removeprefix(self.prefix)
        field = value_field(id_field(self.model))
        # Every pulled sourceId is tried here, and a failed parse is slow.
        if isinstance(field, models.UUIDField) and len(text) != UUID_LENGTH:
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
        if field is None:
            return None
        scope = self.get_scope(location)
        if scope is None:
            return None
        try:
            scope = value_field(field).to_python(scope)
            value_field(field).run_validators(scope)
        except ValidationError:
            return None
        return scope if self.get_location(scope) == location else None

    def location_of(self, row: models.Model) -> Location | None:
        field = scope_field(self.model)
        if field is None:
            return self.location
        scope = getattr(row, field.attname)
        return None if scope is None else self.get_location(scope)

    def source_of(self, row: models.Model) -> str:
        if not self.source_field:
            return self.source
        return getattr(row, self.source_field) or self.source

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
