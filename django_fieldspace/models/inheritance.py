"""Keeps the managers of a model's other bases, which a mixin listed before them would replace."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

from django.db import models

from django_fieldspace.compat import copy_as
from django_fieldspace.models.managers import SyncQuerySet

Model = type[models.Model]


@dataclass(frozen=True)
class Displaced:
    """A base's manager, and the mixin's manager that the model has in its place."""

    base: Model
    theirs: models.Manager[Any]
    ours: models.Manager[Any]


def displaced_managers(model: Model, mixins: Collection[Model]) -> Iterator[Displaced]:
    """Those that lose their name to a manager of one of the mixins."""
    winners: dict[str, tuple[Model, models.Manager[Any]]] = {}
    settled = set()
    for base, manager in _declared_managers(model):
        owner, winner = winners.setdefault(manager.name, (base, manager))
        if owner in mixins and base not in mixins and manager.name not in settled:
            settled.add(manager.name)
            if type(manager) is not models.Manager:
                yield Displaced(base, manager, winner)


def displaced_default(model: Model, mixins: Collection[Model]) -> Displaced | None:
    """The manager of another name that would be the default, were it not for the mixins."""
    declared = list(_declared_managers(model))
    first_owner, ours = declared[0]
    if first_owner not in mixins or model._meta.default_manager_name:
        return None
    others = [Displaced(base, manager, ours) for base, manager in declared if base not in mixins]
    if not others or type(others[0].theirs) is models.Manager:
        return None
    if others[0].theirs.name in (ours.name, model._default_manager.name):
        return None
    return others[0]


def keep_managers(model: Model, mixins: Collection[Model]) -> None:
    """Give the model managers with the methods of both.

    One that chooses its own rows is left to a check. It would hide rows from the feed, with no
    tombstones, so the project has to decide.
    """
    default_name = model._default_manager.name
    for displaced in list(displaced_managers(model, mixins)):
        if _chooses_rows(type(displaced.theirs)):
            continue
        _combine(displaced).contribute_to_class(model, displaced.ours.name)
        if model._default_manager.name != default_name:
            model._meta.default_manager_name = default_name


def _declared_managers(model: Model) -> Iterator[tuple[Model, models.Manager[Any]]]:
    """In the order in which Django looks for them."""
    for base in model.__mro__:
        if issubclass(base, models.Model) and base is not models.Model:
            for manager in base._meta.local_managers:
                yield base, manager


def _chooses_rows(kind: type[models.Manager[Any]]) -> bool:
    plain = models.Manager
    return kind.get_queryset is not plain.get_queryset or kind.all is not plain.all


def _combine(displaced: Displaced) -> models.Manager[Any]:
    their_class = type(displaced.theirs)
    our_class = type(displaced.ours)
    bases: tuple[type, ...] = (our_class, their_class)
    if issubclass(their_class, our_class):
        bases = (their_class,)
    both: Any = type(their_class.__name__, bases, {})
    queryset_class = _with_sync_methods(type(displaced.theirs.get_queryset()))
    manager: models.Manager[Any] = copy_as(displaced.theirs, both.from_queryset(queryset_class))
    # The mixin's manager is not in migrations, so a model's stay as they are.
    manager.use_in_migrations = False
    return manager


@cache
def _with_sync_methods(theirs: type[models.QuerySet[Any]]) -> type[models.QuerySet[Any]]:
    if issubclass(theirs, SyncQuerySet):
        return theirs
    if theirs is models.QuerySet:
        return SyncQuerySet

    def reduce(rows: models.QuerySet[Any]) -> tuple[Any, ...]:
        """Pickle cannot import a class that is made here."""
        return _unpickle, (theirs,), rows.__getstate__()

    return type(theirs.__name__, (SyncQuerySet, theirs), {"__reduce__": reduce})


def _unpickle(theirs: type[models.QuerySet[Any]]) -> models.QuerySet[Any]:
    return object.__new__(_with_sync_methods(theirs))
