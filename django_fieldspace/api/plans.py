"""Records straight from the database's rows, for serializers that only show columns.

A plan skips model instances, and on PostgreSQL usually has the database print the JSON. A serializer
that it cannot reproduce exactly has no plan, and goes through DRF.
"""

from __future__ import annotations

import functools
import json
from collections.abc import Sequence
from itertools import repeat
from operator import itemgetter
from typing import Any

from django.db import connections, models

from django_fieldspace.api import columns, media
from django_fieldspace.api.blueprints import Blueprint
from django_fieldspace.api.columns import Column
from django_fieldspace.tracking.base import quote
from django_fieldspace.tracking.layout import value_field
from django_fieldspace.tracking.transactions import tracker_for

#: PostgreSQL's functions take 100 arguments, and each field needs two.
MOST_PRINTED_FIELDS = 49
MODEL_HOOKS = frozenset({"__init__", "from_db", "__getattribute__", "__setattr__"})

_decoder = json.JSONDecoder()


class Plan:
    """Selects each of a record's columns, and converts those that need it in Python."""

    def __init__(self, model: type[models.Model], using: str, shown: dict[str, Column]) -> None:
        self.model, self.using, self._shown = model, using, shown
        self.table = quote(model._meta.db_table).replace("%", "%%")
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

    def written(self, keys: Sequence[Any]) -> dict[Any, dict[str, Any]]:
        """Stamp the open transaction's writes, and read these records back, whoever may see them."""
        key, tracker = self.model._meta.pk, tracker_for(self.using)
        places, params = ", ".join(["%s"] * len(keys)), [key.get_db_prep_value(one, tracker.connection) for one in keys]
        sql = f"SELECT {self.select} FROM {self.table} WHERE {columns.qualified(key)} IN ({places})"
        if self.width == len(keys) == 1:  # Its result's type outlasts any migration.
            rows = tracker.fetch_often(sql, params, stamped=True)
        else:
            tracker.stamp_now(check_keys=True)
            rows = tracker.fetch(sql, params)
        return {self._to_key(record["id"]): record for record in self.records(rows)}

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
        return media.Printed(list(map(itemgetter(0), rows)))

    def key_of(self, row: Any) -> Any:
        return self._to_key(_decoder.raw_decode(row[0], len('{"id":'))[0])


def plan_for(blueprint: Blueprint, using: str, names: frozenset[str] | None = None) -> Plan | None:
    """``names`` are the fields that a projection keeps."""
    if models.signals.post_init.has_listeners(blueprint.model):
        return None
    return _compile(blueprint, using, names, columns.printing_options())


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
