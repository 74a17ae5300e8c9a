"""Makes records straight from database rows, for serializers of columns and relations.

A page then makes no model instances and runs no serializer, which more than halves the time of a
large one. A serializer that a plan cannot reproduce exactly has none, and goes through DRF.
"""

from __future__ import annotations

import functools
import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import repeat
from operator import itemgetter
from typing import Any

from django.core.signals import setting_changed
from django.db import models
from django.utils import translation
from django.utils.choices import CallableChoiceIterator

from django_fieldspace.api import traits
from django_fieldspace.api.fastpath import columns, printing, relations
from django_fieldspace.api.fastpath.columns import (
    MODEL_HOOKS,
    Column,
    ConvertAll,
    column_of,
    is_time_in_utc,
    qualified,
    without_skipped,
)
from django_fieldspace.api.fastpath.printing import TEXT, UNPRINTABLE, WHOLE
from django_fieldspace.api.fastpath.relations import Reading, Relation, ToOne, Value, reading_of
from django_fieldspace.api.http.messages import Record
from django_fieldspace.api.serializers.outputs import Output, are_plain, is_uniform, outputs_of
from django_fieldspace.api.serializers.presenter import may_be_unreadable_value
from django_fieldspace.api.serializers.public_ids import use_public_ids
from django_fieldspace.backends import features_for, operations_for
from django_fieldspace.backends.operations import JSONTemplates
from django_fieldspace.backends.sql import quote
from django_fieldspace.backends.transactions import tracker_for
from django_fieldspace.conf import get_settings
from django_fieldspace.declarations import AnyField, id_field, value_field
from django_fieldspace.query.expressions import can_be_large

_decoder = json.JSONDecoder()


@dataclass(frozen=True)
class Cell:
    """How a plan gets one field of a record out of the database, exactly as DRF shows it."""

    column: Column
    #: From the driver's values to those that records show.
    convert: ConvertAll
    #: The SQL with which the database can print the same as JSON text, if it can.
    printed: str | None = None
    #: Those that it follows from the column.
    relations: tuple[Relation, ...] = ()


def id_cell(field: AnyField, using: str) -> Cell:
    kind = type(value_field(field))
    printed = None
    templates = operations_for(using).json_templates
    if templates and kind in TEXT:
        printed = templates.escaped.format(qualified(field))
    elif templates and kind in (*WHOLE, models.UUIDField):
        printed = templates.quoted.format(qualified(field))
    as_text = columns.as_text
    if kind is models.UUIDField and features_for(using).has_loose_types:
        as_text = columns.uuids_as_text
    column = column_of(field, using)
    return Cell(column, functools.partial(as_text, column.read), printed)


def stamp_cell(field: AnyField, using: str) -> Cell:
    column = column_of(field, using)
    templates = operations_for(using).json_templates
    return Cell(column, column.read, templates.bare.format(column.sql) if templates else None)


def cell_of(model: type[models.Model], shown: Any, using: str) -> Cell | None:
    """Return a serializer field's cell, if it shows one column or what one column leads to."""
    reading = reading_of(model, shown, shown.source_attrs)
    if not isinstance(reading, Value | Relation):
        return None
    [field] = reading.needs()
    column = column_of(field, using)
    convert: ConvertAll = functools.partial(_shown, reading, column)
    if features_for(using).has_loose_types and is_time_in_utc(field, using):
        convert = functools.partial(columns.stored_times_as_text, shown, convert)
    templates = operations_for(using).json_templates
    printed = _printed(reading, qualified(field), templates) if templates else None
    return Cell(column, convert, printed, tuple(reading.relations()))


def _shown(reading: Reading, column: Column, values: Sequence[Any]) -> Sequence[Any]:
    return reading.values({column.field: column.read(values)}, column.using)


def _printed(reading: Reading, column: str, templates: JSONTemplates) -> str | None:
    if isinstance(reading, Value):
        template = printing.template_for(reading.shown, reading.field, templates)
        return template and template.format(column)
    if isinstance(reading, ToOne) and isinstance(reading.inner, Value) and not reading.can_skip:
        return _printed_through_key(reading.key, reading.inner, column, templates)
    return None


