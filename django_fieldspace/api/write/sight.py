"""Which rows of a related model a caller can see, and so may point a record at."""

from __future__ import annotations

from typing import Any

from django.db import models
from django.utils.functional import cached_property

from django_fieldspace.api.collection import Collection, collection_of
from django_fieldspace.declarations import (
    concrete,
    is_owner,
    is_shareable,
    scope_field,
    value_field,
    with_id,
)
from django_fieldspace.feed import Audience
from django_fieldspace.feed.audience import Scopes, Visibility
from django_fieldspace.query.conditions import any_of
from django_fieldspace.scope_paths import origin_field


def is_private(model: type[models.Model]) -> bool:
    return scope_field(model) is not None or is_shareable(model)


def scopes_tell(model: type[models.Model], related: type[models.Model]) -> bool:
    """Whether a caller's scopes for one model, or their user, say what they see of another."""
    theirs = scope_field(related)
    return theirs is None or is_owner(theirs) or has_same_kind_of_scope(model, related)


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


class Sight:
    """What the related model's viewsets on the same router show, or else the caller's scopes."""

    def __init__(self, collection: Collection, related: type[models.Model]) -> None:
        self.collection = collection
        self.related = related
        self.peers = list(collection.hooks.peers_serving(related))

    @property
    def is_known(self) -> bool:
        return bool(self.peers) or scopes_tell(self.collection.model, self.related)

    @cached_property
    def listed(self) -> models.Q:
        """The rows that a list would show."""
        if not self.peers:
            return self._by_scopes.rows()
        visits = [self.collection.hooks.ask_peer(peer, "list", None) for peer in self.peers]
        lists = [collection_of(visit.view).feed.rows() for visit in visits if visit.is_allowed()]
        return any_of(models.Q(pk__in=rows.order_by().values("pk")) for rows in lists)

    def can_retrieve(self, key: Any) -> bool:
        """A viewset may serve a record that its list leaves out.

        Nor does a list have what was shared in this transaction, until that is stamped.
        """
        if not self.peers:
            rows = self.related._base_manager.using(self.collection.feed.using)
            return any(map(self._by_scopes.reads, rows.filter(with_id(self.related, key))))
        ask = self.collection.hooks.ask_peer
        return any(ask(peer, "retrieve", key).is_allowed() for peer in self.peers)

    @cached_property
    def _by_scopes(self) -> Visibility:
        principals = self.collection.hooks.get_principals() if is_shareable(self.related) else ()
        audience = Audience(self._scopes(), principals=principals)
        return Visibility(audience, self.related, self.collection.feed.using)

    def _scopes(self) -> Scopes:
        if has_same_kind_of_scope(self.collection.model, self.related):
            return self.collection.audience.scopes
        user = self.collection.request.user
        if is_owner(scope_field(self.related)) and isinstance(user, models.Model):
            return [user]
        return []
