"""What the requests of one batch share: the caller, and stamps that are taken once for all of them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from django.db import models
from rest_framework.authentication import BaseAuthentication
from rest_framework.request import Request

from django_fieldspace.tracking.layout import concrete
from django_fieldspace.tracking.savepoints import Savepoints

Record = dict[str, Any]


@dataclass
class Waiting:
    """The written records of one serializer, and how to finish each one's response."""

    read: Callable[[list[Any], str], dict[Any, Record]]
    reports: dict[Any, Callable[[Record], None]] = field(default_factory=dict)


class Inherited(BaseAuthentication):
    """The result of the batch's own authentication."""

    def __init__(self, outer: Request) -> None:
        self.outer = outer

    def authenticate(self, request: Request) -> tuple[Any, Any]:
        return self.outer.user, self.outer.auth

    def authenticate_header(self, request: Request) -> str | None:
        return self.outer.successful_authenticator.authenticate_header(request)  # type: ignore[union-attr]


@dataclass
class BatchContext:
    outer: Request
    #: The database, model label and key of each id that the batch has locked.
    locked: set[tuple[str, str, Any]] = field(default_factory=set)
    #: For each database that the batch writes, its cheaper savepoints if it has them.
    savepoints: dict[str, Savepoints | None] = field(default_factory=dict)
    #: Whether the request in hand is a write that goes from the batch to this package's handler and straight back.
    #: Only then can its record be filled in later, and its savepoint be left for the next request to release.
    is_direct: bool = False
    _waiting: dict[tuple[Any, str], Waiting] = field(default_factory=dict)
    _unstamped: set[tuple[type[models.Model], str, Any]] = field(default_factory=set)

    def authenticators(self, own: list[Any]) -> list[Any]:
        """A viewset that would not have accepted the batch's credentials does not get them."""
        accepted = type(self.outer.successful_authenticator) in map(type, own)
        return [Inherited(self.outer)] if accepted else own

    def when_stamped(self, presenter: Any, using: str, key: Any, report: Callable[[Record], None]) -> None:
        self._waiting.setdefault((presenter.blueprint, using), Waiting(presenter.written)).reports[key] = report
        self._unstamped.add((concrete(presenter.model), using, key))

    def is_waiting(self, model: type[models.Model], using: str, key: Any) -> bool:
        return (concrete(model), using, key) in self._unstamped

    def settle(self) -> None:
        """Stamp the writes so far, read them back, and put the records into their responses."""
        for (_, using), waiting in sorted(self._waiting.items(), key=lambda item: item[0][1]):
            records = waiting.read(list(waiting.reports), using)
            for key, report in waiting.reports.items():
                report(records.get(key) or {"id": str(key), "last_modified": 0, "deleted": True})
        self._waiting.clear()
        self._unstamped.clear()