def _printed_through_key(
    key: Any, inner: Value, column: str, templates: JSONTemplates
) -> str | None:
    """Return the SQL that prints one column of the row that a foreign key points at."""
    table = key.target_field.model._meta.db_table
    if inner.field.model._meta.db_table != table:
        return None
    value = _printed(inner, f"sync_far.{_escaped(inner.field.column)}", templates)
    match = f"sync_far.{_escaped(key.target_field.column)} = {column}"
    return value and f"(SELECT {value} FROM {_escaped(table)} AS sync_far WHERE {match})"


def _escaped(name: Any) -> str:
    return quote(name).replace("%", "%%")


@dataclass(frozen=True, eq=False)
class Blueprint:
    """What is worked out once for a serializer class that has the same fields whoever asks.

    Plans are made from blueprints, so a request that has a plan builds no serializer to read.
    """

    model: type[models.Model]
    #: An instance that no request uses or changes.
    example: Any
    outputs: list[Output]
    is_plain: bool


def blueprint_of(kind: Any, model: Any) -> Blueprint | None:
    if not get_settings().FAST_PATHS:
        return None
    return _blueprint(kind, model, translation.get_language())


@lru_cache(maxsize=1024)
def _blueprint(kind: Any, model: type[models.Model], language: str | None) -> Blueprint | None:
    """Make a blueprint. ``language`` keys the cache, since DRF translates choices at once."""
    if not is_uniform(kind) or any(map(_has_changing_choices, model._meta.fields)):
        return None
    example = use_public_ids(kind())
    outputs = list(outputs_of(example, model))
    return Blueprint(model, example, outputs, are_plain(outputs))


def _has_changing_choices(field: Any) -> bool:
    return isinstance(field.choices, CallableChoiceIterator) or isinstance(
        field, models.FilePathField
    )


setting_changed.connect(lambda **kwargs: _blueprint.cache_clear(), weak=False)


class Plan:
    """Selects each of a record's columns, and converts those that need it in Python."""

    def __init__(self, model: type[models.Model], using: str, shown: dict[str, Cell]) -> None:
        self.model = model
        self.id_field = id_field(model)
        self.using = using
        self.table = quote(model._meta.db_table).replace("%", "%%")
        self.names = tuple(shown)
        self._cells = tuple(shown.values())
        fields = [cell.column.field for cell in self._cells]
        self.large_fields = list(filter(can_be_large, dict.fromkeys(fields)))
        self.select = ", ".join(cell.column.sql for cell in self._cells)
        #: How many columns ``select`` gives, and which of them is never null.
        self.width = len(shown)
        self.id_index = fields.index(self.id_field)
        self.relations = [relation for cell in self._cells for relation in cell.relations]

    def select_if(self, condition: str) -> str:
        """Return ``select``, with a null id and no large value where the condition fails."""
        terms = []
        for index, cell in enumerate(self._cells):
            is_withheld = index == self.id_index or can_be_large(cell.column.field)
            sql = cell.column.sql
            terms.append(f"CASE WHEN {condition} THEN {sql} END" if is_withheld else sql)
        return ", ".join(terms)

    def shows(self, rows: models.QuerySet[Any]) -> bool:
        """Whether these rows, as instances, would have the related rows that the plan reads."""
        return not (self.relations and relations.chooses_related_rows(rows))

    def converted(self, rows: list[Any]) -> list[Any]:
        """Return the driver's rows with their values as records show them. An odd value raises."""
        if not rows:
            return rows
        columns: list[Sequence[Any]] = list(zip(*rows, strict=True))
        columns[: self.width] = [
            cell.convert(values) for cell, values in zip(self._cells, columns, strict=False)
        ]
        return list(zip(*columns, strict=True))

    def finished(self, rows: list[Any], source: models.QuerySet[Any]) -> list[Any]:
        """Return what a presenter is given for the driver's rows of a queryset."""
        return self.converted(rows)

    def records(self, rows: Sequence[Any]) -> Sequence[Record]:
        """Return the records of rows that have been converted."""
        records = map(dict, map(zip, repeat(self.names), rows))
        if any(relation.can_skip for relation in self.relations):
            return list(map(without_skipped, records))
        return list(records)

    def key_of(self, row: Any) -> Any:
        return self._to_key(row[0])

    def read_back(self, keys: Sequence[Any]) -> dict[Any, Record] | None:
        """Return these records, whoever may see them, or None if the ORM has to read them."""
        key_field = self.id_field
        tracker = tracker_for(self.using)
        values = [key_field.get_db_prep_value(key, tracker.connection) for key in keys]
        among = f"{qualified(key_field)} IN ({', '.join(['%s'] * len(keys))})"
        sql = f"SELECT {self.select} FROM {self.table} WHERE {among}"
        # A prepared statement fails once its result's type changes, which one text's never does.
        fetch = tracker.fetch_often if self.width == len(keys) == 1 else tracker.fetch
        try:
            rows = self.converted(fetch(sql, values))
        except Exception as error:
            if not may_be_unreadable_value(error):
                raise
            return None
        records = {self._to_key(record["id"]): record for record in self.records(rows)}
        # A column can pad a key, or hold it in another case than it was asked for.
        return records if records.keys() <= set(keys) else None

    def _to_key(self, record_id: str) -> Any:
        return value_field(self.id_field).to_python(record_id)


