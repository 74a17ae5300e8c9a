"""Lets a write point only at rows that the caller can see. Any other looks like a missing one."""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

from django.core.exceptions import ObjectDoesNotExist, ValidationError
from django.db import models
from django.utils.functional import cached_property
from rest_framework import serializers

from django_fieldspace.api import traits
from django_fieldspace.api.collection import Collection, collection_of
from django_fieldspace.api.fastpath.batches import RunMemo
from django_fieldspace.api.http.errors import invalid
from django_fieldspace.api.serializers.outputs import Reference, field_behind, references_of
from django_fieldspace.api.subrequests import memo_of
from django_fieldspace.conf import get_settings
from django_fieldspace.declarations import (
    concrete,
    has_grants,
    id_of,
    is_owner,
    is_private,
    origin_field,
    scope_field,
    scope_sources,
    value_field,
    with_id,
)
from django_fieldspace.feed import Audience
from django_fieldspace.feed.audience import Scopes, Visibility
from django_fieldspace.query.filters import any_of

# Which related rows the caller can see


def scopes_tell(model: type[models.Model], related: type[models.Model]) -> bool:
    """Whether a caller's scopes for one model, their user or rules say what they see of another."""
    theirs = scope_field(related)
    if theirs is None or is_owner(theirs) or scope_sources(related):
        return True
    return has_same_kind_of_scope(model, related)


def has_same_kind_of_scope(model: type[models.Model], related: type[models.Model]) -> bool:
    ours = origin_field(model)
    theirs = origin_field(related)
    if ours is None or theirs is None or ours.is_relation != theirs.is_relation:
        return False
    if ours.is_relation:
        return value_field(ours) == value_field(theirs) and _target(ours) is _target(theirs)
    return ours.name == theirs.name and ours.get_internal_type() == theirs.get_internal_type()


def _target(field: Any) -> type[models.Model]:
    return concrete(field.related_model)


class VisibleRows:
    """The rows of a related model that the caller can see.

    The model's viewsets on the same router decide that, or else the caller's scopes.
    """

    def __init__(self, collection: Collection, related: type[models.Model]) -> None:
        self.collection = collection
        self.related = related
        self.peers = list(collection.hooks.peers_serving(related))

    @property
    def is_known(self) -> bool:
        return bool(self.peers) or scopes_tell(self.collection.model, self.related)

    @cached_property
    def listed(self) -> models.Q:
        """A filter for the rows that a list would show."""
        if not self.peers:
            return self._by_scopes.rows()
        listings = [self.collection.hooks.ask_peer(peer, "list") for peer in self.peers]
        lists = [
            collection_of(listing.view).feed.rows() for listing in listings if listing.is_allowed()
        ]
        return any_of(models.Q(pk__in=rows.order_by().values("pk")) for rows in lists)

    def can_retrieve(self, key: Any) -> bool:
        """Whether the caller could GET this record.

        A viewset may serve a record that its list leaves out. Nor does a list have what was shared
        in this transaction, until that is stamped.
        """
        if not self.peers:
            rows = self.related._base_manager.using(self.collection.feed.using)
            return any(map(self._by_scopes.reads, rows.filter(with_id(self.related, key))))
        ask = self.collection.hooks.ask_peer
        return any(ask(peer, "retrieve", key).is_allowed() for peer in self.peers)

    @cached_property
    def _by_scopes(self) -> Visibility:
        principals = self.collection.hooks.get_principals() if has_grants(self.related) else ()
        audience = Audience(self._scopes(), principals=principals)
        return Visibility(audience, self.related, self.collection.feed.using)

    def _scopes(self) -> Scopes:
        if has_same_kind_of_scope(self.collection.model, self.related):
            return self.collection.audience.scopes
        if scope_sources(self.related):
            return self.collection.hooks.declared_scopes_of(self.related).can_write
        user = self.collection.request.user
        if is_owner(scope_field(self.related)) and isinstance(user, models.Model):
            return [user]
        return []


