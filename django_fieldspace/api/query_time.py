"""Holds a client's filters to ``MAX_QUERY_SECONDS``."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from django.db import connections, transaction

from django_fieldspace import deadlines
from django_fieldspace.conf import get_settings
from django_fieldspace.query.parameters import IGNORED, PAGING, PROJECTION, Parameters

#: With these alone, the query is the viewset's own.
NOT_FILTERS = PAGING | PROJECTION | IGNORED | {"_since", "ticket"}


@contextmanager
def limiting_filters(parameters: Parameters, using: str) -> Iterator[None]:
    with ExitStack() as stack:
        if not parameters.names <= NOT_FILTERS:
            if connections[using].in_atomic_block:  # An interruption must not spoil it.
                stack.enter_context(transaction.atomic(using))
            seconds = get_settings().MAX_QUERY_SECONDS
            message = (
                f"This query took longer than the limit of {seconds} seconds (MAX_QUERY_SECONDS). "
                "Use fewer or narrower filters."
            )
            stack.enter_context(deadlines.within(seconds, [using], message))
        yield
