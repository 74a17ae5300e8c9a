"""What the triggers need to know about ``sync_depends_on``: the tables and columns to watch."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass

from django.apps.registry import Apps
from django.db import models, router
from django.db.backends.base.base import BaseDatabaseWrapper

from django_fieldspace.declarations import (
    AnyField,
    field_with_role,
    has_sync_key,
    id_field,
    is_internal,
    value_field,
)
from django_fieldspace.digests import digest
from django_fieldspace.tracking.dependencies_paths import BadPath, Join, Paths, Reach, Side

#: Matches a watch's name. Without the letter, it could be read as the digest that ends a prefix.
WATCH_NAME_PATTERN = "w[0-9a-f]{7}"


@dataclass(frozen=True)
class WatchedColumn:
    name: str
    type: str
    #: ``integer``, ``uuid``, ``text`` or the field's own type. A generic key may join two of them.
    family: str
    #: When these change, a migration may have changed the values.
    contents: tuple[object, ...]
    #: Django alters a column's type to change these too, which PostgreSQL refuses under a trigger.
    options: tuple[str | None, ...]


@dataclass(frozen=True)
class ContentTypes:
    """The models that a generic key must name for its row to be joined."""

    column: str
    table: str
    labels: tuple[str, ...]


@dataclass(frozen=True)
class End:
    table: str
    column: WatchedColumn
    content_types: ContentTypes | None


@dataclass(frozen=True)
class Hop:
    near: End
    far: End


@dataclass(frozen=True)
class Watch:
    """A table along a path. A row that comes, goes or changes a column restamps its records."""

    name: str
    #: From the record's table to this one.
    hops: tuple[Hop, ...]
    columns: tuple[WatchedColumn, ...]
    #: The primary key's column, unless it has several.
    key: str | None

    @property
    def end(self) -> End:
        return self.hops[-1].far

    @property
    def table(self) -> str:
        return self.end.table

    def named_columns(self) -> Iterator[tuple[str, str]]:
        for column in self.columns:
            yield self.table, column.name
        last = self.hops[-1]
        yield last.near.table, last.near.column.name


def declared_paths(model: type[models.Model]) -> list[str]:
    """What is not a list of paths is left to the system check."""
    declared = getattr(field_with_role(model, "position"), "depends_on", ())
    if not isinstance(declared, list | tuple):
        return []
    return [path for path in declared if isinstance(path, str)]


def reference_paths(
    model: type[models.Model], using: str, apps: Apps | None = None
) -> tuple[str, ...]:
    """A relation shows the ``sync_key`` of its rows, so the record depends on that undeclared."""
    paths = []
    for field in (*model._meta.local_fields, *model._meta.local_many_to_many):
        if not isinstance(field.related_model, type) or is_internal(model, field.name):
            continue
        try:
            related = Paths(apps or model._meta.apps).current(field.related_model)
        except BadPath:
            continue
        if not has_sync_key(related) or not router.allow_migrate_model(using, related):
            continue
        key = id_field(related)
        holds_id_itself = isinstance(field, models.ForeignKey) and field.to_fields[0] == key.name
        if not holds_id_itself:
            paths.append(f"{field.name}__{key.name}")
    return tuple(sorted(paths))


def watches_of(
    model: type[models.Model], connection: BaseDatabaseWrapper, apps: Apps | None = None
) -> tuple[Watch, ...]:
    paths = [*declared_paths(model), *reference_paths(model, connection.alias, apps)]
    return watches_for(model, paths, connection, apps)


def watches_for(
    model: type[models.Model],
    paths: Iterable[str],
    connection: BaseDatabaseWrapper,
    apps: Apps | None = None,
) -> tuple[Watch, ...]:
    """Paths that begin alike share their watches."""
    reaches: list[Reach] = []
    for path in paths:
        # A migration can pass through states in which a path leads nowhere.
        with suppress(BadPath):
            reaches += Paths(apps or model._meta.apps).follow(model, path)
    watched: dict[tuple[Hop, ...], set[WatchedColumn]] = defaultdict(set)
    keys: dict[tuple[Hop, ...], str | None] = {}
    for reach in reaches:
        hops: tuple[Hop, ...] = ()
        for join, fields in _fields_at_each_join(reach):
            hops += (Hop(_end(join.near, connection), _end(join.far, connection)),)
            watched[hops].update(column_of(field, connection) for field in fields)
            keys[hops] = join.far.field.model._meta.pk.column
    watches = []
    for hops, columns in watched.items():
        in_order = tuple(sorted(columns, key=lambda column: column.name))
        watches.append(Watch(_name(hops), hops, in_order, keys[hops]))
    return tuple(sorted(watches, key=lambda watch: watch.name))


def covers(declared: Iterable[Watch], needed: Iterable[Watch]) -> bool:
    columns = {watch.name: set(watch.columns) for watch in declared}
    return all(columns.get(watch.name, set()) >= set(watch.columns) for watch in needed)


def may_have_missed(before: Iterable[Watch], after: Iterable[Watch]) -> bool:
    """Whether clients can hold values that no trigger saw change, after a migration."""
    return not _contents(after) <= _contents(before)


def _contents(watches: Iterable[Watch]) -> set[tuple[object, ...]]:
    return {
        (watch.name, *((column.name, column.family, column.contents) for column in watch.columns))
        for watch in watches
    }


def _fields_at_each_join(reach: Reach) -> Iterator[tuple[Join, list[AnyField]]]:
    """The columns that count in the table at which each join arrives."""
    for number, join in enumerate(reach.joins, start=1):
        far = join.far
        fields = [far.field, far.type_field, field_with_role(far.field.model, "deleted")]
        if number < len(reach.joins):
            onward = reach.joins[number].near
            fields += [onward.field, onward.type_field]
        else:
            fields += reach.fields
        yield join, [field for field in fields if field]


def _name(hops: tuple[Hop, ...]) -> str:
    ends = [end for hop in hops for end in (hop.near, hop.far)]
    path = [(end.table, end.column.name, end.content_types) for end in ends]
    return "w" + digest(repr(path), 7)


def _end(side: Side, connection: BaseDatabaseWrapper) -> End:
    content_types = None
    if side.type_field:
        table = value_field(side.type_field).model._meta.db_table
        content_types = ContentTypes(str(side.type_field.column), table, side.type_labels)
    return End(side.field.model._meta.db_table, column_of(side.field, connection), content_types)


def column_of(field: AnyField, connection: BaseDatabaseWrapper) -> WatchedColumn:
    typed = value_field(field)
    return WatchedColumn(
        name=str(field.column),
        type=str(typed.cast_db_type(connection)),
        family=_family(typed),
        contents=(field.null, getattr(field, "decimal_places", None)),
        options=(getattr(typed, "db_collation", None), field.db_comment, typed.get_internal_type()),
    )


def _family(field: AnyField) -> str:
    if isinstance(field, models.IntegerField):
        return "integer"
    if isinstance(field, models.UUIDField):
        return "uuid"
    if isinstance(field, models.CharField | models.TextField):
        return "text"
    return field.get_internal_type()
