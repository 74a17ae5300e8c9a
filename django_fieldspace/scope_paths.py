"""Follows a ``sync_scope`` that is a path of forward keys, on live and historical models alike."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

from django.apps.registry import Apps
from django.db import models
from django.db.models.constants import LOOKUP_SEP
from django.db.models.fields.related import resolve_relation

from django_fieldspace.declarations import AnyField, concrete, scope_field, scope_path


class BrokenPath(Exception):
    """Says which step of a path cannot be followed."""

    def __init__(self, step: str, problem: str, hint: str) -> None:
        super().__init__(f"its step {step!r} {problem}")
        self.hint = hint


class AwaitsModel(BrokenPath):
    """A key names a model that has not been loaded."""

    def __init__(self, step: str, label: str) -> None:
        super().__init__(step, f"points at {label}, which is not installed", "Correct that key.")
        self.label = label


def follow(model: type[models.Model], apps: Apps | None = None) -> list[AnyField]:
    """The field of each step, from the model's own key on. Empty if it declares no path.

    A migration's states share the classes that it leaves alone, so it has to give its ``apps``.
    """
    path = scope_path(model)
    if path is None:
        return []
    start = concrete(model)
    *keys, last = path.split(LOOKUP_SEP)
    holder = start
    fields: list[AnyField] = []
    for name in keys:
        key = _column(holder, name)
        if not isinstance(key, models.ForeignKey):
            problem = f"is not a foreign key of {holder.__name__}"
            raise BrokenPath(name, problem, "Only the last step can be another kind of column.")
        fields.append(key)
        holder = _model_behind(key, start, apps or start._meta.apps)
    return [*fields, _column(holder, last)]


def steps_of(model: type[models.Model], apps: Apps | None = None) -> list[AnyField]:
    """As ``follow()``, but empty for a broken path, as one can be between two migrations."""
    with suppress(BrokenPath):
        return follow(model, apps)
    return []


def placing_field(model: type[models.Model]) -> AnyField | None:
    """The model's own field that a write sets to choose the scope."""
    steps = steps_of(model)
    return steps[0] if steps else scope_field(model)


def origin_field(model: type[models.Model]) -> AnyField | None:
    """The field that the scope's values come from, which may be another model's."""
    steps = steps_of(model)
    return steps[-1] if steps else scope_field(model)


def label_behind(key: models.ForeignKey[Any, Any]) -> str:
    """The label of the model that a key points at, which need not be loaded."""
    related = resolve_relation(key.model, key.remote_field.model)
    return related if isinstance(related, str) else str(related._meta.label)


def _column(holder: type[models.Model], name: str) -> AnyField:
    for field in holder._meta.fields:
        if name not in (field.name, field.attname) or not field.concrete:
            continue
        if field not in holder._meta.local_fields:
            link = holder._meta.get_ancestor_link(field.model)
            assert link is not None
            problem = f"is in the table of {field.model.__name__}, a parent of {holder.__name__}"
            raise BrokenPath(name, problem, f"Write {link.name}{LOOKUP_SEP}{name} in its place.")
        return field
    hint = "Follow ForeignKey and OneToOneField forwards. A reverse or many-to-many step cannot be."
    raise BrokenPath(name, f"is not a column of {holder.__name__}", hint)


def _model_behind(
    key: models.ForeignKey[Any, Any], start: type[models.Model], apps: Apps
) -> type[models.Model]:
    # By label: halfway through a migration, a key can point at an earlier class of its model.
    label = label_behind(key)
    if label.lower() == start._meta.label.lower():
        return start  # It is not registered until its class is complete.
    app_label, _, name = label.partition(".")
    try:
        return concrete(apps.get_registered_model(app_label, name))
    except LookupError:
        raise AwaitsModel(key.name, label) from None
