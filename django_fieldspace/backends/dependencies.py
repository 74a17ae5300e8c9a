"""Describes ``sync_depends_on`` as the tables and columns that triggers must watch."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from django.apps import apps as live_apps
from django.apps.registry import Apps
from django.db import connections, models, router
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.migrations.state import StateApps

from django_fieldspace.backends.sql import literal, quote
from django_fieldspace.crypto import digest
from django_fieldspace.declarations import (
    AnyField,
    concrete,
    field_with_role,
    has_sync_key,
    id_field,
    is_internal,
    label_of,
    value_field,
)

Model = type[models.Model]
#: The roles of the columns that a restamp writes. Nothing follows them, so a cycle settles.
STAMP_ROLES = ("stamp", "position")

#: Matches a watch's name. Without the letter, it could be read as the digest that ends a prefix.
WATCH_NAME_PATTERN = "w[0-9a-f]{7}"

OF_TYPE = "{row}.{column} IN (SELECT id FROM {table} WHERE {names})"


class BadPath(Exception):
    def __init__(self, problem: str, remedy: str) -> None:
        super().__init__(problem)
        self.remedy = remedy


@dataclass(frozen=True)
class Side:
    model: Model
    field: AnyField
    #: For a generic key: the column with its content type, and the models that this may name.
    type_field: AnyField | None = None
    type_labels: tuple[str, ...] = ()


@dataclass(frozen=True)
class Join:
    #: The side that is closer to the record.
    near: Side
    far: Side

    def turned(self) -> Join:
        return Join(self.far, self.near)


@dataclass(frozen=True)
class Reach:
    """Columns of one table, and the way there from the record."""

    joins: tuple[Join, ...]
    fields: tuple[AnyField, ...]


class Paths:
    """Follows an entry of ``sync_depends_on`` through the models, one join at a time.

    Halfway through a migration, a relation can point at an earlier class of its model, and a
    class's own registry can be a later one. So each model is looked up by label, in the registry
    given.
    """

    def __init__(self, apps: Apps) -> None:
        self.apps = apps
        #: Migrations record neither generic relations nor the keys of an unmanaged model.
        self.live = live_apps if isinstance(apps, StateApps) else apps

    def follow(self, model: Model, path: str) -> list[Reach]:
        """Return the columns that the path ends at.

        They are in several tables if their model has parents.
        """
        model = self.current(model)
        joins: list[Join] = []
        names = path.split("__")
        for number, name in enumerate(names, start=1):
            column = _column_named(model, name)
            if column and number < len(names):
                problem = f"{name!r} is a column of {model._meta.label}, and leads no further."
                raise BadPath(problem, "End the path there.")
            if column and _is_stamp(column):
                problem = f"{name!r} is a stamp, and one restamp does not cause another."
                raise BadPath(problem, "Name the columns that the record shows.")
            if column:
                return [Reach((*joins, *_up_to(model, column)), (column,))]
            for join in self._step(model, name):
                joins += _across_parents(join)
                model = join.far.model
        columns = [field for field in model._meta.fields if field.column and not _is_stamp(field)]
        return [Reach((*joins, *_up_to(model, column)), (column,)) for column in columns]

    def _step(self, model: Model, name: str) -> list[Join]:
        relations = dict(self._relations(model))
        if name not in relations:
            choices = sorted({*relations, *(field.name for field in model._meta.fields)})
            remedy = f"Choose from: {', '.join(choices)}."
            if any(field.name == name for field in self._private_fields(model)):
                problem = f"{name!r} of {model._meta.label} can point at any table."
                remedy = (
                    "Give each model that it points at a GenericRelation with a "
                    "related_query_name, and use those names here."
                )
                raise BadPath(problem, remedy)
            raise BadPath(f"{model._meta.label} has no field or relation {name!r}.", remedy)
        field, is_forward = relations[name]
        joins = self._joins_of(field)
        if not is_forward:
            joins = [join.turned() for join in reversed(joins)]
        first = joins[0]
        return [replace(first, near=replace(first.near, model=model)), *joins[1:]]

    def _relations(self, model: Model) -> Iterator[tuple[str, tuple[Any, bool]]]:
        """Yield each relation's name in a query, its field, and whether that is on this side."""
        labels = {label_of(kind) for kind in (model, *model._meta.get_parent_list())}
        for listed in self.apps.get_models():
            if listed._meta.proxy:
                continue
            other = self.current(listed)
            declared: list[Any] = [*other._meta.local_fields, *other._meta.local_many_to_many]
            for field in (*declared, *self._private_fields(other)):
                remote = field.remote_field
                if remote is None:
                    continue
                if label_of(other) in labels:
                    yield field.name, (field, True)
                points_here = isinstance(remote.model, type) and label_of(remote.model) in labels
                if points_here and not field.related_query_name().endswith("+"):
                    yield field.related_query_name(), (field, False)

    def _joins_of(self, field: Any) -> list[Join]:
        model = self.current(field.model)
        far = self.current(field.remote_field.model)
        if field.many_to_many:
            return self._joins_through(field, model, far)
        if isinstance(field, models.ForeignKey):
            return [self._key_join(model, field)]
        if not hasattr(field, "object_id_field_name"):
            problem = f"{field.name!r} is a kind of relation that triggers cannot follow."
            raise BadPath(problem, "Leave it out, and call touch() when its rows change.")
        names = (field.content_type_field_name, field.object_id_field_name)
        return [self._generic_join(model, far, names, has_proxies=not field.for_concrete_model)]

    def _key_join(self, model: Model, key: models.ForeignKey[Any, Any]) -> Join:
        far = self.current(key.remote_field.model)
        return Join(Side(model, key), Side(far, _field_named(far, key.target_field.name)))

    def _joins_through(self, field: Any, model: Model, far: Model) -> list[Join]:
        through = self.current(field.remote_field.through)
        near_key, far_key = through_keys(field, through, model, far)
        generic_keys = [key for key in self._private_fields(through) if hasattr(key, "ct_field")]
        if not far_key or not (near_key or generic_keys):
            problem = f"The through model of {field.name!r} lacks a key to one of its sides."
            raise BadPath(problem, "Correct the through model.")
        onward = self._key_join(through, far_key)
        if near_key:
            return [self._key_join(through, near_key).turned(), onward]
        # This is how django-taggit links its tags.
        generic_names = (generic_keys[0].ct_field, generic_keys[0].fk_field)
        return [self._generic_join(model, through, generic_names, has_proxies=False), onward]

    def _generic_join(
        self, model: Model, holder: Model, names: tuple[str, str], *, has_proxies: bool
    ) -> Join:
        type_field, key = (_field_named(holder, name) for name in names)
        labels = {label_of(model)}
        if has_proxies:
            labels |= {variant._meta.label_lower for variant in self._live_variants(model)}
        generic = Side(holder, key, type_field, tuple(sorted(labels)))
        return Join(Side(model, model._meta.pk), generic)

    def _live_variants(self, model: Model) -> list[Model]:
        """Return the project's own class of the model, and its proxies."""
        label = label_of(model)
        return [variant for variant in self.live.get_models() if label_of(variant) == label]

    def _private_fields(self, model: Model) -> list[Any]:
        live = self._live_class(label_of(model))
        return list(live._meta.private_fields) if live else []

    def _live_class(self, label: str) -> Model | None:
        try:
            return self.live.get_model(label)
        except LookupError:
            return None

    def current(self, model: Model | str) -> Model:
        label = model if isinstance(model, str) else label_of(model)
        live = self._live_class(label)
        if live and not live._meta.managed:
            return concrete(live)
        try:
            return concrete(self.apps.get_model(label))
        except (LookupError, ValueError):
            raise BadPath(f"The model {label} is not installed.", "Install its app.") from None


