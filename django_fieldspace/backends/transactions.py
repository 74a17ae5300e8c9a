"""Transactions on synced tables, whichever database holds them."""

from contextlib import AbstractContextManager
from typing import Any

from django.core.exceptions import ImproperlyConfigured
from django.db import DEFAULT_DB_ALIAS, connections, models

from django_fieldspace.backends.base import Tracker
from django_fieldspace.backends.layout import stamps_on_write
from django_fieldspace.backends.postgresql.tracker import PostgreSQLTracker
from django_fieldspace.backends.sqlite.tracker import SQLiteTracker
from django_fieldspace.compat import only_tests_hold_a_transaction
from django_fieldspace.declarations import has_rules, scope_path

TRACKERS: dict[str, type[Tracker]] = {"postgresql": PostgreSQLTracker, "sqlite": SQLiteTracker}


def is_supported(using: str) -> bool:
    return connections[using].vendor in TRACKERS


def tracker_for(using: str) -> Tracker:
    connection = connections[using]
    if connection.vendor not in TRACKERS:
        raise ImproperlyConfigured(
            "Synced models need SQLite or PostgreSQL, "
            f"but database {using!r} is {connection.display_name}."
        )
    return TRACKERS[connection.vendor](connection)


def writing(using: str) -> AbstractContextManager[None]:
    """Return ``atomic()`` for a transaction that reads before it writes."""
    return tracker_for(using).writing()


def join_queue(rows: models.QuerySet[Any]) -> None:
    """Call this before locking rows in order to write them. See ``Tracker.join_queue()``."""
    if stamps_on_write(rows.model):
        tracker_for(rows.select_for_update().db).join_queue(rows.model)


def stamp_now(using: str = DEFAULT_DB_ALIAS) -> None:
    """Give the current transaction's writes their final stamps without waiting for the commit.

    On PostgreSQL this holds the clocks of the written models until the transaction ends, and their
    other writers wait to commit. So call it last. On SQLite, and outside a transaction, it does
    nothing.
    """
    tracker_for(using).stamp_open_transaction()


def settle_access_in_tests(model: type[models.Model], using: str) -> None:
    """Move rows after their ancestors, and apply rules, now if this is a ``TestCase``.

    Both happen at commit on PostgreSQL, and ``TestCase`` never commits.
    """
    waits_for_commit = scope_path(model) or has_rules(model)
    if waits_for_commit and connections[using].in_atomic_block and not stamps_are_pending(using):
        stamp_now(using)


def stamps_are_pending(using: str) -> bool:
    """Whether a write made now waits for a commit to be stamped.

    The blocks that ``TestCase`` wraps around a test never commit, so they do not count.
    """
    tracker = tracker_for(using)
    connection = tracker.connection
    if not tracker.features.stamps_at_commit:
        return False
    if not connection.in_atomic_block:
        return not connection.get_autocommit()
    return not only_tests_hold_a_transaction(connection)
