"""Reads what a model declares about syncing: its label, key, scope, rules and the mixins' columns.

All of it is read from fields, so the historical models of a migration give the same answers.
"""

from __future__ import annotations

import functools
from contextlib import suppress
from typing import TYPE_CHECKING, Any, TypeAlias

from django.apps.registry import Apps
from django.conf import settings
from django.db import models
from django.db.models.constants import LOOKUP_SEP
from django.db.models.fields.related import resolve_relation

from django_fieldspace.access import Rule

if TYPE_CHECKING:
    AnyField: TypeAlias = models.Field[Any, Any]
else:
    AnyField = models.Field

#: The mixins' columns that are no part of a record, even with ``fields = "__all__"``.
INTERNAL_FIELDS = ("sync_position", "sync_deletion", "sync_permissions")


def concrete(model: type[models.Model]) -> type[models.Model]:
    return model._meta.concrete_model or model


def label_of(model: type[models.Model]) -> str:
    """Return the name of the model's clock, which its proxies share."""
    return concrete(model)._meta.label_lower


def field_with_role(model: type[models.Model], role: str) -> AnyField | None:
    """Return the mixin's column that has this ``sync_role``."""
    meta = concrete(model)._meta
    return _fields_by_role(meta, len(meta.local_fields)).get(role)


@functools.lru_cache(maxsize=256)
def _fields_by_role(meta: Any, field_count: int) -> dict[str | None, AnyField]:
    """``field_count`` keeps apart the answers for a class that is still gaining its fields."""
    return {getattr(field, "sync_role", None): field for field in reversed(meta.local_fields)}


def is_synced(model: type[models.Model]) -> bool:
    return bool(field_with_role(model, "stamp") and field_with_role(model, "position"))


def is_soft(model: type[models.Model]) -> bool:
    return field_with_role(model, "deleted") is not None


def is_shareable(model: type[models.Model]) -> bool:
    return field_with_role(model, "permissions") is not None


def has_rules(model: type[models.Model]) -> bool:
    position = field_with_role(model, "position")
    return bool(getattr(position, "readers", ()) or getattr(position, "writers", ()))


def has_grants(model: type[models.Model]) -> bool:
    """Whether principals can see its rows, through sharing or rules."""
    return is_shareable(model) or has_rules(model)


def is_private(model: type[models.Model]) -> bool:
    """Whether callers can have different rows of it, through a scope, sharing or rules."""
    return scope_field(model) is not None or has_grants(model)


def as_rule(entry: Any) -> Rule | None:
    """Return an entry of ``sync_readers`` or ``sync_writers`` as a rule. None if it has no path."""
    rule = entry if isinstance(entry, Rule) else Rule(entry)
    return rule if isinstance(rule.path, str) else None


def rules_of(model: type[models.Model]) -> list[tuple[Rule, bool]]:
    """Return each rule, and whether it lets write. What is no rule is left to the system check."""
    found = []
    for name in ("readers", "writers"):
        entries = getattr(field_with_role(model, "position"), name, ())
        for entry in entries if isinstance(entries, list | tuple) else ():
            if rule := as_rule(entry):
                found.append((rule, name == "writers"))
    return found


def is_internal(model: type[models.Model], name: str) -> bool:
    """Whether a field of this name is the mixins' own, and so left out of records."""
    path = scope_path(model)
    if path and name == path_column_name(path):
        return True
    return name in INTERNAL_FIELDS or (name == "deleted" and is_soft(model))


def scope_path(model: type[models.Model]) -> str | None:
    """Return the model's ``sync_scope``, if that leads through other models."""
    declared = getattr(field_with_role(model, "position"), "scope", None)
    return declared if isinstance(declared, str) and LOOKUP_SEP in declared else None


def path_column_name(path: str) -> str:
    """Return the name of the column that holds a path's scope.

    A path with another end gets another column, since its values may be of another type.
    """
    return "sync_scope_" + path.rpartition(LOOKUP_SEP)[2]