def _is_stamp(field: AnyField) -> bool:
    return getattr(field, "sync_role", None) in STAMP_ROLES


def _column_named(model: Model, name: str) -> AnyField | None:
    """Return the column of this name. ``author_id`` is a column, and ``author`` a relation."""
    if name == "pk":
        name = model._meta.pk.attname
    for field in model._meta.fields:
        if field.column and field.attname == name:
            return field
    return None


def _field_named(model: Model, name: str) -> AnyField:
    for field in model._meta.fields:
        if field.name == name:
            return field
    raise BadPath(f"{model._meta.label} has no field {name!r}.", "Correct the relation.")


def through_keys(field: Any, through: Model, near: Model, far: Model) -> tuple[Any, Any]:
    """Return a through model's foreign key to each side of a many-to-many field, or None.

    Halfway through a migration, relations can point at earlier classes of the same model. So models
    are compared by label, where Django's own ``m2m_column_name()`` compares classes.
    """
    keys = [key for key in through._meta.fields if isinstance(key, models.ForeignKey)]
    keys = [key for key in keys if isinstance(key.remote_field.model, type)]
    names = field.remote_field.through_fields
    if names:
        keys = [key for name in names for key in keys if key.name == name]
    targets = [(key, label_of(key.remote_field.model)) for key in keys]
    near_key = next((key for key, label in targets if label == label_of(near)), None)
    to_far = (key for key, label in targets if label == label_of(far) and key is not near_key)
    return near_key, next(to_far, None)


