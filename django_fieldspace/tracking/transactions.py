"""Transactions on synced tables, whichever database holds them."""

from contextlib import AbstractContextManager

from django.core.exceptions import ImproperlyConfigured
from django.db import DEFAULT_DB_ALIAS, connections

from django_fieldspace.tracking.base import Tracker
from django_fieldspace.tracking.postgresql import PostgreSQLTracker
from django_fieldspace.tracking.sqlite import SQLiteTracker

TRACKERS: dict[str, type[Tracker]] = {"postgresql": PostgreSQLTracker, "sqlite": SQLiteTracker}


def is_supported(using: str) -> bool:
    return connections[using].vendor in TRACKERS


def tracker_for(using: str) -> Tracker:
    connection = connections[using]
    if connection.vendor not in TRACKERS:
        raise ImproperlyConfigured(
            f"Synced models need SQLite or PostgreSQL, but database {using!r} is {connection.display_name}."
        )
    return TRACKERS[connection.vendor](connection)


def writing(using: str) -> AbstractContextManager[None]:
    """``atomic()`` for a transaction that reads before it writes."""
    return tracker_for(using).writing()


def stamp_now(using: str = DEFAULT_DB_ALIAS) -> None:
    """Give the current transaction's writes their final stamps without waiting for the commit.

    On PostgreSQL this holds the clocks of the written models until the transaction ends, and their
    other writers wait to commit. So call it last. On SQLite, and outside a transaction, it does nothing.
    """
    tracker_for(using).stamp_open_transaction()


def stamps_are_pending(using: str) -> bool:
    """Whether a write made now waits for a commit to be stamped.

    The blocks that ``TestCase`` wraps around a test never commit, so they do not count.
    """
    connection = (tracker := tracker_for(using)).connection
    if not tracker.stamps_at_commit:
        return False
    if not connection.in_atomic_block:
        return not connection.get_autocommit()
    return any(not getattr(block, "_from_testcase", False) for block in connection.atomic_blocks)
