"""Refuses a stream whose request has set a schema, role or policy setting on its connection.

Streams are read on connections of their own, which lack all that.
"""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

from django.db import models

from django_fieldspace.api.http.errors import Refusal
from django_fieldspace.backends import operations_for
from django_fieldspace.backends.operations import TableContext
from django_fieldspace.live.watcher import own_connection

#: What a new connection finds, by database and model.
_usual: dict[tuple[str, type[models.Model]], TableContext | None] = {}
_asking = ThreadPoolExecutor(1, "fieldspace-connection-context")


def require_usual(model: type[models.Model], using: str, poll: str) -> None:
    """Refuse a stream that would read other rows than this request does."""
    here = _ask(model, using)
    if here is None:
        return
    usual = _usual.get((using, model))
    if here != usual:
        usual = _asking.submit(_find_usual, model, using, here).result()
    if here.policy_can_read_settings:
        problem = "This table's row-level security can depend on settings that no stream has."
    elif here != usual:
        problem = "This request has a database schema or role of its own, which no stream can use."
    else:
        return
    raise Refusal(400, f"{problem} Poll {poll} instead.", poll=poll)


def _ask(model: type[models.Model], using: str) -> TableContext | None:
    return operations_for(using).table_context(model._meta.db_table)


def _find_usual(model: type[models.Model], using: str, here: TableContext) -> TableContext | None:
    """Return what a new connection finds.

    That one is outside the pool, all of which may be held by requests that are waiting for this.
    """
    if _usual.get((using, model)) != here:  # It is unknown, or a migration may have changed it.
        with closing(own_connection(using)):
            _usual[using, model] = _ask(model, using)
    return _usual[using, model]
