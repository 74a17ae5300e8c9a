"""Keeps every read behind a record off the replicas.

A row is read with its stamp from the database that it is written to. If its links or related rows
came from a lagging replica, a client would hold old values under the new stamp, for good. Django
asks the routers about each such read, so a router of ours goes before the project's.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from django.db import connections, models, router

from django_fieldspace import compat

_is_pinned: ContextVar[bool] = ContextVar("reading_primary", default=False)
_tables: dict[tuple[str, str, str], bool] = {}


class PrimaryRouter:
    """Has no opinion outside ``reading_primary()``."""

    def db_for_read(self, model: type[models.Model], **hints: Any) -> str | None:
        if not _is_pinned.get():
            return None
        with _pinned(False):
            replica = router.db_for_read(model, **hints)
            try:
                primary = router.db_for_write(model, **hints)
            except Exception:  # A router's usual way to say that a model is read-only.
                return replica
        if primary == replica or _has_table(primary, model):
            return primary
        return replica


ROUTER = PrimaryRouter()


@contextmanager
def reading_primary() -> Iterator[None]:
    """Have the ORM read each model from the database that it is written to."""
    compat.put_router_first(ROUTER)
    with _pinned(True):
        yield


@contextmanager
def _pinned(value: bool) -> Iterator[None]:
    token = _is_pinned.set(value)
    try:
        yield
    finally:
        _is_pinned.reset(token)


def _has_table(alias: str, model: type[models.Model]) -> bool:
    """Whether a database has the model's table.

    A router may name a database for reading a model, and leave its writes to the default.
    """
    connection = connections[alias]
    table = model._meta.db_table
    key = (alias, str(connection.settings_dict["NAME"]), table)
    if key not in _tables:
        is_managed_there = model._meta.managed and router.allow_migrate_model(alias, model)
        _tables[key] = is_managed_there or table in _table_names(alias)
    return _tables[key]


def _table_names(alias: str) -> list[str]:
    return connections[alias].introspection.table_names(include_views=True)
