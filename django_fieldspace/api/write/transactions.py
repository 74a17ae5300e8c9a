"""What every write does round the project's hook: its transaction and its stamps."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from django.db import IntegrityError, connections, transaction

from django_fieldspace.api.collection import Collection
from django_fieldspace.api.http.errors import PROTECTED, Refusal
from django_fieldspace.api.http.messages import collection_changed
from django_fieldspace.api.subrequests import StopAfter, context_of, reach
from django_fieldspace.api.write import orphaned_files
from django_fieldspace.api.write.keys import explain_integrity_error
from django_fieldspace.backends.transactions import tracker_for, writing
from django_fieldspace.signals import records_committed

#: Holds a function that is told the database of an authorised write, before it takes any lock.
BEFORE_WRITING = "fieldspace_before_writing"


class NeedsSavepoint(BaseException):
    """The database refused a write that had no savepoint. Run it again with one to learn why."""


@contextmanager
def write_transaction(collection: Collection) -> Iterator[None]:
    """Run a write in a transaction, and turn an IntegrityError into a refusal.

    Enter this only once the write is authorised: on SQLite it takes the one lock there is.
    """
    reach(StopAfter.GUARDS, collection.request)
    using = collection.feed.using
    batch = context_of(collection.request).batch
    if batch:
        batch.before_writing(using)
    before_writing = getattr(collection.request, BEFORE_WRITING, None)
    if before_writing:
        before_writing(using)
    has_savepoint = batch is None or batch.has_savepoint
    try:
        with ExitStack() as undoing:
            if has_savepoint:
                undoing.enter_context(orphaned_files.removed_on_failure())
                is_open = batch is not None and connections[using].in_atomic_block
                undoing.enter_context(transaction.atomic(using) if is_open else writing(using))
            yield
    except PROTECTED:
        raise
    except IntegrityError as error:
        if not has_savepoint:
            raise NeedsSavepoint from error
        raise explain_integrity_error(collection, error) from error


def refused_at_commit() -> Refusal:
    """Return the error for a deferred constraint, which judges all writes together."""
    problem = "a record refers to one that is gone, or breaks a constraint that is checked last."
    return Refusal(409, f"Nothing was written: {problem}", reason="deferred_constraint")


def check_collection(collection: Collection) -> int | None:
    """Check the preconditions on the collection. Return the head that ``stamp_writes()`` must confirm."""
    preconditions = collection.preconditions.on_stamps()
    if preconditions.match is None and preconditions.none_match is None:
        return None
    head = collection.feed.head().position
    if preconditions.fails(head):
        raise collection_changed()
    return None if preconditions.match is None else head


def stamp_writes(collection: Collection, head: int | None = None) -> None:
    """Stamp the transaction's writes, and refuse if the collection has moved on from ``head``.

    Only now is the clock held, so only now is that check sure.
    """
    tracker_for(collection.feed.using).stamp_now(check_keys=True)
    if head is not None and collection.feed.changed_before_own_writes(head):
        raise collection_changed()


def send_committed(collection: Collection, action: str, keys: list[Any]) -> None:
    """Send ``records_committed`` after the commit."""
    if not keys or not records_committed.has_listeners(collection.model):
        return
    send = functools.partial(
        records_committed.send_robust,
        collection.model,
        action=action,
        ids=keys,
        request=collection.request,
    )
    transaction.on_commit(send, collection.feed.using)
