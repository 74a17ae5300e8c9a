"""Does once, for a run of like requests in a batch, what is the same for each.

Every request is still dispatched, permitted, validated and written on its own.
"""

from __future__ import annotations

import copy
import re
from collections.abc import Callable, Hashable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

from django.db import connections
from rest_framework import serializers

from django_fieldspace.api.serializers.outputs import is_uniform

ResultT = TypeVar("ResultT")

CHANGES_NOTHING = ("SELECT", "SAVEPOINT", "RELEASE")
MUTABLE = frozenset({list, dict})
INSERT = re.compile(r'INSERT INTO "(\w+)" ')


class RunMemo:
    """Remembers serializer fields, and the results of queries until a write could change them."""

    def __init__(self) -> None:
        self._run: object = None
        self._fields: dict[type, dict[str, Any]] = {}
        #: Each result, and the text of the statements that it came from.
        self._results: dict[Hashable, tuple[Any, str]] = {}
        self._statements: list[str] = []

    @contextmanager
    def watching(self) -> Iterator[None]:
        """See each statement that the batch runs, whoever's code it comes from."""
        with ExitStack() as stack:
            for connection in connections.all():
                stack.enter_context(connection.execute_wrapper(self._watch))
            yield

    def begin_request(self, run: object) -> None:
        """Forget everything, unless this request belongs to the same run as the last."""
        self._statements.clear()
        if run != self._run:
            self._run = run
            self._fields.clear()
            self._results.clear()

    def result(
        self,
        key: Hashable,
        read: Callable[[], ResultT],
        is_reusable: Callable[[], bool] | None = None,
    ) -> ResultT:
        """Return what ``read()`` gave earlier in the run, or else call it.

        A result is kept only if it came from the database, where a change would be seen.
        """
        if key in self._results:
            known: ResultT = self._results[key][0]
            return copy.copy(known)
        start = len(self._statements)
        found = read()
        statements = self._statements[start:]
        is_read = statements and all(sql.startswith("SELECT") for sql in statements)
        if is_read and (is_reusable is None or is_reusable()):
            self._results[key] = (copy.copy(found), " ".join(statements).lower())
        return found

    def share_fields(self, serializer: Any) -> None:
        """Have a serializer copy the run's fields, if its class builds the same ones each time."""
        kind = type(serializer)
        if kind not in self._fields:
            if not is_uniform(kind):
                return
            start = len(self._statements)
            fields = serializer.get_fields()
            if self._statements[start:]:  # A callable limit_choices_to has read something.
                return
            self._fields[kind] = fields
        built = self._fields[kind].items()
        vars(serializer)["get_fields"] = lambda: {name: _copy_of(field) for name, field in built}

    def has_fields_of(self, serializer: object) -> bool:
        return type(serializer) in self._fields

    def _watch(self, execute: Callable[..., Any], sql: Any, *others: Any) -> Any:
        text = str(sql)
        self._statements.append(text)
        if not text.startswith(CHANGES_NOTHING):
            # Any other write could reach further, through a cascade or a trigger.
            insert = INSERT.match(text)
            self._results = {
                key: (found, read_by)
                for key, (found, read_by) in self._results.items()
                if insert and insert[1].lower() not in read_by
            }
        return execute(sql, *others)


def _copy_of(field: Any) -> Any:
    """Copy an unbound field. DRF's own ``deepcopy()`` builds it again, which is what is slow."""
    state = vars(field)
    if (
        isinstance(field, serializers.BaseSerializer)
        or "child" in state
        or "child_relation" in state
    ):
        return copy.deepcopy(field)
    copied = object.__new__(type(field))
    vars(copied).update(
        {name: value.copy() if type(value) in MUTABLE else value for name, value in state.items()}
    )
    return copied
