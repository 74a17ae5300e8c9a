"""Describes a synced model as the tables and columns that its triggers need."""

from __future__ import annotations

import functools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from django.apps.registry import Apps
from django.db import models, router
from django.db.backends.base.base import BaseDatabaseWrapper

from django_fieldspace.backends.dependencies import Watch, reference_paths, through_keys, watches_of
from django_fieldspace.backends.rules import RuleLayout, rule_layouts
from django_fieldspace.backends.sql import quote
from django_fieldspace.crypto import digest
from django_fieldspace.declarations import (
    AnyField,
    concrete,
    field_with_role,
    id_field,
    is_synced,
    label_of,
    scope_field,
    steps_of,
    value_field,
)

PREFIX = "fieldspace_"
#: A tombstone's audience is this and the scope's value as text, or empty when there is no scope.
SCOPE_AUDIENCE = "scope:"
#: The audience of a grant, and of the tombstone that its end leaves, is this and the principal.
PRINCIPAL_AUDIENCE = "principal:"
#: The key and audience of a reader who stands for all those from before a model's first rule.
BEFORE_RULES = "before rules"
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
    """What the triggers need to know about a synced model."""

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
    rules: tuple[RuleLayout, ...]
    #: For what records show, and for the rules.
    watches: tuple[Watch, ...]
    #: For what records show alone.
    shown_watches: tuple[Watch, ...]
    #: The paths to the ids that its relations show in place of primary keys.
    references: tuple[str, ...]

    @property
    def prefix(self) -> str:
        return prefix_for(self.label)

    @property
    def has_grants(self) -> bool:
        return bool(self.permissions or self.rules)

    def columns(self) -> Iterator[tuple[str, str]]:
        """Yield every table and column that the triggers name."""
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
        for rule in self.rules:
            yield from ((column.table, column.definition.name) for column in rule.columns)


@functools.cache
def prefix_for(label: str) -> str:
    """Return how a model's trigger names begin. It is short enough for PostgreSQL's 63 bytes."""
    readable = re.sub("[^a-z0-9]", "_", label)[:20]
    return f"{PREFIX}{readable}_{digest(label, 8)}_"


def stamps_on_write(model: type[models.Model]) -> bool:
    """Whether the model has ``sync_stamping = "write"``."""
    return getattr(field_with_role(model, "position"), "stamping", None) == "write"


def shape_of(model: type[models.Model]) -> frozenset[tuple[Any, ...]]:
    """Return what a schema operation can change about every row without firing a trigger."""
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
    """Return a model's layout, or None if it is not synced.

    It is read from fields alone, so the historical models of a migration have one too. ``apps`` is
    the state that such a model is from.
    """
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
    # By name, since the class and its migrations can have them in different orders.
    many_to_many = sorted(model._meta.local_many_to_many, key=lambda field: field.name)
    links = (_link(model, field, connection) for field in many_to_many)
    rules = rule_layouts(model, connection, apps)
    reaches = [reach for rule in rules for reach in rule.reaches]
    shown = watches_of(model, connection, apps)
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
        rules=rules,
        watches=watches_of(model, connection, apps, reaches) if reaches else shown,
        shown_watches=shown,
        references=reference_paths(model, connection.alias, apps),
    )


def synced_models(apps: Apps, alias: str) -> dict[str, type[models.Model]]:
    """Return the synced models whose tables belong in this database, by label."""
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


def _link(
    model: type[models.Model],
    field: models.ManyToManyField[Any, Any],
    connection: BaseDatabaseWrapper,
) -> ThroughTable | None:
    through = field.remote_field.through
    far = field.remote_field.model
    if not isinstance(through, type) or not isinstance(far, type):
        return None
    near_key, far_key = through_keys(field, through, model, far)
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


