"""A caller's scopes where those are rows of a model with rules: the rows that they may read."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from django.db import models

from django_fieldspace.backends.transactions import stamp_now
from django_fieldspace.declarations import (
    AnyField,
    id_field,
    is_owner,
    is_shareable,
    scope_field,
    scope_sources,
)
from django_fieldspace.feed.audience import Audience, Visibility
from django_fieldspace.feed.rules import rows_given, rules_in
from django_fieldspace.feed.tombstones import live_rows

#: Whether the caller may write, by scope.
Access = dict[Any, bool]


@dataclass(frozen=True)
class ScopeSource:
    """A model whose rows are scopes, as one caller had it. Its feed tells when that changes."""

    visibility: Visibility
    #: The model's clock when the rows were read.
    position: int
    #: Their ids. Empty if the scopes are another column's values.
    ids: frozenset[str]


@dataclass(frozen=True)
class DeclaredScopes:
    can_write: Access
    #: The model whose rows they are, and those that its own scopes come from.
    sources: tuple[ScopeSource, ...]


def needs_groups(model: type[models.Model], using: str) -> bool:
    """Whether a caller's groups can give them a declared scope of this model."""
    return any(
        is_shareable(key.model)
        or any(rule.principal == "group:" for rule in rules_in(key.model, using))
        for key in scope_sources(model)
    )


def read_scopes(
    model: type[models.Model], using: str, user: Any, principals: Collection[str]
) -> DeclaredScopes:
    """Return a caller's scopes of a model that has ``scope_sources()``."""
    keys = scope_sources(model)
    above: Access = {}
    top = scope_field(keys[-1].model)
    if isinstance(top, models.ForeignKey) and is_owner(top) and isinstance(user, models.Model):
        above[getattr(user, top.target_field.attname)] = True
    sources = []
    for key in reversed(keys):
        visibility = Visibility(Audience(above, principals=principals), key.model, using)
        access, position = rows_given(key, using, principals)
        for value, can_write in (*_in_scopes(key, visibility, above), *_shared(key, visibility)):
            access[value] = can_write or access.get(value, False)
        ids = frozenset(map(str, access)) if key == id_field(key.model) else frozenset()
        sources.append(ScopeSource(visibility, position, ids))
        above = access
    return DeclaredScopes(above, tuple(sources))


def _in_scopes(key: AnyField, visibility: Visibility, scopes: Access) -> list[tuple[Any, bool]]:
    if visibility.field is None or not scopes:
        return []
    rows = live_rows(key.model, visibility.using).filter(visibility.scoped())
    found = rows.values_list(key.attname, visibility.field.attname)
    return [(value, scopes.get(scope, False)) for value, scope in found]


def _shared(key: AnyField, visibility: Visibility) -> list[tuple[Any, bool]]:
    if not visibility.shareable:
        return []
    stamp_now(visibility.using)  # What this transaction has shared has no grant until then.
    rows = live_rows(key.model, visibility.using).values_list(key.attname, flat=True)
    granted = visibility.with_members(visibility.granted)
    return [
        (value, can_write)
        for can_write in (False, True)
        for value in rows.filter(granted.rows(writable=can_write))
    ]
