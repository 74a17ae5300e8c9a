"""A batch's transactions, and the order in which it locks rows."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

from django.db import connections, models, transaction

from django_fieldspace.api.batch.requests import Step
from django_fieldspace.backends import deadlines, features_for
from django_fieldspace.backends.transactions import is_supported, tracker_for, writing
from django_fieldspace.conf import get_settings
from django_fieldspace.declarations import concrete, label_of
from django_fieldspace.models import deletion
from django_fieldspace.models.tables import Clock

# Transactions, and how long a batch may read while they hold others up


def has_one_writer(using: str) -> bool:
    """Whether a transaction that may write is itself a lock on the whole database."""
    return features_for(using).has_one_writer


class Transactions:
    """A batch's transactions, one for each database.

    Where a transaction locks the whole database, it is opened only for the first authorised write.
    """

    def __init__(self, databases: Iterable[str]) -> None:
        self._databases = sorted(databases)
        self._open: dict[str, ExitStack] = {}
        #: Whether a write has succeeded, or rows have been locked for one.
        self.hold_locks = False
        self._read_seconds = 0.0

    def __enter__(self) -> Transactions:
        with ExitStack() as on_failure:
            on_failure.push(self)
            for using in self._databases:
                if not has_one_writer(using):
                    self.open(using)
            on_failure.pop_all()
        return self

    def __exit__(self, *exception: Any) -> None:
        together = ExitStack()
        for opened in self._open.values():
            together.push(opened)
        self._open = {}
        together.__exit__(*exception)

    @property
    def databases(self) -> list[str]:
        return list(self._open)

    def open(self, using: str) -> None:
        if using not in self._open:
            opened = ExitStack()
            opened.enter_context(
                writing(using) if is_supported(using) else transaction.atomic(using)
            )
            self._open[using] = opened

    def wait_for_other_retries(self) -> None:
        """Take turns with other batches that have lost a deadlock. Call this before any lock.

        They want the same rows, and would deadlock again if they started again side by side.
        """
        for using in filter(is_supported, self.databases):
            tracker_for(using).lock_records(label_of(Clock), ["retry"])
        self.hold_locks = True

    def release_unused(self) -> None:
        """Release a database-wide lock that was taken only for a write which was then refused."""
        if not self.hold_locks:
            for using in filter(has_one_writer, self.databases):
                self._open.pop(using).close()

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Limit the reads made under locks to ``MAX_BATCH_READ_SECONDS`` in total."""
        if not self.hold_locks:
            yield
            return
        budget = get_settings().MAX_BATCH_READ_SECONDS
        message = (
            f"A batch may read for {budget} seconds after its first write (MAX_BATCH_READ_SECONDS)."
            " Put this request before the writes, or send it on its own."
        )
        if self._read_seconds >= budget:
            raise deadlines.OutOfTime(message)
        started = time.monotonic()
        try:
            with deadlines.within(budget - self._read_seconds, connections, message):
                yield
        finally:
            self._read_seconds += time.monotonic() - started

    def require_sound(self) -> None:
        """Raise if a transaction has failed. Its commit would roll back, and raise nothing."""
        for using in self._open:
            with connections[using].cursor() as cursor:
                cursor.execute("SELECT 1")


# Locking rows in a fixed order, so that two batches wait and do not deadlock

Table = tuple[str, type[models.Model]]


class Locked(NamedTuple):
    #: The steps whose rows are locked, and those that have only an id so far.
    rows: list[Step]
    ids: list[Step]


def lock_authorised(steps: Iterable[Step], is_authorised: Callable[[Step], bool]) -> Locked:
    """Lock the records of the batch's direct writes in advance, if there is more than one.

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


def lock_row(step: Step) -> None:
    """Lock the record that an authorised write goes to."""
    if _has_row_locks(step.using):
        _lock(Locked([step], []))


def _stored(steps: list[Step]) -> list[Step]:
    stored = set()
    for (using, model), keys in _by_table(steps):
        for rows in deletion.by_ids(model, keys, using):
            stored |= {(using, model, key) for key in deletion.ids_of(rows, lock=False)}
    return [step for step in steps if (*_table_of(step), step.key) in stored]


def _lock(locked: Locked) -> None:
    with_rows = dict(_by_table(locked.rows))
    for (using, model), keys in _by_table([*locked.rows, *locked.ids]):
        tracker_for(using).lock_records(label_of(model), map(str, keys))
        for rows in deletion.by_ids(model, with_rows.get((using, model), ()), using):
            deletion.ids_of(rows, lock=True)


def _locks_a_row(step: Step) -> bool:
    return step.is_direct and step.key is not None and _has_row_locks(step.using)


def _has_row_locks(using: str) -> bool:
    return is_supported(using) and not has_one_writer(using)


def _table_of(step: Step) -> Table:
    assert step.model is not None
    return step.using, concrete(step.model)


def _by_table(steps: Iterable[Step]) -> Iterator[tuple[Table, set[Any]]]:
    keys: defaultdict[Table, set[Any]] = defaultdict(set)
    for step in steps:
        keys[_table_of(step)].add(step.key)
    for table in sorted(keys, key=lambda table: (table[0], label_of(table[1]))):
        yield table, keys[table]