# Guarding a serializer's relation fields

#: These ask their queryset for nothing but ``get()``.
LOOKUP_FIELDS = (
    serializers.PrimaryKeyRelatedField,
    serializers.SlugRelatedField,
    serializers.HyperlinkedRelatedField,
)
MISSING = serializers.PrimaryKeyRelatedField.default_error_messages["does_not_exist"]


def guard_relations(collection: Collection, serializer: Any, row: Any) -> None:
    """Guard each relation field, before validation. ``row`` is None for a new record."""
    opted_out = collection.hooks.option("unscoped_relations")
    for reference in references_of(serializer, collection.model):
        is_checked = is_private(reference.related) and reference.name not in opted_out
        offered = guard_reference(reference, serializer, row, collection if is_checked else None)
        if offered and row is None:
            offered.share_with_run(collection, serializer)


def guard_reference(
    reference: Reference, serializer: Any, row: Any, collection: Collection | None
) -> GuardedQuerySet | None:
    """Guard one field. With no ``collection`` to tell what the caller sees, any row will do."""
    given = list(_values_at(serializer.initial_data, reference.name.split(".")))
    if not given:
        return None
    visible = VisibleRows(collection, reference.related) if collection else None
    targets = Targets(reference, row, visible if visible and visible.is_known else None)
    _require_few(reference, given, targets)
    return _install(reference, given, targets)


class Targets:
    """The rows that one field may point at: its current ones, and those that the caller can see."""

    def __init__(self, reference: Reference, row: Any, visible: VisibleRows | None) -> None:
        self.reference = reference
        self.row = row
        self.visible = visible

    @cached_property
    def current(self) -> models.QuerySet[Any]:
        everything = self.reference.related._base_manager
        if self.row is None or self.reference.steps is None:
            return everything.none()
        own = type(self.row)._base_manager.filter(pk=self.row.pk)
        lookup = "__".join(step.name for step in self.reference.steps)
        return everything.using(self.row._state.db).filter(pk__in=own.values(f"{lookup}__pk"))

    def narrow(self, offered: models.QuerySet[Any]) -> models.QuerySet[Any]:
        if self.visible is None or not self.visible.listed:
            return offered
        return offered.filter(self.visible.listed | models.Q(pk__in=self.current.values("pk")))

    def get(self, offered: models.QuerySet[Any], **lookup: Any) -> models.Model:
        """Return ``offered.get()``, as if the rows that the caller cannot see did not exist."""
        try:
            return self.narrow(offered).get(**lookup)  # type: ignore[no-any-return]
        except ObjectDoesNotExist:
            for candidate in offered.filter(**lookup)[:1]:
                if self.visible and self.visible.can_retrieve(id_of(candidate)):
                    return candidate  # type: ignore[no-any-return]
            raise

    def validate(self, value: Any) -> None:
        """Refuse hidden rows, for a field that has its own lookup or writes the key itself."""
        everything = self.reference.related._base_manager.all()
        for item in value if isinstance(value, list | tuple | set) else [value]:
            lookup = self._lookup_for(item)
            try:
                if lookup:
                    self.get(everything, **lookup)
            except ObjectDoesNotExist:
                [key] = lookup.values()
                problem = MISSING.format(pk_value=key)
                raise serializers.ValidationError(problem, "does_not_exist") from None
            except (ValidationError, ValueError, TypeError):
                continue  # It is no key, and so stands for no row yet.

    def _lookup_for(self, item: Any) -> dict[str, Any]:
        if isinstance(item, models.Model):
            return {} if item._state.adding else {"pk": item.pk}
        last = self.reference.steps[-1] if self.reference.steps else None
        name = last.target_field.attname if isinstance(last, models.ForeignKey) else "pk"
        return {name: item}


