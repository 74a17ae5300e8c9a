"""Records straight from the database's rows, for serializers that only show columns.

A plan skips model instances, and on PostgreSQL usually has the database print the JSON. A serializer
that it cannot reproduce exactly has no plan, and goes through DRF.
"""

from __future__ import annotations

import functools
import json
from collections.abc import Sequence
from itertools import count, repeat
from typing import Any

from django.core.exceptions import EmptyResultSet
from django.db import connections, models
from django.db.models.query import ModelIterable

from django_fieldspace.api import columns, media
from django_fieldspace.api.blueprints import Blueprint
from django_fieldspace.api.columns import Column, Convert
from django_fieldspace.tracking.base import quote
from django_fieldspace.tracking.layout import value_field

#: PostgreSQL's functions take 100 arguments, and each field needs two.
MOST_PRINTED_FIELDS = 49
MODEL_HOOKS = frozenset({"__init__", "from_db", "__getattribute__", "__setattr__"})


class Plan:
    """Selects each of a record's columns, and converts those that need it in Python."""

    def __init__(self, model: type[models.Model], using: str, shown: dict[str, Column]) -> None:
        self.model, self.using, self._shown = model, using, shown
        self.width, self.select = len(shown), ", ".join(column.sql for column in shown.values())

    def records(self, rows: Sequence[Any]) -> Sequence[dict[str, Any]]:
        records = list(map(dict, map(zip, repeat(tuple(self._shown)), rows)))
        for name, column in self._shown.items():
            for record in records if column.convert else ():
                if (value := record[name]) is not None:
                    record[name] = column.convert(value)  # type: ignore[misc]
        return records

    def key_of(self, row: Any) -> Any:
        return self._to_key(self._shown["id"].convert(row[0]))  # type: ignore[misc]

    def by_keys(self, keys: Sequence[Any]) -> dict[Any, dict[str, Any]]:
        """The stored records with these keys, whoever may see them."""
        meta, connection = self.model._meta, connections[self.using]
        table, places = quote(meta.db_table).replace("%", "%%"), ", ".join(["%s"] * len(keys))
        sql = f"SELECT {self.select} FROM {table} WHERE {columns.qualified(meta.pk)} IN ({places})"
        records = self.records(self.fetch(sql, [meta.pk.get_db_prep_value(key, connection) for key in keys]))
        return {self._to_key(record["id"]): record for record in records}

    def fetch(self, sql: str, params: Sequence[Any]) -> list[Any]:
        with connections[self.using].cursor() as cursor:
            cursor.execute(sql, params)
            return cursor.fetchall()  # type: ignore[no-any-return]

    def _to_key(self, record_id: str) -> Any:
        return value_field(self.model._meta.pk).to_python(record_id)


class PrintedPlan(Plan):
    """Selects each record as one JSON text."""

    def __init__(self, model: type[models.Model], using: str, shown: dict[str, Column]) -> None:
        super().__init__(model, using, shown)
        members = (
            f"""'{"," if index else "{"}"{name}":', coalesce({str(column.template).format(column.sql)}, 'null')"""
            for index, (name, column) in enumerate(shown.items())
        )
        self.width, self.select = 1, f"concat({', '.join(members)}, '}}')"

    def records(self, rows: Sequence[Any]) -> Sequence[dict[str, Any]]:
        return media.Printed([row[0] for row in rows])

    def key_of(self, row: Any) -> Any:
        return self._to_key(json.JSONDecoder().raw_decode(row[0], len('{"id":'))[0])


class PlanReader:
    """Runs a queryset with the plan's columns, followed by those that its order needs."""

    def __init__(self, plan: Plan, keys: Sequence[Any]) -> None:
        self.plan, self.select, spare = plan, plan.select, count(plan.width)
        self._places: dict[str, tuple[int, Convert | None]] = {}
        for field in keys:
            if not field.primary_key:
                self._places[field.attname] = (next(spare), columns.from_database(field, plan.using))
                self.select += f", {columns.qualified(field)}"

    def fetch(self, rows: models.QuerySet[Any]) -> list[Any]:
        query = rows.query.clone()
        query.clear_select_clause()
        query.add_annotation(Verbatim(self.select), "sync_last")
        try:
            return self.plan.fetch(*query.get_compiler(self.plan.using).as_sql())
        except EmptyResultSet:
            return []

    def value(self, row: Any, name: str) -> Any:
        if name not in self._places:
            return self.plan.key_of(row)
        index, convert = self._places[name]
        return convert(row[index]) if convert and row[index] is not None else row[index]


class Verbatim(models.Expression):
    output_field = models.Field()

    def __init__(self, sql: str) -> None:
        super().__init__()
        self.sql = sql

    def as_sql(self, compiler: Any, connection: Any) -> Any:
        return self.sql, ()


def plan_for(blueprint: Blueprint, using: str, names: frozenset[str] | None = None) -> Plan | None:
    """``names`` are the fields that a projection keeps."""
    if models.signals.post_init.has_listeners(blueprint.model):
        return None
    return _compile(blueprint, using, names, columns.printing_options())


def reader_for(plan: Plan, rows: models.QuerySet[Any], keys: Sequence[str]) -> PlanReader | None:
    """None if the queryset does more than filter, and order by the model's own columns."""
    query, iterable = rows.query, rows._iterable_class
    if query.annotations or query.distinct or query.extra or query.select_for_update or iterable is not ModelIterable:
        return None
    if any(getattr(type(rows), name) is not getattr(models.QuerySet, name) for name in ("__iter__", "_fetch_all")):
        return None
    fields = {field.attname: field for field in rows.model._meta.fields}
    return PlanReader(plan, [fields[name] for name in keys])


@functools.lru_cache(maxsize=1024)
def _compile(blueprint: Blueprint, using: str, names: frozenset[str] | None, options: Any) -> Plan | None:
    model = blueprint.model
    own = (base for base in model.__mro__[:-1] if not base.__module__.startswith(("django.", "django_fieldspace.")))
    if any(MODEL_HOOKS & set(vars(base)) for base in own):
        return None
    wanted: dict[str, Column | None] = {"id": columns.id_column(model._meta.pk, using)}
    for source in blueprint.sources:
        if source.name != "id" and (names is None or source.name.partition(".")[0] in names):
            wanted[source.name] = columns.column_of(model, source, using)
    if names is None or "last_modified" in names:
        wanted["last_modified"] = Column(columns.qualified(model._meta.get_field("last_modified")), None, columns.BARE)
    shown = {name: column for name, column in wanted.items() if column}
    if len(shown) < len(wanted):
        return None
    printable = all(column.template and name.isidentifier() for name, column in shown.items())
    prints = printable and len(shown) <= MOST_PRINTED_FIELDS and connections[using].vendor == "postgresql"
    return (PrintedPlan if prints else Plan)(model, using, shown)
