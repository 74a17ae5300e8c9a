"""A write moves the rows whose scope is a path through its record. They stay in writable scopes.

Those whose path goes on as the record's own scope does follow it, and so are checked with it.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

from django.db import models
from django.db.models.constants import LOOKUP_SEP

from django_fieldspace.api.collection import Collection, collection_of
from django_fieldspace.api.http.errors import Refusal
from django_fieldspace.api.write.placement import Destination
from django_fieldspace.api.write.sight import has_same_kind_of_scope
from django_fieldspace.declarations import AnyField, concrete, is_owner, scope_field
from django_fieldspace.feed import Audience
from django_fieldspace.feed.audience import Visibility
from django_fieldspace.scope_paths import steps_of


@dataclass(frozen=True)
class Branch:
    """A model's scope path, split where it passes through the written model."""

    model: type[models.Model]
    #: From the descendant to the written row, and from there to the scope.
    below: tuple[AnyField, ...]
    onward: tuple[AnyField, ...]


@dataclass
class WithDescendants(Destination):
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
        """Soft-deleted ones count, since they can be restored."""
        rows = branch.model._base_manager.using(self.collection.feed.using)
        return rows.filter(**{f"{_lookup(branch.below)}{LOOKUP_SEP}pk": pk}).exists()

    def _may_write(self, model: type[models.Model], scope: Any) -> bool:
        return any(writable.includes(scope) for writable in _writable(self.collection, model))


def scopes_below(collection: Collection, pk: Any) -> dict[Branch, Any]:
    """Before the write, and before a deleted row makes way for a new one."""
    return {
        branch: _scope_below(collection, branch, pk)
        for branch in _branches(collection.model)
        if branch.onward[0].name not in collection.hooks.option("unscoped_relations")
    }


def guard(collection: Collection, own: Destination, before: dict[Branch, Any]) -> Destination:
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
    """What the model's viewsets on the same router say, or else the caller's own scopes."""
    hooks = collection.hooks
    visits = [hooks.ask_peer(peer, "list", None) for peer in hooks.peers_serving(model)]
    if visits:
        return [collection_of(visit.view).writable for visit in visits if visit.is_allowed()]
    if has_same_kind_of_scope(collection.model, model):
        return [collection.writable]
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
