"""Creates, replaces or deletes the row of one resource."""

from __future__ import annotations

from typing import Any

from django.core import exceptions as django_exceptions
from django.db import DataError, IntegrityError, models
from rest_framework import exceptions

from django_fieldspace.api.http import errors
from django_fieldspace.contrib.icar.backings.mapping import ModelMapping
from django_fieldspace.contrib.icar.backings.replacement import Replacement
from django_fieldspace.contrib.icar.resources import Entry, Rejected
from django_fieldspace.declarations import id_field, is_soft, scope_field, scope_path, with_id
from django_fieldspace.models.deletion import vacate
from django_fieldspace.models.replacement import inherited_key
from django_fieldspace.tracking.transactions import writing

REFUSALS = (
    exceptions.APIException,
    django_exceptions.ValidationError,
    django_exceptions.PermissionDenied,
    models.ProtectedError,
    models.RestrictedError,
    DataError,
    OverflowError,
)


class RowWriter:
    def __init__(self, mapping: ModelMapping, entry: Entry) -> None:
        self.mapping = mapping
        self.entry = entry
        self.model = mapping.model
        self.key = mapping.key_for(entry.source_id)
        self._has_id = with_id(self.model, self.key)

    def apply(self) -> models.Model | None:
        """Returns the row, or None after a deletion."""
        try:
            row = self._current()
            if self.entry.document is not None:
                return self._write(row)
            if row is not None:
                self.mapping.perform_destroy(row)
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

    def _current(self) -> models.Model | None:
        """The row that has the key, which may be soft-deleted."""
        if self.key is None:
            expected = f"a valid {type(id_field(self.model)).__name__} value"
            if self.mapping.prefix:
                expected = f"{self.mapping.prefix!r} followed by {expected}"
            raise self._rejected(f"For {self.entry.type} this must be {expected}.", "meta.sourceId")
        row = self.model._base_manager.using(self.mapping.using).filter(self._has_id).first()
        if row is None or self._is_deleted(row):
            return row
        exposed = self._exposed()
        if exposed is None:
            problem = "This belongs to a record that the dataset does not expose."
            raise self._rejected(problem, "meta.sourceId", 409)
        return exposed

    def _exposed(self) -> models.Model | None:
        """The row as the queryset gives it, with any annotations that the serializer reads."""
        return self.mapping.get_queryset().using(self.mapping.using).filter(self._has_id).first()

    def _write(self, row: models.Model | None) -> models.Model:
        fixed = self._fixed()
        if row is not None and not self._is_deleted(row):
            return self._save(row, fixed)

        key_field = id_field(self.model)
        fixed[key_field.attname] = self.key
        if row is not None:
            # A pull can write to a model in another database, where no transaction is open.
            with writing(self.mapping.using):
                vacate(self.model, row.pk, self.mapping.using)
                return self._save(None, fixed | inherited_key(self.model, row.pk, fixed))
        if key_field.db_returning and isinstance(key_field, models.IntegerField):
            raise self._rejected(
                "There is no such resource, "
                f"and this server numbers each new {self.entry.type} itself.",
                "meta.sourceId",
            )
        return self._save(None, fixed)

    def _save(self, row: models.Model | None, fixed: dict[str, Any]) -> models.Model:
        serializer = Replacement(self.mapping, self.entry).validated(row)
        if scope_path(self.model):
            self._save_below_parent(serializer, fixed)
        else:
            self.mapping.perform_save(serializer, **fixed)
        saved = self._exposed()
        if saved is None:
            raise self._rejected("The dataset does not expose a resource with this content.")
        return saved

    def _save_below_parent(self, serializer: Any, fixed: dict[str, Any]) -> None:
        """The row's parent decides its location, whatever the resource says."""
        stored = self.model._base_manager.using(self.mapping.using).filter(self._has_id)
        scope = self.mapping.scope_for(self.entry.location)
        with writing(self.mapping.using):
            self.mapping.perform_save(serializer, **fixed)
            if not stored.filter(**{str(scope_path(self.model)): scope}).exists():
                raise self._rejected("Its parent is not at this location.", "location", 403)

    def _fixed(self) -> dict[str, Any]:
        """The columns that the protocol's own properties decide."""
        location = self.entry.location
        if not self._keeps_location():
            problem = f"This server keeps no {self.entry.type} for {location}."
            raise self._rejected(problem, "location")
        fixed = {}
        field = scope_field(self.model)
        if field is not None:
            fixed[field.attname] = self.mapping.scope_for(location)

        source_field = self.mapping.source_field
        if source_field:
            limit = getattr(self.model._meta.get_field(source_field), "max_length", None)
            if limit and len(self.entry.source) > limit:
                problem = f"This is longer than the limit of {limit} characters."
                raise self._rejected(problem, "meta.source")
            fixed[source_field] = self.entry.source
        return fixed

    def _keeps_location(self) -> bool:
        field = scope_field(self.model)
        if field is None:
            return self.entry.location == self.mapping.location
        scope = self.mapping.scope_for(self.entry.location)
        if scope is None:
            return False
        if not isinstance(field, models.ForeignKey):
            return True
        parents = field.related_model._default_manager.using(self.mapping.using)
        return parents.filter(**{field.target_field.attname: scope}).exists()

    def _is_deleted(self, row: Any) -> bool:
        return is_soft(self.model) and row.deleted

    def _rejected(self, problem: str, path: str = "", status: int = 400) -> Rejected:
        return Rejected(problem, self.entry.index, path, status)
