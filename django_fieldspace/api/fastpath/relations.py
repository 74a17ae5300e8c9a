"""Reads what records show of related rows, with one query for each relation and no instances."""

from __future__ import annotations

import uuid
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice, repeat
from typing import Any

from django.db import connections, models, router
from django.db.models.fields import related_descriptors
from django.db.models.functions import Cast
from rest_framework import serializers
from rest_framework.fields import empty

from django_fieldspace import compat
from django_fieldspace.api import traits
from django_fieldspace.api.fastpath import columns
from django_fieldspace.api.serializers.outputs import accessor_of, field_behind, is_uniform
from django_fieldspace.api.serializers.public_ids import PublicIdField
from django_fieldspace.declarations import AnyField
from django_fieldspace.models.fallback_values import are_ordinary

#: The values of some rows of one model, by field.
Table = Mapping[AnyField, Sequence[Any]]

#: Each kind of relation that can be read, and the accessor that Django gives it.
ACCESSORS: dict[type, type] = {
    models.ForeignKey: related_descriptors.ForwardManyToOneDescriptor,
    models.OneToOneField: related_descriptors.ForwardOneToOneDescriptor,
    models.ManyToOneRel: related_descriptors.ReverseManyToOneDescriptor,
    models.ManyToManyField: related_descriptors.ManyToManyDescriptor,
    models.ManyToManyRel: related_descriptors.ManyToManyDescriptor,
}


class Reading(ABC):
    """How one part of a record is made from a model's rows."""

    @abstractmethod
    def needs(self) -> list[AnyField]:
        """Return the model's columns that it is made from."""

    @abstractmethod
    def values(self, table: Table, using: str) -> Sequence[Any]:
        """Return a value for each row. No two share a dict or list that was made here."""

    def relations(self) -> Iterator[Relation]:
        """Yield every relation that it follows, at any depth."""
        return iter(())


@dataclass(frozen=True)
class Value(Reading):
    field: AnyField
    #: The serializer field that shows it, or None if it is shown as it is.
    shown: Any = None

    def needs(self) -> list[AnyField]:
        return [self.field]

    def values(self, table: Table, using: str) -> Sequence[Any]:
        values = table[self.field]
        return columns.shown_by(self.shown, values) if self.shown else values


@dataclass(frozen=True)
class Nested(Reading):
    parts: dict[str, Reading]

    def needs(self) -> list[AnyField]:
        return list(dict.fromkeys(field for part in self.parts.values() for field in part.needs()))

    def values(self, table: Table, using: str) -> Sequence[Any]:
        rows = zip(*(part.values(table, using) for part in self.parts.values()), strict=True)
        records = map(dict, map(zip, repeat(tuple(self.parts)), rows))
        if any(relation.can_skip for relation in self.relations()):
            return list(map(columns.without_skipped, records))
        return list(records)

    def relations(self) -> Iterator[Relation]:
        for part in self.parts.values():
            yield from part.relations()


@dataclass(frozen=True)
class Relation(Reading):
    #: The column whose value the related rows are found by.
    key: AnyField
    #: Their model, and their lookup that holds the same value.
    model: type[models.Model]
    lookup: str
    inner: Reading

    @property
    def can_skip(self) -> bool:
        return False

    @abstractmethod
    def manager(self) -> models.Manager[Any]:
        """Return the manager that Django's accessor would use."""

    def needs(self) -> list[AnyField]:
        return [self.key]

    def relations(self) -> Iterator[Relation]:
        yield self
        yield from self.inner.relations()

    def is_plain_now(self, using: str) -> bool:
        """Whether the related rows can be read directly.

        Managers, routers and receivers are the project's code, so each request asks again.
        """
        if models.signals.post_init.has_listeners(self.model):
            return False
        if router.db_for_write(self.model) != using or traits.overrides(
            type(self.manager()), "all"
        ):
            return False
        rows = self.manager().using(using)
        if not only_filters(rows) or chooses_related_rows(rows):
            return False
        tables, _where, _values = compat.compile_source(rows)
        return len(tables) <= 1

    def _found(self, keys: Sequence[Any], using: str, label: Any) -> list[tuple[Any, ...]]:
        """Return the related rows: the ``label`` of the key, then what ``inner`` needs."""
        wanted = [key for key in dict.fromkeys(keys) if key is not None]
        rows = self.manager().using(using).prefetch_related(None)
        names = [field.attname for field in self.inner.needs()]
        return list(rows.filter(**{f"{self.lookup}__in": wanted}).values_list(label, *names))

    def _shown(self, rows: Sequence[tuple[Any, ...]], using: str) -> Iterator[Any]:
        if not rows:
            return iter(())
        _keys, *values = zip(*rows, strict=True)
        table = dict(zip(self.inner.needs(), values, strict=True))
        for field, column in table.items():
            if not are_ordinary(field, column, connections[using]):
                raise ValueError(f"{field} holds an odd value.")
        return iter(self.inner.values(table, using))


@dataclass(frozen=True)
class ToOne(Relation):
    #: What a row with a null key shows.
    absent: Any = None

    @property
    def can_skip(self) -> bool:
        return self.absent is columns.SKIPPED

    def manager(self) -> models.Manager[Any]:
        return self.model._base_manager

    def is_plain_now(self, using: str) -> bool:
        """Also refuse a base manager that leaves rows out, as ``select_related()`` ignores it."""
        return not compat.conditions_of(self.manager().all()) and super().is_plain_now(using)

    def values(self, table: Table, using: str) -> Sequence[Any]:
        keys = table[self.key]
        found = {row[0]: row for row in self._found(keys, using, self.lookup)}
        present = [key for key in keys if key is not None]
        if not found.keys() >= set(present):
            raise ValueError(f"{self.key} holds a key that no row has.")
        shown = self._shown([found[key] for key in present], using)
        return [self.absent if key is None else next(shown) for key in keys]