@dataclass(frozen=True)
class Ancestor:
    """A table along the path. The first is the one that the synced model points at."""

    table: str
    #: The column of the table below that points here, and the one here that it points at.
    pointer: str
    key: str
    key_type: str
    #: The column that points at the next ancestor, or that holds the scope.
    onward: str
    #: Whether the database makes sure that each pointer leads to a row.
    is_constrained: bool
    #: Its label, if its writers queue for its clock.
    queue: str | None
    #: PostgreSQL refuses to change any of these under a trigger that names the column.
    definitions: tuple[str | None, ...]


@dataclass(frozen=True)
class ScopePath:
    """A scope path as tables and columns, with the SQL about it that both databases share."""

    table: str
    #: The column that the triggers keep.
    column: str
    ancestors: tuple[Ancestor, ...]

    @property
    def levels(self) -> range:
        return range(len(self.ancestors))

    def columns(self) -> Iterator[tuple[str, str]]:
        yield self.table, self.ancestors[0].pointer
        for ancestor in self.ancestors:
            yield ancestor.table, ancestor.key
            yield ancestor.table, ancestor.onward

    def table_below(self, level: int) -> str:
        return self.ancestors[level - 1].table if level else self.table

    def joins(self, row: str) -> str:
        """Return the FROM and WHERE that find the ancestors of ``row``."""
        tables = []
        conditions = []
        below = row
        for level, ancestor in enumerate(self.ancestors):
            alias = f"up_{level}"
            tables.append(f"{quote(ancestor.table)} AS {alias}")
            conditions.append(f"{alias}.{quote(ancestor.key)} = {below}.{quote(ancestor.pointer)}")
            below = alias
        return f"FROM {', '.join(tables)} WHERE {' AND '.join(conditions)}"

    def scope_of(self, row: str) -> str:
        """Return SQL for the scope that ``row`` should have. It is null if any step is."""
        top = f"up_{self.levels[-1]}.{quote(self.ancestors[-1].onward)}"
        return f"(SELECT {top} {self.joins(row)})"

    def is_misplaced(self, row: str, differs: str) -> str:
        return f"{row}.{quote(self.column)} {differs} {self.scope_of(row)}"

    def is_below(self, row: str, level: int, keys: str) -> str:
        """Return SQL that is true if ``row`` descends from one of ``keys`` at that level."""
        for lower in reversed(range(level)):
            ancestor = self.ancestors[lower]
            alias = f"down_{lower}"
            keys = (
                f"SELECT {alias}.{quote(ancestor.key)} FROM {quote(ancestor.table)} AS {alias}"
                f" WHERE {alias}.{quote(ancestor.onward)} IN ({keys})"
            )
        return f"{row}.{quote(self.ancestors[0].pointer)} IN ({keys})"


def path_of(
    model: type[models.Model], connection: BaseDatabaseWrapper, apps: Apps | None
) -> ScopePath | None:
    # Migrations do not record the keys of unmanaged models.
    steps = steps_of(model, apps if model._meta.managed else None)
    column = scope_field(model)
    if not steps or column is None:
        return None
    ancestors = (_ancestor(pointer, onward, connection) for pointer, onward in pairwise(steps))
    return ScopePath(model._meta.db_table, str(column.column), tuple(ancestors))


def _ancestor(pointer: AnyField, onward: AnyField, connection: BaseDatabaseWrapper) -> Ancestor:
    assert isinstance(pointer, models.ForeignKey)
    model = onward.model
    key_name = pointer.to_fields[0]
    key = next((field for field in model._meta.fields if field.name == key_name), model._meta.pk)
    return Ancestor(
        table=model._meta.db_table,
        pointer=str(pointer.column),
        key=str(key.column),
        key_type=str(value_field(key).cast_db_type(connection)),
        onward=str(onward.column),
        is_constrained=bool(getattr(pointer, "db_constraint", False)),
        queue=label_of(model) if stamps_on_write(model) else None,
        definitions=tuple(
            part for field in (pointer, key, onward) for part in _definition(field, connection)
        ),
    )


def _definition(field: AnyField, connection: BaseDatabaseWrapper) -> tuple[str | None, ...]:
    typed = value_field(field)
    collation = getattr(typed, "db_collation", None)
    return typed.db_type(connection), typed.get_internal_type(), collation, field.db_comment