class GuardedQuerySet:
    """Takes the place of a stock field's queryset. One query finds all of a list's rows."""

    def __init__(self, rows: models.QuerySet[Any], targets: Targets, given: list[Any]) -> None:
        self.rows = rows
        self.targets = targets
        self.given = given
        self._found: dict[Any, models.Model] | None = None
        self._memo: RunMemo | None = None
        self._key: object = None

    def get(self, **lookup: Any) -> models.Model:
        [(name, value)] = lookup.items()
        field = field_behind(self.rows.model, name)
        if len(self.given) > 1 and field is not None:
            if self._found is None:
                self._found = self._find_all(field)
            found = self._found.get(_as_stored(field, value))
            if found is not None:
                return found
        read = functools.partial(self.targets.get, self.rows, **lookup)
        return self._memo.result((self._key, repr(lookup)), read) if self._memo else read()

    def share_with_run(self, collection: Collection, serializer: Any) -> None:
        """Let a batch's like creates find the row once, if they have the same field to ask."""
        request = collection.request
        memo = memo_of(request)
        is_same_field = memo and memo.has_fields_of(serializer)
        if is_same_field and len(self.given) == 1 and not collection.hooks.traits.get_serializer:
            self._memo = memo
            caller = (getattr(request.user, "pk", None), collection.feed.visibility.values)
            self._key = (request.path, caller, type(serializer), self.targets.reference.name)

    def _find_all(self, field: Any) -> dict[Any, models.Model]:
        """Fetch the rows of all the given values. ``get()`` refuses the ambiguous ones."""
        values = {_as_stored(field, value) for value in self.given} - {None}
        rows = list(self.targets.narrow(self.rows).filter(**{f"{field.attname}__in": values}))
        counts = Counter(getattr(row, field.attname) for row in rows)
        found = {getattr(row, field.attname): row for row in rows}
        return {value: row for value, row in found.items() if counts[value] == 1}


def _as_stored(field: Any, value: Any) -> Any:
    """Return the value as its column holds it, or None to leave it to the field's own lookup."""
    if isinstance(value, bool) or not isinstance(value, str | int):
        return None
    try:
        stored = value_field(field).to_python(value)
        value_field(field).run_validators(stored)
    except (ValidationError, ValueError, TypeError):
        return None
    return stored


def _values_at(data: Any, path: list[str]) -> Iterator[Any]:
    """Yield each item that was sent for a field, in each of the nested objects that have it."""
    if isinstance(data, list):
        for item in data:
            yield from _values_at(item, path) if path else [item]
    elif not path:
        if isinstance(data, Mapping):  # DRF takes an object's keys for a list.
            yield from data
        elif data is not None:
            yield data
    elif isinstance(data, Mapping) and path[0] in data:
        yield from _values_at(data[path[0]], path[1:])


def _require_few(reference: Reference, given: list[Any], targets: Targets) -> None:
    """Enforce ``MAX_LIST_VALUES``. A record that has more already can still be sent back."""
    limit = get_settings().MAX_LIST_VALUES
    if len(given) > limit and len(given) > targets.current.count():
        problem = f"This has {len(given)} values, and the limit is {limit} (MAX_LIST_VALUES)."
        raise invalid(reference.name, problem)


def _install(reference: Reference, given: list[Any], targets: Targets) -> GuardedQuerySet | None:
    """Restrict the field to ``targets``, through its queryset or else with a validator."""
    item_field = reference.item_field
    has_own_lookup = traits.overrides(type(item_field), "to_internal_value", "get_object")
    if isinstance(item_field, LOOKUP_FIELDS) and not has_own_lookup:
        rows = item_field.get_queryset()
        if isinstance(rows, models.QuerySet):
            offered = GuardedQuerySet(rows, targets, given)
            vars(item_field)["get_queryset"] = lambda: offered
            return offered
    if targets.visible is None:
        return None
    if reference.takes_instances and item_field.queryset is not None:
        item_field.queryset = targets.narrow(item_field.queryset.all())
    reference.field.validators.append(targets.validate)
    return None