@dataclass(frozen=True)
class ToMany(Relation):
    def manager(self) -> models.Manager[Any]:
        return self.model._default_manager

    def values(self, table: Table, using: str) -> Sequence[Any]:
        keys = table[self.key]
        label, labels = self._labelled(keys, using)
        found = defaultdict(list)
        for row in self._found(keys, using, label):
            found[row[0]].append(row)
        if not found.keys() <= set(labels):
            raise ValueError(f"The rows that refer to {self.key} spell it in another way.")
        groups = [found.get(key, ()) for key in labels]
        shown = self._shown([row for group in groups for row in group], using)
        return [list(islice(shown, len(group))) for group in groups]

    def _labelled(self, keys: Sequence[Any], using: str) -> tuple[Any, Sequence[Any]]:
        """Return what to select for a key, and its value for each of these.

        A UUID is slow to make and to hash, so those are compared as the database's text.
        """
        if not columns.are_all(uuid.UUID, keys):
            return self.lookup, keys
        as_text = Cast(self.lookup, models.TextField())
        if connections[using].features.has_native_uuid_field:
            return as_text, columns.through_json(keys)
        return as_text, [key.hex for key in keys]


def only_filters(rows: models.QuerySet[Any]) -> bool:
    """Whether the queryset does no more than filter and order."""
    query = rows.query
    if query.annotations or query.distinct or query.select_for_update:
        return False
    return not (query.extra or query.extra_tables) and compat.yields_instances(rows)


def chooses_related_rows(rows: models.QuerySet[Any]) -> bool:
    """Whether a ``Prefetch`` may hide, order or replace related rows."""
    return not all(isinstance(lookup, str) for lookup in compat.prefetches_of(rows))


# From a serializer field's source to its reading


def reading_of(model: type[models.Model], shown: Any, source: Sequence[str]) -> Reading | None:
    """Return how to read what a field shows, or None if the project's code has a part in it."""
    if traits.overrides(model, "pk", *columns.MODEL_HOOKS):
        return None
    if not source:
        return _of_row(model, shown)
    attribute, *rest = source
    step = field_behind(model, attribute)
    if step is None:
        return None
    is_key_itself = isinstance(step, models.ForeignKey) and not rest and columns.shows_key(shown)
    if is_key_itself:
        return _as_it_is(model, step)
    if not step.is_relation or attribute != accessor_of(step):
        is_plain = not rest and columns.is_plain_column(model, step) and columns.shows_value(shown)
        return Value(step, shown) if is_plain else None
    if type(getattr(model, attribute)) is not ACCESSORS.get(type(step)):
        return None
    if isinstance(step, models.ForeignKey):
        return _to_one(model, step, shown, rest)
    return None if rest else _to_many(model, step, shown)


def _as_it_is(model: type[models.Model], field: Any) -> Reading | None:
    return Value(field) if columns.is_plain_column(model, field) else None


def _of_row(model: type[models.Model], shown: Any) -> Reading | None:
    """Return the reading of a field that is given a whole instance."""
    if columns.shows_key(shown):
        return _as_it_is(model, model._meta.pk)
    if type(shown) is serializers.SlugRelatedField:
        field = field_behind(model, str(shown.slug_field))
        return _as_it_is(model, field) if field and not field.is_relation else None
    if type(shown) is PublicIdField:
        key = field_behind(model, shown.slug_field)
        return Value(key, shown.pk_field) if columns.is_plain_column(model, key) else None
    if not is_uniform(type(shown)):
        return None
    parts = {}
    for name, field in shown.fields.items():
        if field.write_only:
            continue
        part = reading_of(model, field, field.source_attrs)
        if part is None:
            return None
        parts[name] = part
    return Nested(parts) if parts else None


def _to_one(model: type[models.Model], key: Any, shown: Any, rest: list[str]) -> Reading | None:
    inner = reading_of(key.related_model, shown, rest)
    if inner is None or not columns.is_plain_column(model, key):
        return None
    absent = None
    if rest and key.null:  # DRF's rules for a source that cannot be followed to its end.
        if shown.default is not empty or (shown.required and not shown.allow_null):
            return None
        if not shown.allow_null:
            absent = columns.SKIPPED
    return ToOne(key, key.related_model, key.target_field.attname, inner, absent)


def _to_many(model: type[models.Model], step: Any, shown: Any) -> Reading | None:
    if type(shown) is serializers.ListSerializer:
        inner = reading_of(step.related_model, shown.child, ())
    elif type(shown) is serializers.ManyRelatedField:
        inner = reading_of(step.related_model, shown.child_relation, ())
    else:
        return None
    found = _way_back(step)
    if inner is None or found is None:
        return None
    key, lookup = found
    if key.null or not columns.is_plain_column(model, key):
        return None
    return ToMany(key, step.related_model, lookup, inner)


def _way_back(step: Any) -> tuple[Any, str] | None:
    """Return the column that related rows refer to, and their lookup that holds its value."""
    if isinstance(step, models.ManyToOneRel):
        is_stock = type(step.field) is models.ForeignKey
        return (step.field.target_field, step.field.attname) if is_stock else None
    is_forward = isinstance(step, models.ManyToManyField)
    field: Any = step if is_forward else step.field
    ends = (field.m2m_target_field_name(), field.m2m_reverse_target_field_name())
    by_keys = ends == (field.model._meta.pk.name, field.related_model._meta.pk.name)
    if type(field) is not models.ManyToManyField or not by_keys:
        return None
    if is_forward:
        return field.model._meta.pk, field.related_query_name()
    return field.related_model._meta.pk, field.name
