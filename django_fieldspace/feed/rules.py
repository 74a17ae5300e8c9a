"""Asks a model's rules themselves which rows they give to whom.

Grants give the same answers, but only for live rows, and only once a transaction is stamped.
"""

from __future__ import annotations

import functools
from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

from django.core.exceptions import ValidationError
from django.db import connections, models

from django_fieldspace.backends.rules import ROW, RuleLayout, rule_layouts
from django_fieldspace.backends.sql import literal, quote
from django_fieldspace.backends.transactions import tracker_for
from django_fieldspace.declarations import (
    AnyField,
    concrete,
    field_with_role,
    label_of,
    value_field,
)

GIVEN = "SELECT CAST({column} AS text), {can_write}, CAST(NULL AS bigint) {rows} AND {chosen}"
CLOCK = "SELECT NULL, NULL, head FROM fieldspace_clock WHERE model = {label}"
PRINCIPALS = "SELECT DISTINCT {principal} {rows} AND {chosen} ORDER BY 1"


class GivenRows(NamedTuple):
    #: Whether the principals may write, by the value that each row has in one column.
    can_write: dict[Any, bool]
    #: The model's clock at that moment.
    position: int


@functools.lru_cache(maxsize=256)
def rules_in(model: type[models.Model], using: str) -> tuple[RuleLayout, ...]:
    return rule_layouts(concrete(model), connections[using])


def rows_given(key: AnyField, using: str, principals: Collection[str]) -> GivenRows:
    """Return the live rows of a field's model that its rules give to these principals."""
    deleted = field_with_role(key.model, "deleted")
    return _given(key, using, principals, f"NOT {_column(deleted)}" if deleted else "TRUE", [])


def access_given(row: models.Model, using: str, principals: Collection[str]) -> set[str]:
    """Return which of ``read`` and ``write`` the rules give, for a stored row, even if deleted."""
    key = row._meta.pk
    stored = key.get_db_prep_value(row.pk, connections[using])
    found = _given(key, using, principals, f"{_column(key)} = %s", [stored]).can_write
    if not found:
        return set()
    return {"read", "write"} if any(found.values()) else {"read"}


def principals_given(row: models.Model, using: str) -> Iterator[tuple[RuleLayout, list[str]]]:
    """Yield each of the model's rules, with the principals that it gives a stored row to."""
    tracker = tracker_for(using)
    key = row._meta.pk
    for rule in rules_in(key.model, using):
        sql = PRINCIPALS.format(
            principal=rule.principal_sql(tracker.lookups),
            rows=_rows_sql(key.model, rule, using),
            chosen=f"{_column(key)} = %s",
        )
        found = tracker.fetch(sql, [key.get_db_prep_value(row.pk, tracker.connection)])
        yield rule, [principal for (principal,) in found]


def _given(
    key: AnyField, using: str, principals: Collection[str], chosen: str, values: list[Any]
) -> GivenRows:
    parts = []
    parameters = []
    for rule in rules_in(key.model, using):
        keys = list(_keys_among(principals, rule, using))
        if not keys and rule.principal not in principals:
            continue
        among = f" AND {rule.key.sql} IN ({', '.join(['%s'] * len(keys))})" if rule.key else ""
        part = GIVEN.format(
            column=_column(key),
            can_write=int(rule.can_write),
            rows=_rows_sql(key.model, rule, using),
            chosen=chosen + among,
        )
        parts.append(part)
        parameters += [*values, *keys]
    parts.append(CLOCK.format(label=literal(label_of(key.model))))
    tracker = tracker_for(using)
    # A batch can share a result only if it sees which tables the statement reads.
    fetch = tracker.fetch if tracker.connection.in_atomic_block else tracker.fetch_often
    can_write: dict[Any, bool] = {}
    position = 0
    for text, writes, head in fetch(" UNION ALL ".join(parts), parameters):
        if head is not None:
            position = head
        elif text is not None:
            value = value_field(key).to_python(text)
            can_write[value] = bool(writes) or can_write.get(value, False)
    return GivenRows(can_write, position)


def _keys_among(principals: Collection[str], rule: RuleLayout, using: str) -> Iterator[Any]:
    """Yield the keys of the users or groups among the principals, as the database takes them."""
    if rule.key is None:
        return
    field = value_field(rule.key.source)
    for principal in sorted(principals):
        if principal.startswith(rule.principal):
            text = principal.removeprefix(rule.principal)
            with suppress(ValidationError):  # A project's own principal can begin alike.
                key = field.to_python(text)
                if str(key) == text:
                    yield field.get_db_prep_value(key, connections[using])


def _rows_sql(model: type[models.Model], rule: RuleLayout, using: str) -> str:
    """Return a rule's FROM and WHERE, for a statement that has parameters."""
    return rule.rows_sql(model._meta.db_table, tracker_for(using).lookups).replace("%", "%%")


def _column(field: AnyField) -> str:
    return f"{ROW}.{quote(str(field.column))}"
