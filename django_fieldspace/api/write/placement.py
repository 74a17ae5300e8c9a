"""Decides whom a write may show a row to: its scope, the rows below it, and its permissions."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from django.db import models
from django.db.models.constants import LOOKUP_SEP
from rest_framework import serializers

from django_fieldspace.api.collection import Collection, collection_of
from django_fieldspace.api.http.errors import Refusal, invalid
from django_fieldspace.api.http.messages import Permissions
from django_fieldspace.api.sharing import parse_permissions
from django_fieldspace.api.write.fields import fields_writing, validated_value
from django_fieldspace.api.write.relations import has_same_kind_of_scope
from django_fieldspace.api.write.submission import Submission
from django_fieldspace.conf import get_settings
from django_fieldspace.declarations import (
    AnyField,
    concrete,
    id_field,
    is_owner,
    placing_field,
    scope_field,
    scope_path,
    scope_sources,
    steps_of,
)
from django_fieldspace.feed import Audience
from django_fieldspace.feed.audience import Visibility
from django_fieldspace.feed.tombstones import former_principals
from django_fieldspace.models.sharing import PERMISSIONS, holders
from django_fieldspace.query.parameters import shorten

# The row's own scope


class Destination:
    """The scopes in which a written row may end up. This base class is for a model with none."""

    def confirm(self, row: Any) -> None:
        """Check the row's scope after the write, since a hook or ``save()`` can set it too."""


@dataclass
class OwnScope(Destination):
    """The row may be in any scope that the caller can write."""

    visibility: Visibility
    field: AnyField

    def confirm(self, row: Any) -> None:
        if not self.visibility.in_scope(row):
            raise _foreign_scope(self.field)


class LeftToHooks(OwnScope):
    """The caller has several scopes and named none, so a hook must set one."""

    def confirm(self, row: Any) -> None:
        if not self.visibility.in_scope(row):
            problem = "This field is required, because you have more than one."
            raise invalid(self.field.name, problem)


class BelowOwnScope(OwnScope):
    """The row may have any parent whose path leads to a writable scope. ``field`` is its key."""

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
        """Refuse a parent in another scope, before any hook. ``parent`` is the column's value."""
        key, *onward = steps_of(self.visibility.model)
        assert isinstance(key, models.ForeignKey)
        parents = onward[0].model._base_manager.using(self.visibility.using)
        lookup = LOOKUP_SEP.join(step.name for step in onward)
        scopes = parents.filter(**{key.target_field.attname: parent}).values_list(lookup, flat=True)
        if not self.visibility.includes(scopes.first()):
            raise _foreign_scope(self.field)


@dataclass
class ScopeOfItsOwn(Destination):
    """The new row's key is its scope, which the caller cannot have until a hook gives it."""

    collection: Collection
    field: AnyField

    def confirm(self, row: Any) -> None:
        self.collection.forget_access()
        if not self.collection.writable.in_scope(row):
            name = row._meta.verbose_name
            problem = f"The new {name} would not be one that you may write, so it was not created."
            raise Refusal(403, problem, field=self.field.name)


@dataclass
class ReadableByRule(Destination):
    """The new row has only rules, and one of them must give it to the caller."""

    visibility: Visibility

    def confirm(self, row: Any) -> None:
        if not self.visibility.reads(row):
            name = row._meta.verbose_name
            raise Refusal(403, f"You could not read the new {name}, so it was not created.")


@dataclass
class UnchangedScope(Destination):
    """The row keeps its scope, since the caller writes it only through sharing or a rule."""

    field: AnyField
    scope: Any

    def confirm(self, row: Any) -> None:
        """Undo a hook's ``save(owner=request.user)``."""
        if getattr(row, self.field.attname) != self.scope:
            setattr(row, self.field.attname, self.scope)
            row.save(update_fields=[self.field.name])


def relax_for_new(collection: Collection, serializer: Any) -> None:
    """Make the scope's field optional if the scope can be inferred. Call this before validation."""
    if _is_own_key(collection.writable.field):
        return
    for field in fields_writing(serializer, collection.writable.field).values():
        if _inferred_scope(collection) is not None:
            field.required = False
            if field.default is None:
                field.default = serializers.empty


def relax_for_change(collection: Collection, serializer: Any) -> None:
    """Make the key and the scope optional, before validation: they stay unless sent."""
    model = collection.model
    for target in (model._meta.pk, id_field(model), placing_field(model)):
        for field in fields_writing(serializer, target).values():
            field.required = False
            field.default = serializers.empty