def _up_to(model: Model, field: AnyField) -> list[Join]:
    """Return the joins from a model to the parent whose table has the field."""
    holder = label_of(field.model)
    for parent, link in model._meta.parents.items():
        lineage = (parent, *parent._meta.get_parent_list())
        if isinstance(link, models.ForeignKey) and holder in map(label_of, lineage):
            join = Join(Side(model, link), Side(concrete(parent), link.target_field))
            return [join, *_up_to(concrete(parent), field)]
    return []


def _across_parents(join: Join) -> list[Join]:
    down = [step.turned() for step in reversed(_up_to(join.far.model, join.far.field))]
    return [*_up_to(join.near.model, join.near.field), join, *down]


# The tables and columns to watch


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
    """Return the paths of ``sync_depends_on``. Anything else in it is left to the system check."""
    declared = getattr(field_with_role(model, "position"), "depends_on", ())
    if not isinstance(declared, list | tuple):
        return []
    return [path for path in declared if isinstance(path, str)]


def reference_paths(
    model: type[models.Model], using: str, apps: Apps | None = None
) -> tuple[str, ...]:
    """Return the paths to the ``sync_key`` that each relation shows. They need no declaring."""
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
    model: type[models.Model],
    connection: BaseDatabaseWrapper,
    apps: Apps | None = None,
    others: Iterable[Reach] = (),
) -> tuple[Watch, ...]:
    paths = [*declared_paths(model), *reference_paths(model, connection.alias, apps)]
    return watches_for(model, paths, connection, apps, others)


def watches_for(
    model: type[models.Model],
    paths: Iterable[str],
    connection: BaseDatabaseWrapper,
    apps: Apps | None = None,
    others: Iterable[Reach] = (),
) -> tuple[Watch, ...]:
    """Return the watches for these paths, and for ``others``. Those that begin alike share."""
    reaches = list(others)
    for path in paths:
        # A migration can pass through states in which a path leads nowhere.
        with suppress(BadPath):
            reaches += Paths(apps or model._meta.apps).follow(model, path)
    watched: dict[tuple[Hop, ...], set[WatchedColumn]] = defaultdict(set)
    keys: dict[tuple[Hop, ...], str | None] = {}
    for reach in reaches:
        hops: tuple[Hop, ...] = ()
        for join, fields in _fields_at_each_join(reach):
            hops += (hop_of(join, connection),)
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


def is_covered(model: Model, declared: Iterable[str], path: str) -> bool:
    """Whether a change along a path restamps the record, given these entries."""
    using = router.db_for_write(model)
    watched = watches_for(model, [*declared, *reference_paths(model, using)], connections[using])
    return covers(watched, watches_for(model, [path], connections[using]))


