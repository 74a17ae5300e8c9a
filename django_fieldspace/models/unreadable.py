"""Loads rows whose stored values Django cannot read, so that one of them never stops a feed."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeVar

from django.db import connections, models
from django.db.backends.base.base import BaseDatabaseWrapper

from django_fieldspace import compat
from django_fieldspace.declarations import AnyField
from django_fieldspace.models import stand_ins
from django_fieldspace.models.stand_ins import StandIn
from django_fieldspace.models.stored import StoredValue, from_driver, is_reading_error, spelling_of

ModelT = TypeVar("ModelT", bound=models.Model)


def tolerant(rows: models.QuerySet[ModelT]) -> models.QuerySet[ModelT]:
    """The same rows, with a stand-in for each value that cannot be read."""
    return TolerantLoader.attach(rows)


class TolerantLoader(compat.Loader):
    """Lets Django load the rows, and reads them again only if one turns out to be odd."""

    def load(self, rows: models.QuerySet[Any]) -> list[Any]:
        connection = connections[rows.db]
        try:
            instances = self._load_if_ordinary(rows, connection)
        except Exception as error:
            if not is_reading_error(error):
                raise
            instances = None
        return _load_with_stand_ins(rows, connection) if instances is None else instances

    def _load_if_ordinary(
        self, rows: models.QuerySet[Any], connection: BaseDatabaseWrapper
    ) -> list[Any] | None:
        spelled = {f"sync_stored_{field.attname}": field for field in _spelled(rows, connection)}
        if spelled:
            spellings = {name: spelling_of(field, connection) for name, field in spelled.items()}
            rows = rows.annotate(**spellings)
        instances = self.load_as_django(rows)
        for instance in instances:
            held = vars(instance)
            for name, field in spelled.items():
                spelling = held.pop(name)
                if field.attname not in held:
                    continue
                value = held[field.attname]
                if not stand_ins.is_spelled_by_django(field, value, spelling, connection):
                    return None
        return instances if are_ordinary(instances, connection) else None


def are_ordinary(instances: Sequence[models.Model], connection: BaseDatabaseWrapper) -> bool:
    """For instances of one model, which Django has loaded."""
    if not instances:
        return True
    for field in instances[0]._meta.concrete_fields:
        values = (vars(instance).get(field.attname) for instance in instances)
        if not field.primary_key and not stand_ins.are_ordinary(field, values, connection):
            return False
    return True


def _spelled(rows: models.QuerySet[Any], connection: BaseDatabaseWrapper) -> list[AnyField]:
    """The columns whose stored spelling SQLite must show too.

    A malformed date is read as None without an error, and a page ends at the value as it is stored.
    """
    if connection.vendor != "sqlite" or rows.query.combinator:
        return []
    sorted_by = [getattr(item, "expression", None) for item in rows.query.order_by]
    fields = []
    for field in rows.model._meta.concrete_fields:
        is_key = bool(sorted_by) and models.F(field.attname) in sorted_by
        kinds = stand_ins.SPELLED if is_key else stand_ins.TIMES
        if isinstance(stand_ins.kind_of(field), kinds) and not field.primary_key:
            fields.append(field)
    return fields


def _load_with_stand_ins(rows: models.QuerySet[Any], connection: BaseDatabaseWrapper) -> list[Any]:
    fields = rows.model._meta.concrete_fields
    doubtful = [field for field in fields if stand_ins.can_be_odd(field, connection)]
    computed = [*rows.query.extra_select, *rows.query.annotation_select]
    names = [*(field.attname for field in fields if field not in doubtful), *computed]
    spellings = [spelling_of(field, connection) for field in doubtful]
    found = list(rows.prefetch_related(None).values_list(*names, *spellings))
    columns = {name: [row[index] for row in found] for index, name in enumerate(names)}
    for index, field in enumerate(doubtful, len(names)):
        columns[field.attname] = _read_column(field, [row[index] for row in found], connection)
    instances = []
    for values in zip(*columns.values(), strict=True):
        instances.append(_instance(rows, dict(zip(columns, values, strict=True)), computed))
    return instances


def _read_column(
    field: AnyField, spellings: list[str | None], connection: BaseDatabaseWrapper
) -> list[Any]:
    stored = [StoredValue(spelling) for spelling in set(spellings) if spelling is not None]
    driven = from_driver(field, stored, connection)
    by_spelling = {item.spelling: (value, item) for item, value in zip(stored, driven, strict=True)}
    return [
        None if spelling is None else stand_ins.read(field, *by_spelling[spelling], connection)
        for spelling in spellings
    ]


def _instance(rows: models.QuerySet[Any], values: dict[str, Any], computed: list[str]) -> Any:
    odd = {name: value for name, value in values.items() if isinstance(value, StandIn)}
    values |= {name: stand_in.value for name, stand_in in odd.items()}
    names = [field.attname for field in rows.model._meta.concrete_fields]
    instance = rows.model.from_db(rows.db, names, [values[name] for name in names])
    for name in computed:
        setattr(instance, name, values[name])
    if odd:
        vars(instance)[stand_ins.ATTRIBUTE] = odd
    return instance