def place_new(collection: Collection, serializer: Any) -> Destination:
    """Check the validated scope of a new row, or add one to the validated data."""
    visibility = collection.writable
    field = visibility.field
    if field is None or _is_own_key(field):
        return any_writable_scope(collection)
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


def any_writable_scope(collection: Collection) -> Destination:
    """Return the destination of a new row whose scope only the project's code chooses."""
    visibility = collection.writable
    field = placing_field(collection.model)
    if field is None:
        has_only_rules = visibility.has_rules and not visibility.shareable
        return ReadableByRule(visibility) if has_only_rules else Destination()
    if _is_own_key(field):
        return ScopeOfItsOwn(collection, field)
    kind = BelowOwnScope if scope_path(collection.model) else OwnScope
    return kind(visibility, field)


def place_changed(collection: Collection, serializer: Any, row: Any) -> Destination:
    """Check the validated scope of an existing row."""
    visibility = collection.writable
    field = placing_field(collection.model)
    if field is None:
        return Destination()
    if not visibility.in_scope(row):
        return _keep_scope(field, serializer, row)
    if scope_path(collection.model):
        return _place_by_path(visibility, serializer)
    if _names_scope(serializer, field):
        return _place_as_named(visibility, field, serializer)
    return OwnScope(visibility, field)


def _is_own_key(scope: AnyField | None) -> bool:
    """Whether each row is a scope of its own, as with ``sync_scope = "id"``."""
    if scope is None or scope.is_relation:
        return False
    return scope.primary_key or scope == id_field(scope.model)


def _names_scope(serializer: Any, field: AnyField) -> bool:
    is_sent = field.name in serializer.validated_data or field.attname in serializer.validated_data
    return is_sent and not _is_nested(serializer, field)


def _is_nested(serializer: Any, field: AnyField) -> bool:
    """Whether a nested serializer or a dotted source leaves the scope for the project to save."""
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


def _keep_scope(field: AnyField, serializer: Any, row: Any) -> Destination:
    scope = getattr(row, field.attname)
    if _is_nested(serializer, field):
        return UnchangedScope(field, scope)
    was_sent = any(name in serializer.initial_data for name in fields_writing(serializer, field))
    if was_sent and validated_value(serializer, field, scope) != scope:
        problem = f"This record is only shared with you: its {field.name} stays."
        raise Refusal(403, problem, field=field.name)
    serializer.validated_data.pop(field.name, None)
    serializer.validated_data.pop(field.attname, None)
    return UnchangedScope(field, scope)


def _inferred_scope(collection: Collection) -> Any:
    """Return a new row's scope when the client names none: their own, or their only one."""
    visibility = collection.writable
    user = collection.request.user
    if is_owner(visibility.field) and isinstance(user, models.Model) and visibility.includes(user):
        return user
    if visibility.values and len(visibility.values) == 1:
        return next(iter(visibility.values))
    return None


def _as_field_value(field: AnyField, scope: Any) -> Any:
    """Return the scope as the field is assigned it: an instance, for a foreign key."""
    if not isinstance(field, models.ForeignKey) or isinstance(scope, models.Model):
        return scope
    target = field.target_field
    return target.model._base_manager.filter(**{target.attname: scope}).first()


def _foreign_scope(field: AnyField) -> Refusal:
    return Refusal(403, f"You may not place a record in this {field.name}.", field=field.name)


# Descendants: rows whose scope is a path through the written one must stay in writable scopes
#
# Those whose path goes on as the record's own scope does follow it, and so are checked with it.


@dataclass(frozen=True)
class Branch:
    """A model's scope path, split where it passes through the written model."""

    model: type[models.Model]
    #: From the descendant to the written row, and from there to the scope.
    below: tuple[AnyField, ...]
    onward: tuple[AnyField, ...]


@dataclass
class WithDescendants(Destination):
    """Also checks that the write moves descendants only between writable scopes."""

    collection: Collection
    own: Destination
    #: The scope that each branch had before the write.
    before: dict[Branch, Any]

    def confirm(self, row: Any) -> None:
        self.own.confirm(row)
        for branch, old in self.before.items():
            new = _scope_below(self.collection, branch, row.pk)
            if new == old or not self._has_rows(branch, row.pk):
                continue
            # Rows that had no scope are taken from nobody.
            scopes = [new] if old is None else [old, new]
            if not all(self._may_write(branch.model, scope) for scope in scopes):
                raise _refusal(branch)

    def _has_rows(self, branch: Branch, pk: Any) -> bool:
        """Whether the row has descendants. Soft-deleted ones count, since they can be restored."""
        rows = branch.model._base_manager.using(self.collection.feed.using)
        return rows.filter(**{f"{_lookup(branch.below)}{LOOKUP_SEP}pk": pk}).exists()

    def _may_write(self, model: type[models.Model], scope: Any) -> bool:
        return any(writable.includes(scope) for writable in _writable(self.collection, model))


