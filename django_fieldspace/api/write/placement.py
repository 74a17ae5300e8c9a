"""Decides in which scope a write may put a row."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from django.db import models
from django.db.models.constants import LOOKUP_SEP
from rest_framework import serializers

from django_fieldspace.api.collection import Collection
from django_fieldspace.api.http.errors import Refusal, invalid
from django_fieldspace.api.write.replacement import fields_writing, validated_value
from django_fieldspace.declarations import AnyField, id_field, is_owner, scope_path
from django_fieldspace.feed.audience import Visibility
from django_fieldspace.scope_paths import placing_field, steps_of


class Destination:
    """Where a row is to end up. This one is for a model with no scope."""

    def confirm(self, row: Any) -> None:
        """Runs after the write, since a hook or ``save()`` can set the scope too."""


@dataclass
class OwnScope(Destination):
    """Any of the caller's."""

    visibility: Visibility
    field: AnyField

    def confirm(self, row: Any) -> None:
        if not self.visibility.in_scope(row):
            raise _foreign_scope(self.field)


class LeftToHooks(OwnScope):
    """The caller has several scopes, and named none."""

    def confirm(self, row: Any) -> None:
        if not self.visibility.in_scope(row):
            problem = "This field is required, because you have more than one."
            raise invalid(self.field.name, problem)


class BelowOwnScope(OwnScope):
    """Below any parent whose path leads to one of the caller's. ``field`` is the key to it."""

    def confirm(self, row: Any) -> None:
        # Read through the path, since a hook may have moved an ancestor as well.
        model = self.visibility.model
        stored = model._base_manager.using(self.visibility.using).filter(pk=row.pk)
        for parent, scope in stored.values_list(self.field.attname, str(scope_path(model))):
            if self.visibility.includes(scope):
                continue
            if parent is None:
                raise invalid(self.field.name, "This field is required.")
            raise _foreign_scope(self.field)

    def require_open(self, parent: Any) -> None:
        """Refuse before any hook runs. ``parent`` is the value for the key's column."""
        key, *onward = steps_of(self.visibility.model)
        assert isinstance(key, models.ForeignKey)
        parents = onward[0].model._base_manager.using(self.visibility.using)
        lookup = LOOKUP_SEP.join(step.name for step in onward)
        scopes = parents.filter(**{key.target_field.attname: parent}).values_list(lookup, flat=True)
        if not self.visibility.includes(scopes.first()):
            raise _foreign_scope(self.field)


@dataclass
class Borrowed(Destination):
    """The scope of a row that the caller writes only because it is shared with them."""

    field: AnyField
    scope: Any

    def confirm(self, row: Any) -> None:
        """Undo a hook's ``save(owner=request.user)``."""
        if getattr(row, self.field.attname) != self.scope:
            setattr(row, self.field.attname, self.scope)
            row.save(update_fields=[self.field.name])


def relax_for_new(collection: Collection, serializer: Any) -> None:
    """Before validation: a scope that can be inferred is optional."""
    for field in fields_writing(serializer, collection.writable.field).values():
        if _inferred_scope(collection) is not None:
            field.required = False
            if field.default is None:
                field.default = serializers.empty


def relax_for_change(collection: Collection, serializer: Any) -> None:
    """Before validation: the key and the scope stay as they are unless they are sent."""
    model = collection.model
    for target in (model._meta.pk, id_field(model), placing_field(model)):
        for field in fields_writing(serializer, target).values():
            field.required = False
            field.default = serializers.empty


def place_new(collection: Collection, serializer: Any) -> Destination:
    """After validation: check the scope that was sent, or add one to what is saved."""
    visibility = collection.writable
    field = visibility.field
    if field is None:
        return Destination()
    if scope_path(collection.model):
        return _place_by_path(visibility, serializer)
    if _names_scope(serializer, field):
        return _place_as_named(visibility, field, serializer)
    if _is_nested(serializer, field):
        return OwnScope(visibility, field)
    scope = _inferred_scope(collection)
    if scope is not None:
        # Under the field's name, so that a hook's save(owner=...) replaces it.
        serializer.validated_data[field.name] = _as_field_value(field, scope)
        return OwnScope(visibility, field)
    if visibility.values == frozenset():
        raise _foreign_scope(field)
    return LeftToHooks(visibility, field)


def place_changed(collection: Collection, serializer: Any, row: Any) -> Destination:
    visibility = collection.writable
    field = placing_field(collection.model)
    if field is None:
        return Destination()
    if not visibility.in_scope(row):
        return _keep_borrowed(field, serializer, row)
    if scope_path(collection.model):
        return _place_by_path(visibility, serializer)
    if _names_scope(serializer, field):
        return _place_as_named(visibility, field, serializer)
    return OwnScope(visibility, field)


def _names_scope(serializer: Any, field: AnyField) -> bool:
    is_sent = field.name in serializer.validated_data or field.attname in serializer.validated_data
    return is_sent and not _is_nested(serializer, field)


def _is_nested(serializer: Any, field: AnyField) -> bool:
    """A nested serializer or a dotted source gives data for the project's own code to save."""
    return isinstance(validated_value(serializer, field, None), Mapping)


def _place_as_named(visibility: Visibility, field: AnyField, serializer: Any) -> Destination:
    if not visibility.includes(validated_value(serializer, field, None)):
        raise _foreign_scope(field)
    return OwnScope(visibility, field)


def _place_by_path(visibility: Visibility, serializer: Any) -> Destination:
    key = steps_of(visibility.model)[0]
    destination = BelowOwnScope(visibility, key)
    if _names_scope(serializer, key):
        destination.require_open(validated_value(serializer, key, None))
    return destination


def _keep_borrowed(field: AnyField, serializer: Any, row: Any) -> Destination:
    scope = getattr(row, field.attname)
    if _is_nested(serializer, field):
        return Borrowed(field, scope)
    was_sent = any(name in serializer.initial_data for name in fields_writing(serializer, field))
    if was_sent and validated_value(serializer, field, scope) != scope:
        problem = f"This record is only shared with you: its {field.name} stays."
        raise Refusal(403, problem, field=field.name)
    serializer.validated_data.pop(field.name, None)
    serializer.validated_data.pop(field.attname, None)
    return Borrowed(field, scope)


def _inferred_scope(collection: Collection) -> Any:
    """Where a new row goes when the client does not say: their own scope, or their only one."""
    visibility = collection.writable
    user = collection.request.user
    if is_owner(visibility.field) and isinstance(user, models.Model) and visibility.includes(user):
        return user
    if visibility.values and len(visibility.values) == 1:
        return next(iter(visibility.values))
    return None


def _as_field_value(field: AnyField, scope: Any) -> Any:
    """A foreign key is assigned an instance."""
    if not isinstance(field, models.ForeignKey) or isinstance(scope, models.Model):
        return scope
    target = field.target_field
    return target.model._base_manager.filter(**{target.attname: scope}).first()


def _foreign_scope(field: AnyField) -> Refusal:
    return Refusal(403, f"You may not place a record in this {field.name}.", field=field.name)
