"""What the triggers need to know about a synced model.

A layout is read from fields alone, so the historical models of a migration give one too.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from django.apps.registry import Apps
from django.db import models, router
from django.db.backends.base.base import BaseDatabaseWrapper

from django_fieldspace.declarations import (
    AnyField,
    concrete,
    field_with_role,
    id_field,
    is_synced,
    label_of,
    scope_field,
    value_field,
)
from django_fieldspace.digests import digest
from django_fieldspace.tracking.dependencies import Watch, reference_paths, watches_of
from django_fieldspace.tracking.paths import ScopePath, path_of

PREFIX = "fieldspace_"
#: A tombstone's audience is this and the scope's value as text, or empty when there is no scope.
SCOPE_AUDIENCE = "scope:"
#: The audience of a grant, and of the tombstone that its end leaves, is this and the principal.
PRINCIPAL_AUDIENCE = "principal:"
#: Matches how the name of a model's trigger begins, in Python and in PostgreSQL.
PREFIX_PATTERN = PREFIX + "[a-z0-9_]{1,20}_[0-9a-f]{8}_"


@dataclass(frozen=True)
class TypedColumn:
    name: str
    type: str
    #: Django alters a column's type to change these too, which PostgreSQL refuses under a trigger.
    options: tuple[str | None, ...]


@dataclass(frozen=True)
class SoftTarget:
    """The soft-deletable far side of a many-to-many field. Deleting a row there hides its links."""

    table: str
    key: TypedColumn
    deleted: str
    link_column: str


@dataclass(frozen=True)
class ThroughTable:
    """The through table of a many-to-many field that the synced model declares."""

    name: str
    label: str
    table: str
    column: str
    owner_key: TypedColumn
    target: SoftTarget | None


@dataclass(frozen=True)
class Layout:
    label: str
    table: str
    #: The column with each record's id.
    key: TypedColumn
    #: What links refer to, and the order in which rows are locked.
    primary_key: TypedColumn
    stamp: str
    position: str
    scope: TypedColumn | None
    #: What the triggers keep that column from, if they do.
    path: ScopePath | None
    deleted: str | None
    permissions: str | None
    links: tuple[ThroughTable, ...]
    #: What stored tombstones depend on. When it changes, no cursor can be trusted.
    addressing: str
    stamps_on_write: bool
    watches: tuple[Watch, ...]
    #: The paths to the ids that its relations show in place of primary keys.
    references: tuple[str, ...]

    @property
    def prefix(self) -> str:
        return prefix_for(self.label)

    def columns(self) -> Iterator[tuple[str, str]]:
        """Every table and column that the triggers name."""
        scope = self.scope.name if self.scope else None
        own = (self.key.name, self.stamp, self.position, scope, self.deleted, self.permissions)
        for name in (*own, self.primary_key.name):
            if name:
                yield self.table, name
        if self.path:
            yield from self.path.columns()
        for link in self.links:
            yield link.table, link.column
            if link.target:
                yield link.table, link.target.link_column
                yield link.target.table, link.target.key.name
                yield link.target.table, link.target.deleted
        for watch in self.watches:
            yield from watch.named_columns()


def prefix_for(label: str) -> str:
    """How the names of a model's triggers begin. Short enough for PostgreSQL's 63 bytes."""
    readable = re.sub("[^a-z0-9]", "_", label)[:20]
    return f"{PREFIX}{readable}_{digest(label, 8)}_"


def stamps_on_write(model: type[models.Model]) -> bool:
    """Whether the model has ``sync_stamping = "write"``."""
    return getattr(field_with_role(model, "position"), "stamping", None) == "write"


def shape_of(model: type[models.Model]) -> frozenset[tuple[Any, ...]]:
    """What a schema operation can change about every row at once, without firing a trigger."""
    shape: set[tuple[Any, ...]] = set()
    for field in model._meta.local_fields:
        kind = value_field(field).get_internal_type().removeprefix("Big").removeprefix("Small")
        decimal_places = getattr(field, "decimal_places", None)
        expression = getattr(field, "expression", None)
        shape.add((field.name, kind, field.null, decimal_places, expression))
    shape.update((field.name,) for field in model._meta.local_many_to_many)
    return frozenset(shape)


def layout_of(
    model: type[models.Model], connection: BaseDatabaseWrapper, apps: Apps | None = None
) -> Layout | None:
    """``apps`` is the state that a historical model is from."""
    model = concrete(model)
    stamp = field_with_role(model, "stamp")
    position = field_with_role(model, "position")
    if stamp is None or position is None or not model._meta.pk.column:
        return None
    scope = scope_field(model)
    deleted = field_with_role(model, "deleted")
    permissions = field_with_role(model, "permissions")
    key = id_field(model)
    addressing = [_family(key)]
    if not key.primary_key:
        addressing.append(f"key:{key.name}")
    if scope:
        addressing += [scope.name, _family(scope)]
    if permissions:
        addressing.append("shared")
    links = (_link(model, field, connection) for field in model._meta.local_many_to_many)
    return Layout(
        label=label_of(model),
        table=model._meta.db_table,
        key=_column(key, connection),
        primary_key=_column(model._meta.pk, connection),
        stamp=str(stamp.column),
        position=str(position.column),
        scope=_column(scope, connection) if scope else None,
        path=path_of(model, connection, apps),
        deleted=deleted.column if deleted else None,
        permissions=permissions.column if permissions else None,
        links=tuple(link for link in links if link),
        addressing=" ".join(addressing),
        stamps_on_write=stamps_on_write(model),
        watches=watches_of(model, connection, apps),
        references=reference_paths(model, connection.alias, apps),
    )


def synced_models(apps: Apps, alias: str) -> dict[str, type[models.Model]]:
    """The synced models whose tables belong in this database, by label."""
    return {
        label_of(model): model
        for model in apps.get_models()
        if not model._meta.proxy and is_synced(model) and router.allow_migrate_model(alias, model)
    }


def layouts_of(
    synced: dict[str, type[models.Model]], connection: BaseDatabaseWrapper, apps: Apps | None = None
) -> dict[str, Layout]:
    layouts = {}
    for label, model in synced.items():
        layout = layout_of(model, connection, apps)
        if layout:
            layouts[label] = layout
    return layouts


def _family(field: AnyField) -> str:
    field = value_field(field)
    if isinstance(field, models.IntegerField):
        return "integer"
    if isinstance(field, models.CharField | models.TextField):
        return "text"
    return field.get_internal_type()


def _column(field: AnyField, connection: BaseDatabaseWrapper) -> TypedColumn:
    typed = value_field(field)
    options = (getattr(typed, "db_collation", None), field.db_comment, typed.get_internal_type())
    return TypedColumn(str(field.column), str(typed.cast_db_type(connection)), options)


def _first_key_to(
    model: type[models.Model], keys: list[models.ForeignKey[Any, Any]]
) -> models.ForeignKey[Any, Any] | None:
    # Halfway through a migration, relations can point at earlier classes of the same model.
    # So models are compared by label, where Django's own m2m_column_name() compares classes.
    for key in keys:
        if label_of(key.remote_field.model) == label_of(model):
            return key
    return None


def _link(
    model: type[models.Model],
    field: models.ManyToManyField[Any, Any],
    connection: BaseDatabaseWrapper,
) -> ThroughTable | None:
    through = field.remote_field.through
    far = field.remote_field.model
    if not isinstance(through, type) or not isinstance(far, type):
        return None
    keys = [key for key in through._meta.fields if isinstance(key, models.ForeignKey)]
    names = field.remote_field.through_fields
    if names:
        keys = [key for name in names for key in keys if key.name == name]
    near_key = _first_key_to(model, keys)
    far_key = _first_key_to(far, [key for key in keys if key is not near_key])
    if near_key is None or far_key is None:
        return None
    target = None
    deleted = field_with_role(far, "deleted")
    if deleted:
        key = _column(far_key.target_field, connection)
        target = SoftTarget(far._meta.db_table, key, str(deleted.column), str(far_key.column))
    return ThroughTable(
        name=digest(field.name, 6),
        label=label_of(through),
        table=through._meta.db_table,
        column=str(near_key.column),
        owner_key=_column(near_key.target_field, connection),
        target=target,
    )