def scopes_below(collection: Collection, pk: Any) -> dict[Branch, Any]:
    """Return the scope that each branch has through this row.

    Call this before the write, and before a deleted row makes way for a new one.
    """
    return {
        branch: _scope_below(collection, branch, pk)
        for branch in _branches(collection.model)
        if branch.onward[0].name not in collection.hooks.option("unscoped_relations")
    }


def with_descendants(
    collection: Collection, own: Destination, before: dict[Branch, Any]
) -> Destination:
    return WithDescendants(collection, own, before) if before else own


@functools.cache
def _branches(written: type[models.Model]) -> list[Branch]:
    own = tuple(steps_of(written)) or (scope_field(written),)
    found = []
    for model in written._meta.apps.get_models():
        steps = () if model._meta.proxy else tuple(steps_of(model))
        for level in range(1, len(steps)):
            if concrete(steps[level].model) is concrete(written) and steps[level:] != own:
                found.append(Branch(model, steps[:level], steps[level:]))
    return found


def _scope_below(collection: Collection, branch: Branch, pk: Any) -> Any:
    rows = collection.model._base_manager.using(collection.feed.using).filter(pk=pk)
    return rows.values_list(_lookup(branch.onward), flat=True).first()


def _writable(collection: Collection, model: type[models.Model]) -> list[Visibility]:
    """Return what the caller may write of a model, by its viewsets or else by their own scopes."""
    hooks = collection.hooks
    listings = [hooks.ask_peer(peer, "list") for peer in hooks.peers_serving(model)]
    if listings:
        return [
            collection_of(listing.view).writable for listing in listings if listing.is_allowed()
        ]
    if has_same_kind_of_scope(collection.model, model):
        return [collection.writable]
    if scope_sources(model):
        declared = hooks.declared_scopes_of(model).can_write
        return [Visibility(Audience(filter(declared.get, declared)), model, collection.feed.using)]
    user = collection.request.user
    if is_owner(scope_field(model)) and isinstance(user, models.Model):
        return [Visibility(Audience([user]), model, collection.feed.using)]
    return []


def _lookup(steps: tuple[AnyField, ...]) -> str:
    return LOOKUP_SEP.join(step.name for step in steps)


def _refusal(branch: Branch) -> Refusal:
    rows = branch.model._meta.verbose_name_plural
    end = branch.onward[-1].name
    problem = f"This would move its {rows} to or from a {end} whose {rows} you may not write."
    return Refusal(403, problem, field=branch.onward[0].name)


# Principals that a write adds to a record's permissions


def changed_permissions(collection: Collection, sent: Submission, row: Any) -> Permissions | None:
    """Return the permissions that were sent, or None if they are those that the caller is shown."""
    shown = None if sent.permissions is None else collection.sharing.shown(row)
    if sent.permissions is None or shown is None:
        return sent.permissions
    for name, listed in sent.permissions.items():
        if set(listed) != set(shown.get(name, ())):
            return sent.permissions
    return None


def check_additions(collection: Collection, sent: Permissions | None, key: Any, row: Any) -> None:
    """Refuse principals that the caller may not share with, or too many of them.

    ``row`` is None for a new record, and ``key`` too if the server assigns it.
    """
    parse_permissions(sent)
    collection.sharing.require_shareable(sent)
    added = collection.sharing.additions(row, sent)
    for principal in added:
        if not collection.hooks.can_share_with(principal):
            problem = f"You may not share this with {shorten(principal)!r}."
            raise Refusal(403, problem, principal=shorten(principal))
    if added and key is not None:
        _check_number(collection, added, key, row)


def _check_number(collection: Collection, added: list[str], key: Any, row: Any) -> None:
    """Limit the principals that a record has ever had, since each can leave a tombstone."""
    known = former_principals(collection.model, key, collection.feed.using)
    if row is not None:
        known |= holders(row, *PERMISSIONS)
    limit = get_settings().MAX_PRINCIPALS_PER_RECORD
    if not known.issuperset(added) and len(known.union(added)) > limit:
        problem = (
            f"With those it had before, this record would have been shared with more than {limit} "
            "principals (MAX_PRINCIPALS_PER_RECORD). Share it with a group."
        )
        raise invalid("permissions", problem)
