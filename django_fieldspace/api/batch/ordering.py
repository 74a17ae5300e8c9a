"""Locks a batch's records in a fixed order, so that two batches wait and do not deadlock."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

from django.db import models

from django_fieldspace.api.batch.holding import has_one_writer
from django_fieldspace.api.batch.steps import Step
from django_fieldspace.declarations import concrete, label_of
from django_fieldspace.models import relations
from django_fieldspace.tracking.transactions import is_supported, tracker_for

Table = tuple[str, type[models.Model]]


class Locked(NamedTuple):
    #: The steps whose rows are locked, and those that have only an id so far.
    rows: list[Step]
    ids: list[Step]


def lock_authorised(steps: Iterable[Step], is_authorised: Callable[[Step], bool]) -> Locked:
    """Lock what the direct writes will, if there is more than one.

    A row is locked only if its own write is authorised. An id with no row is nobody's yet, so one
    authorised write to its table is enough for all such.
    """
    keyed = [step for step in steps if _locks_a_row(step)]
    if len(keyed) < 2:
        return Locked([], [])
    stored = _stored(keyed)
    allowed = list(filter(is_authorised, stored))
    others = [step for step in keyed if step not in allowed]
    if len(allowed) < len(stored):  # A refusal may mean that the row has just gone.
        stored = _stored(others)
    vacant = [step for step in others if step not in stored]
    tables = set(map(_table_of, allowed))
    for step in vacant:
        if _table_of(step) not in tables and is_authorised(step):
            tables.add(_table_of(step))
    locked = Locked(allowed, [step for step in vacant if _table_of(step) in tables])
    _lock(locked)
    return locked


def _stored(steps: list[Step]) -> list[Step]:
    stored = set()
    for (using, model), keys in _by_table(steps):
        for rows in relations.by_ids(model, keys, using):
            stored |= {(using, model, key) for key in relations.ids_of(rows, lock=False)}
    return [step for step in steps if (*_table_of(step), step.key) in stored]


def _lock(locked: Locked) -> None:
    with_rows = dict(_by_table(locked.rows))
    for (using, model), keys in _by_table([*locked.rows, *locked.ids]):
        tracker_for(using).lock_records(label_of(model), map(str, keys))
        for rows in relations.by_ids(model, with_rows.get((using, model), ()), using):
            relations.ids_of(rows, lock=True)


def _locks_a_row(step: Step) -> bool:
    if not step.is_direct or step.key is None:
        return False
    return is_supported(step.using) and not has_one_writer(step.using)


def _table_of(step: Step) -> Table:
    assert step.model is not None
    return step.using, concrete(step.model)


def _by_table(steps: Iterable[Step]) -> Iterator[tuple[Table, set[Any]]]:
    keys: defaultdict[Table, set[Any]] = defaultdict(set)
    for step in steps:
        keys[_table_of(step)].add(step.key)
    for table in sorted(keys, key=lambda table: (table[0], label_of(table[1]))):
        yield table, keys[table]
