"""Runs the test app's models in either stamping mode, and on tables that a project has altered."""

import contextlib

import pytest
from django.core.management import call_command
from django.db import connection

from django_fieldspace.backends.layout import layout_of
from django_fieldspace.backends.transactions import tracker_for
from django_fieldspace.tracking.installation import install

#: SQLite always stamps on write, whatever the model says.
MODES = ["commit", pytest.param("write", marks=pytest.mark.postgresql)]


def set_mode(mode, models):
    tracker = tracker_for("default")
    for model in models:
        field = model._meta.get_field("sync_position")
        if field.stamping != mode:
            field.stamping = mode
            with tracker.writing():
                install(tracker, layout_of(model, connection), create=True, missed_writes=False)


@contextlib.contextmanager
def stamping(mode, *models, unblock=contextlib.nullcontext):
    """A fixture that outlives a test passes ``django_db_blocker.unblock``."""
    with unblock():
        set_mode(mode, models)
    try:
        yield mode
    finally:
        with unblock():
            set_mode("commit", models)


def sql(statement, *params):
    with connection.cursor() as cursor:
        cursor.execute(statement, params or None)
        return cursor.fetchall() if cursor.description else None


@contextlib.contextmanager
def altered(change, undo):
    sql(change)
    try:
        yield
    finally:
        sql(undo)


@contextlib.contextmanager
def replaced(table, creation):
    """The way that a project partitions a table: it renames the old one, and makes another."""
    sql(f"ALTER TABLE {table} RENAME TO aside; {creation}")
    try:
        yield
    finally:
        sql(f"DROP TABLE {table}; DROP TABLE IF EXISTS doc_a, doc_b, doc_rest, links_red")
        sql(f"ALTER TABLE aside RENAME TO {table}; DROP FUNCTION IF EXISTS fieldspace__partitions CASCADE")
        call_command("migrate", verbosity=0)