class PrintedPlan(Plan):
    """Selects each record as one JSON text."""

    def __init__(self, model: type[models.Model], using: str, shown: dict[str, Cell]) -> None:
        super().__init__(model, using, shown)
        arguments = []
        opening = "{"
        for name, cell in shown.items():
            arguments.append(f"""'{opening}"{name}":'""")
            arguments.append(f"coalesce({cell.printed}, 'null')")
            opening = ","
        self.select = f"concat({', '.join(arguments)}, '}}')"
        self.width = 1
        templates = operations_for(using).json_templates
        self._has_local_times = templates is not None and templates.unprintable in self.select

    def select_if(self, condition: str) -> str:
        return f"CASE WHEN {condition} THEN {self.select} END"

    def converted(self, rows: list[Any]) -> list[Any]:
        if self._has_local_times and any(UNPRINTABLE in row[0] for row in rows):
            raise ValueError("A time is outside the years that are printed.")
        return rows

    def records(self, rows: Sequence[Any]) -> Sequence[Record]:
        return printing.Printed(list(map(itemgetter(0), rows)))

    def key_of(self, row: Any) -> Any:
        record_id, _ = _decoder.raw_decode(row[0], len('{"id":'))
        return self._to_key(record_id)


def plan_for(blueprint: Blueprint, using: str, names: frozenset[str] | None = None) -> Plan | None:
    """Return the plan for these fields, or for all. None if the serializer has to run."""
    if models.signals.post_init.has_listeners(blueprint.model):
        return None
    plan = _compile(blueprint, using, names, printing.current_formats())
    if plan is None or not all(relation.is_plain_now(using) for relation in plan.relations):
        return None
    return plan


@functools.lru_cache(maxsize=1024)
def _compile(
    blueprint: Blueprint, using: str, names: frozenset[str] | None, formats: printing.Formats
) -> Plan | None:
    """Make a plan. ``formats`` is here to be part of the cache's key."""
    model = blueprint.model
    if traits.overrides(model, *MODEL_HOOKS):
        return None
    shown = {"id": id_cell(id_field(model), using)}
    for output in blueprint.outputs:
        is_wanted = names is None or output.name in names
        if output.name == "id" or output.name != output.top_name or not is_wanted:
            continue
        cell = cell_of(model, output.field, using)
        if cell is None:
            return None
        shown[output.name] = cell
    if names is None or "last_modified" in names:
        stamp: Any = model._meta.get_field("last_modified")
        shown["last_modified"] = stamp_cell(stamp, using)
    if _can_print(shown, using):
        return PrintedPlan(model, using, shown)
    return Plan(model, using, shown)


def _can_print(shown: dict[str, Cell], using: str) -> bool:
    templates = operations_for(using).json_templates
    if templates is None or len(shown) > templates.most_fields:
        return False
    return all(cell.printed and name.isidentifier() for name, cell in shown.items())
