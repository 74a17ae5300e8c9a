"""Writes one resource to a model through its serializer."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from django.core import exceptions as django_exceptions
from django.db import DataError, IntegrityError, models
from rest_framework import exceptions

from django_fieldspace.api import errors
from django_fieldspace.contrib.icar.resources import Entry, Rejected
from django_fieldspace.models.relations import is_soft
from django_fieldspace.tracking.layout import scope_field

if TYPE_CHECKING:
    from django_fieldspace.contrib.icar.backings.model import ModelBacking

REFUSALS = (exceptions.APIException, django_exceptions.ValidationError, django_exceptions.PermissionDenied, DataError)


class RowWriter:
    def __init__(self, backing: ModelBacking, entry: Entry) -> None:
        self.backing, self.entry, self.model = backing, entry, backing.model
        self.key = backing.key_for(entry.source_id)

    def matches(self, row: Any) -> bool:
        """Whether the resource says what the row already does, as far as the serializer reads it."""
        sent, current = self._serializer(row, self.entry.as_json()), self._serializer(row, self.backing.represent(row))
        field = self.backing.source_field
        same_source = not field or (getattr(row, field) or self.backing.source) == self.entry.source
        return bool(
            same_source and sent.is_valid() and current.is_valid() and self._values(sent) == self._values(current)
        )

    def apply(self) -> Any:
        """Returns the row, or None after a deletion."""
        try:
            row = self._current()
            if self.entry.document is not None:
                return self._save(row)
            if row is not None:
                self.backing.perform_destroy(row)
        except (models.ProtectedError, models.RestrictedError, OverflowError, *REFUSALS) as error:
            problem = errors.describe(error)
            path, messages = next(iter(problem.details.get("fields", {"": [problem.message]}).items()))
            raise Rejected(" ".join(messages), self.entry.index, path, problem.status) from error
        except IntegrityError as error:
            cause = str(error).partition("\n")[0]
            raise Rejected(f"The database refused this resource: {cause}.", self.entry.index, status=409) from error
        return None

    def _current(self) -> Any:
        if self.key is None:
            kind = type(self.model._meta.pk).__name__
            start = f"{self.backing.prefix!r} followed by " if self.backing.prefix else ""
            raise self._rejected(f"For {self.entry.type} this must be {start}a valid {kind} value.", "meta.sourceId")
        row: Any = self.model._base_manager.using(self.backing.using).filter(pk=self.key).first()
        if row is None or self._is_deleted(row):
            return row
        if (exposed := self._exposed()) is None:
            raise self._rejected("This belongs to a record that the dataset does not expose.", "meta.sourceId", 409)
        return exposed

    def _exposed(self) -> Any:
        """The row as the queryset gives it, with any annotations that the serializer reads."""
        return self.backing.get_queryset().using(self.backing.using).filter(pk=self.key).first()

    def _save(self, row: Any) -> Any:
        fixed, key = self._fixed(), self.model._meta.pk
        if row is None:
            if key.db_returning and isinstance(key, models.IntegerField):
                problem = f"There is no such resource, and this server numbers each new {self.entry.type} itself."
                raise self._rejected(problem, "meta.sourceId")
            fixed[key.attname] = self.key
        elif self._is_deleted(row):
            # The key is taken, so the row is reused, but it inherits nothing.
            for field in self.model._meta.concrete_fields:
                has_default = field.has_default() or field.null or field.empty_strings_allowed
                if has_default and not field.primary_key and not field.generated:
                    setattr(row, field.attname, field.get_default())
            for relation in self.model._meta.many_to_many:
                getattr(row, relation.name).clear()
        serializer = self._serializer(row, self.entry.as_json())
        serializer.is_valid(raise_exception=True)
        values = self._values(serializer)
        serializer.validated_data.clear()
        serializer.validated_data.update(values)
        self.backing.perform_save(serializer, **fixed)
        if (saved := self._exposed()) is None:
            raise self._rejected("The dataset does not expose a resource with this content.", "")
        return saved

    def _fixed(self) -> dict[str, Any]:
        """The columns that the protocol's own properties decide."""
        fixed: dict[str, Any] = {}
        location, field = self.entry.location, scope_field(self.model)
        if field is None:
            known = location == self.backing.location
        elif known := (scope := self.backing.scope_for(location)) is not None:
            fixed[field.attname] = scope
            if isinstance(field, models.ForeignKey):
                parents = field.related_model._default_manager.using(self.backing.using)
                known = parents.filter(**{field.target_field.attname: scope}).exists()
        if not known:
            raise self._rejected(f"This server keeps no {self.entry.type} for {location}.", "location")
        if self.backing.source_field:
            fixed[self.backing.source_field] = self.entry.source
            most = getattr(self.model._meta.get_field(self.backing.source_field), "max_length", None)
            if most and len(self.entry.source) > most:
                raise self._rejected(f"This is longer than the limit of {most} characters.", "meta.source")
        return fixed

    def _values(self, serializer: Any) -> dict[str, Any]:
        """A resource replaces the one before it, so what it omits returns to its default."""
        values = dict(serializer.validated_data)
        sources = {field.source for field in serializer.fields.values() if not field.read_only}
        for field in self.model._meta.concrete_fields:
            if field.name in sources and field.name not in values and _has_constant_default(field):
                values[field.name] = field.get_default()
        values |= {item.name: [] for item in self.model._meta.many_to_many if item.name in sources - values.keys()}
        for decided in filter(None, (self.model._meta.pk, scope_field(self.model))):
            values.pop(decided.name, None)
            values.pop(decided.attname, None)
        return values

    def _serializer(self, row: Any, data: dict[str, Any]) -> Any:
        return self.backing.get_serializer(row, data=data, context={"location": self.entry.location})

    def _is_deleted(self, row: Any) -> bool:
        return is_soft(self.model) and row.deleted

    def _rejected(self, problem: str, path: str, status: int = 400) -> Rejected:
        return Rejected(problem, self.entry.index, path, status)


def _has_constant_default(field: models.Field[Any, Any]) -> bool:
    if field.has_default():
        return not field.is_relation and (not callable(field.default) or field.default in (dict, list))
    return not field.has_db_default() and (field.null or field.empty_strings_allowed)
