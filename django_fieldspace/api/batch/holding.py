"""A batch's transactions, and how long it may read while they hold others up."""

from __future__ import annotations

import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from django.db import connections, transaction

from django_fieldspace import deadlines
from django_fieldspace.conf import get_settings
from django_fieldspace.declarations import label_of
from django_fieldspace.models.tables import Clock
from django_fieldspace.tracking.transactions import is_supported, tracker_for, writing


def has_one_writer(using: str) -> bool:
    """Whether a transaction that may write is itself a lock on the whole database."""
    return connections[using].vendor == "sqlite"


class Transactions:
    """One for each database. Where that is a lock, it is opened for the first authorised write."""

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

    def let_go(self) -> None:
        """After a refused write. If it was the only reason for a lock, give that up."""
        if not self.hold_locks:
            for using in filter(has_one_writer, self.databases):
                self._open.pop(using).close()

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Once locks are held, all reads together have ``MAX_BATCH_READ_SECONDS``."""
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
        """A commit after a statement has failed is a rollback, and raises nothing."""
        for using in self._open:
            with connections[using].cursor() as cursor:
                cursor.execute("SELECT 1")
