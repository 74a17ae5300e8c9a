"""Streams are read on connections of their own, which lack whatever a request has set on its."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from typing import Any, NamedTuple

from django.db import connections, models

from django_fieldspace.api.http.errors import Refusal
from django_fieldspace.live.watcher import own_connection

# A policy can read a connection's settings only through a function or a subquery.
ASK = r"""
    SELECT found::oid, current_user, row_security_active(found) AND EXISTS (
        SELECT FROM pg_policy
        WHERE polrelid = found AND polcmd IN ('r', '*')
            AND pg_get_expr(polqual, polrelid) ~ '\w\(|SELECT'
    )
    FROM to_regclass(%s) AS found
"""


class Surroundings(NamedTuple):
    #: The table that the model's name stands for, which depends on the search path.
    table: int | None
    role: str
    policy_can_read_settings: bool


#: What a new connection finds, by database and model.
_usual: dict[tuple[str, type[models.Model]], Surroundings] = {}
_asking = ThreadPoolExecutor(1, "fieldspace-surroundings")


def require_usual(model: type[models.Model], using: str, poll: str) -> None:
    """Refuse a stream that would read other rows than this request does."""
    if connections[using].vendor != "postgresql":
        return
    here = _ask(model, using)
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


def _ask(model: type[models.Model], using: str) -> Surroundings:
    connection = connections[using]
    with connection.cursor() as cursor:
        cursor.execute(ASK, [connection.ops.quote_name(model._meta.db_table)])
        row: Any = cursor.fetchone()
    return Surroundings(*row)


def _find_usual(model: type[models.Model], using: str, here: Surroundings) -> Surroundings:
    """Not through the pool, all of which may be held by requests that are waiting for this."""
    if _usual.get((using, model)) != here:  # It is unknown, or a migration may have changed it.
        with closing(own_connection(using)):
            _usual[using, model] = _ask(model, using)
    return _usual[using, model]
