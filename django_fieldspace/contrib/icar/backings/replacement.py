"""A resource as the new content of a row. What it omits is filled in by the code that PUT uses."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, TypeAlias, cast

from django.db import models
from rest_framework import serializers
from rest_framework.fields import CreateOnlyDefault

from django_fieldspace.api.http.errors import Refusal
from django_fieldspace.api.serializers.public_ids import use_public_ids
from django_fieldspace.api.write import files
from django_fieldspace.api.write.replacement import changes_something, fill_defaults, model_field_of
from django_fieldspace.contrib.icar.backings.mapping import ModelMapping
from django_fieldspace.contrib.icar.resources import Entry, Rejected
from django_fieldspace.declarations import id_field, scope_field

Serializer: TypeAlias = "serializers.Serializer[Any]"


class Replacement:
    def __init__(self, mapping: ModelMapping, entry: Entry) -> None:
        self.mapping = mapping
        self.entry = entry
        self.model = mapping.model

    def validated(self, row: models.Model | None) -> Serializer:
        """A serializer that is ready to save. Raises DRF's ``ValidationError``."""
        serializer = self._serializer(row, self.entry.as_json())
        serializer.is_valid(raise_exception=True)
        self._complete(serializer)
        return serializer

    def matches(self, row: models.Model) -> bool:
        """Whether the resource says what the row already does, as the serializer reads it."""
        if self.mapping.source_field and self.mapping.source_of(row) != self.entry.source:
            return False
        sent = self._serializer(row, self.entry.as_json())
        # The row is read back through the serializer, whose output may be less exact than it.
        current = self._serializer(row, self.mapping.represent(row))
        if not sent.is_valid() or not current.is_valid():
            return False
        self._complete(sent)
        self._complete(current)
        sent_values = dict(sent.validated_data)
        current_values = current.validated_data
        if current_values.keys() - sent_values.keys() - _set_at_creation(sent):
            return False

        doubtful = {}
        for attribute, value in sent_values.items():
            if attribute not in current_values or current_values[attribute] != value:
                doubtful[attribute] = value
        for attribute in self._arbitrary_defaults(sent):
            doubtful.pop(attribute, None)
        for attribute, value in doubtful.items():
            doubtful[attribute] = self._comparable(attribute, value)

        # Only the row itself can tell about the rest, such as write-only fields.
        sent.validated_data.clear()
        sent.validated_data.update(doubtful)
        return not changes_something(sent, row)

    def _serializer(self, row: models.Model | None, data: dict[str, Any]) -> Serializer:
        context = {"location": self.entry.location}
        serializer = use_public_ids(self.mapping.get_serializer(row, data=data, context=context))
        files.prepare(serializer, self.model, row)
        return cast(Serializer, serializer)

    def _complete(self, serializer: Serializer) -> None:
        """Return omitted fields to their defaults, and drop those that the protocol decides."""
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
            raise Rejected(str(refusal), self.entry.index, path, refusal.status_code) from refusal

    def _arbitrary_defaults(self, sent: Serializer) -> list[str]:
        """The omitted attributes whose default is new each time, such as ``uuid4``.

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
        """This replaces the serializer's validated data."""
        serializer.validated_data.clear()
        self._fill(serializer, names)
        return dict(serializer.validated_data)

    def _comparable(self, attribute: str, value: object) -> object:
        """The value, or the ``db_default`` that it stands for."""
        column = model_field_of(self.model, attribute)
        if not _is_sql(value) or column is None or not column.has_db_default():
            return value
        if isinstance(column.db_default, models.Value):
            return column.db_default.value
        return column.db_default


def _set_at_creation(serializer: Serializer) -> set[object]:
    """The attributes that an update leaves alone if it omits them."""
    fields = serializer.fields.values()
    return {field.source for field in fields if isinstance(field.default, CreateOnlyDefault)}


def _is_sql(value: object) -> bool:
    return isinstance(value, models.Expression)