def may_have_missed(before: Iterable[Watch], after: Iterable[Watch]) -> bool:
    """Whether clients can hold values that no trigger saw change, after a migration."""
    return not _contents(after) <= _contents(before)


def _contents(watches: Iterable[Watch]) -> set[tuple[object, ...]]:
    return {
        (watch.name, *((column.name, column.family, column.contents) for column in watch.columns))
        for watch in watches
    }


def _fields_at_each_join(reach: Reach) -> Iterator[tuple[Join, list[AnyField]]]:
    """Yield the columns that count in the table at which each join arrives."""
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


def hop_of(join: Join, connection: BaseDatabaseWrapper) -> Hop:
    return Hop(_end(join.near, connection), _end(join.far, connection))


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


class Lookups(ABC):
    """Writes the SQL that leads from a watched row back to the records that depend on it.

    Each hop is a subquery, so the database starts from the changed rows and uses indexes.
    """

    @abstractmethod
    def among(self, hop: Hop, column: str, values: str) -> str:
        """Return SQL that is true if the hop's near ``column`` is among the query ``values``."""

    @abstractmethod
    def convert(self, hop: Hop, value: str) -> str:
        """Return SQL for a far column's value as one for the near column, of another type."""

    def as_text(self, column: WatchedColumn, value: str) -> str:
        """Return SQL for a column's value as Python's ``str()`` writes it."""
        return f"CAST({value} AS text)"

    def matches(self, hop: Hop, near_row: str, far_row: str) -> str:
        """Return SQL that joins a hop's two rows, and lets an index find either from the other."""
        if hop.near.column.family == "text" != hop.far.column.family:
            return self.matches(Hop(hop.far, hop.near), far_row, near_row)
        near = f"{near_row}.{quote(hop.near.column.name)}"
        far = f"{far_row}.{quote(hop.far.column.name)}"
        same = f"{near} = {self.as_near(hop, far)}"
        if hop.far.column.family == "text" != hop.near.column.family:
            return f"{same} AND {far} = {self.as_text(hop.near.column, near)}"
        return same

    def as_near(self, hop: Hop, value: str) -> str:
        if hop.near.column.family == hop.far.column.family:
            return value
        return self.convert(hop, value)

    def select(self, hop: Hop, row: str, condition: str = "TRUE", source: str = "") -> str:
        """Return a query for what ``row``, on the hop's far side, joins on the near side."""
        value = self.as_near(hop, f"{row}.{quote(hop.far.column.name)}")
        return f"SELECT {value}{source} WHERE {condition} AND {is_joined(hop.far, row)}"

    def depends(self, watch: Watch, record: str, values: str) -> str:
        """Return SQL that is true if ``record`` leads to ``values``, selected for the last hop."""
        hops = watch.hops
        for number in range(len(hops) - 1, 0, -1):
            row = f"step_{number}"
            source = f" FROM {quote(hops[number].near.table)} AS {row}"
            condition = self._leads_to(hops[number], row, values)
            values = self.select(hops[number - 1], row, condition, source)
        return self._leads_to(hops[0], record, values)

    def _leads_to(self, hop: Hop, row: str, values: str) -> str:
        column = f"{row}.{quote(hop.near.column.name)}"
        return f"{self.among(hop, column, values)} AND {is_joined(hop.near, row)}"


def is_joined(end: End, row: str) -> str:
    """Return SQL that is true if the row's generic key, if it has one, names the right model.

    Content types are found by name, since each database numbers them in its own way.
    """
    types = end.content_types
    if types is None:
        return "TRUE"
    names = []
    for label in types.labels:
        app_label, _, model = label.partition(".")
        names.append(f"(app_label = {literal(app_label)} AND model = {literal(model)})")
    return OF_TYPE.format(
        row=row, column=quote(types.column), table=quote(types.table), names=" OR ".join(names)
    )
