"""Checks what was sent against the viewset's serializer."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from rest_framework import exceptions, serializers

from django_fieldspace.api.collection import Collection
from django_fieldspace.api.http.errors import MOST_FIELD_ERRORS
from django_fieldspace.api.http.messages import Record
from django_fieldspace.api.write import fields, keys, placement, relations, unchanged_values
from django_fieldspace.api.write.submission import Submission
from django_fieldspace.declarations import is_internal
from django_fieldspace.query.parameters import nearest, shorten


@dataclass(frozen=True)
class Draft:
    """A valid serializer that is ready for the hook to save."""

    serializer: Any
    destination: placement.Destination
    #: Whether each writable field that was sent is as the record shows it.
    is_unchanged: bool = False
    #: The attributes that are in the validated data only because a whole record was sent back.
    untouched: frozenset[str] = frozenset()

    @property
    def written(self) -> dict[str, Any]:
        validated = self.serializer.validated_data
        return {name: value for name, value in validated.items() if name not in self.untouched}


def validate_new(
    collection: Collection, sent: Submission, key: Any, below: dict[placement.Branch, Any]
) -> Draft:
    """Validate a new record.

    ``key`` is None if the server assigns it. ``below`` has the scopes of the descendants that it
    inherits from a deleted row.
    """
    serializer = _serializer(collection, sent, None, partial=False)
    _require_known(serializer, sent, shown=())
    keys.supply_id(serializer, collection.model, key)
    placement.relax_for_new(collection, serializer)
    fields.prepare_file_fields(serializer, collection.model, None)
    _adapt_validators(collection, serializer, None)
    serializer.is_valid(raise_exception=True)
    keys.set_new_id(serializer, collection.model, key)
    destination = placement.place_new(collection, serializer)
    return Draft(serializer, placement.with_descendants(collection, destination, below))


def validate_change(
    collection: Collection, sent: Submission, row: Any, before: Record, *, partial: bool
) -> Draft:
    """Validate an update of ``row``, whose record is ``before``."""
    serializer = _serializer(collection, sent, row, partial=partial)
    is_copy = unchanged_values.translate_other_reads(collection, serializer, sent, before)
    translated = dict(serializer.initial_data)
    # The stored record can have more than the fields: what to_representation() adds.
    _require_known(serializer, sent, shown=before)
    removed = sent.removed & set(serializer.fields)
    for name in removed:
        field = serializer.fields[name]
        is_null = name in before and before[name] is None
        is_file = fields.is_file_field(field, collection.model)
        if field.allow_null or field.required or is_null or is_file:
            serializer.initial_data[name] = None
    placement.relax_for_change(collection, serializer)
    fields.prepare_file_fields(serializer, collection.model, row)
    unchanged = unchanged_values.keep_unchanged(serializer, row, before, is_copy=is_copy)
    _adapt_validators(collection, serializer, row)
    serializer.is_valid(raise_exception=True)
    keys.require_same_keys(serializer, row)
    destination = placement.place_changed(collection, serializer, row)
    below = placement.scopes_below(collection, row.pk)
    destination = placement.with_descendants(collection, destination, below)

    named = dict.fromkeys(sent.removed) | translated
    unwritable = fields.read_only_part(serializer, named)
    fields.require_unchanged(serializer, collection.model, unwritable, before, is_copy=is_copy)
    replaced = removed if partial else serializer.fields
    omitted = [name for name in replaced if name not in unchanged]
    fields.fill_defaults(serializer, collection.model, omitted)
    is_unchanged = named.keys() <= unchanged | unwritable.keys()
    untouched = frozenset(serializer.fields[name].source for name in unchanged if is_copy)
    return Draft(serializer, destination, is_unchanged, untouched)


def _serializer(collection: Collection, sent: Submission, row: Any, *, partial: bool) -> Any:
    data = dict(sent.fields or {})
    serializer = collection.hooks.get_serializer(row, data=data, partial=partial)
    for name in list(serializer.fields):
        if is_internal(collection.model, name):
            del serializer.fields[name]
    return serializer


def _adapt_validators(collection: Collection, serializer: Any, row: Any) -> None:
    relations.guard_relations(collection, serializer, row)
    keys.drop_unique_validators(serializer, collection.model)


def _require_known(serializer: Any, sent: Submission, shown: Iterable[str]) -> None:
    known = set(shown)
    for name, field in serializer.fields.items():
        if not isinstance(field, serializers.HiddenField):
            known.add(name)
    unknown = [name for name in [*serializer.initial_data, *sent.removed] if name not in known]
    if unknown:
        problems = {
            shorten(name): [f"There is no such field.{_hint(name, known)}"]
            for name in unknown[:MOST_FIELD_ERRORS]
        }
        raise exceptions.ValidationError(problems)


def _hint(name: str, known: set[str]) -> str:
    if name == "deleted":
        return " Use DELETE to delete a record."
    match = nearest(name, known)
    return f" Did you mean {match!r}?" if match else ""