def scope_field(model: type[models.Model]) -> AnyField | None:
    """Return the column that holds each row's scope. For a path, it is one that triggers keep."""
    name = getattr(field_with_role(model, "position"), "scope", None)
    if name is None:
        return None
    if scope_path(model):
        name = path_column_name(name)
    for field in model._meta.fields:
        if name in (field.name, field.attname):
            return field
    return None


def declared_key(model: type[models.Model]) -> AnyField | None:
    """Return the field that the model's ``sync_key`` names, whether or not it can serve."""
    name = getattr(field_with_role(model, "position"), "key", None)
    if name is None:
        return None
    return next((field for field in model._meta.fields if field.name == name), None)


def is_unique(field: AnyField) -> bool:
    """Whether no two rows, live or deleted, can have the same value at any moment."""
    meta = field.model._meta
    if field.unique or (field.name,) in map(tuple, meta.unique_together):
        return True
    return any(
        tuple(constraint.fields) == (field.name,) and not constraint.deferrable
        for constraint in meta.total_unique_constraints
    )


def id_field(model: type[models.Model]) -> AnyField:
    """Return the column that holds each record's id: the ``sync_key``, or else the primary key.

    A migration can pass through states in which that column is missing, null or not yet unique.
    """
    key = declared_key(model)
    if key is None or key.null or not is_unique(key):
        return model._meta.pk
    return key


def has_sync_key(model: type[models.Model]) -> bool:
    """Whether a record's id is other than its primary key."""
    return not id_field(model).primary_key


def id_of(row: models.Model) -> Any:
    """Return a row's id, as its column has it. Clients are sent this as text."""
    return getattr(row, id_field(row._meta.model).attname)


def with_id(model: type[models.Model], key: Any, lookup: str = "exact") -> models.Q:
    """Return a condition on the id, as ``pk=key`` or ``pk__in=key`` is on the primary key."""
    return models.Q((f"{id_field(model).attname}__{lookup}", key))


def is_owner(scope: AnyField | None) -> bool:
    """Whether a scope field is a foreign key to the user model."""
    if not isinstance(scope, models.ForeignKey):
        return False
    return label_of(scope.remote_field.model) == settings.AUTH_USER_MODEL.lower()


def value_field(field: AnyField) -> AnyField:
    """Return the field that decides a column's type: for a foreign key, its final target."""
    while isinstance(field, models.ForeignKey):
        field = field.target_field
    return field


# Scope paths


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
    """Return the field of each step of a scope path. Empty if the model declares no path.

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
    """Return ``follow()``, or nothing for a broken path, as between two migrations."""
    with suppress(BrokenPath):
        return follow(model, apps)
    return []


def placing_field(model: type[models.Model]) -> AnyField | None:
    """Return the model's own field that a write sets to choose the scope."""
    steps = steps_of(model)
    return steps[0] if steps else scope_field(model)


def origin_field(model: type[models.Model]) -> AnyField | None:
    """Return the field that the scope's values come from, which may be another model's."""
    steps = steps_of(model)
    return steps[-1] if steps else scope_field(model)


@functools.lru_cache(maxsize=256)
def scope_sources(model: type[models.Model]) -> tuple[AnyField, ...]:
    """Return the key whose values are the model's declared scopes. Empty if it has none.

    That key's model has rules. If its own scopes are declared too, their key follows, and so on.
    """
    keys: list[AnyField] = []
    origin = origin_field(model)
    while origin is not None and not is_owner(origin) and keys[-1:] != [origin]:
        key = origin.target_field if isinstance(origin, models.ForeignKey) else origin
        if not (key.unique and has_rules(key.model)) or key in keys:
            return ()
        keys.append(key)
        origin = origin_field(key.model)
    return tuple(keys)


def label_behind(key: models.ForeignKey[Any, Any]) -> str:
    """Return the label of the model that a key points at, which need not be loaded."""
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
