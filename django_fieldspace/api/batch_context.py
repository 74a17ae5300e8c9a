"""What the requests of one batch share: the caller, and stamps that are taken once for all of them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from django.db import models
from rest_framework.authentication import BaseAuthentication
from rest_framework.request import Request

from django_fieldspace.models import relations
from django_fieldspace.tracking.layout import concrete
from django_fieldspace.tracking.transactions import tracker_for

Waiting = dict[Any, Callable[[int], None]]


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
    _waiting: defaultdict[tuple[type[models.Model], str], Waiting] = field(default_factory=lambda: defaultdict(dict))

    def authenticators(self, own: list[Any]) -> list[Any]:
        """A viewset that would not have accepted the batch's credentials does not get them."""
        accepted = type(self.outer.successful_authenticator) in map(type, own)
        return [Inherited(self.outer)] if accepted else own

    def when_stamped(self, model: type[models.Model], using: str, key: Any, report: Callable[[int], None]) -> None:
        self._waiting[concrete(model), using][key] = report

    def is_waiting(self, model: type[models.Model], using: str, key: Any) -> bool:
        return key in self._waiting.get((concrete(model), using), ())

    def settle(self) -> None:
        """Stamp the writes so far, and put the stamps into their responses."""
        for using in sorted({using for _, using in self._waiting}):
            tracker_for(using).stamp_now(check_keys=True)
        for (model, using), waiting in self._waiting.items():
            for rows in relations.by_keys(model, waiting, using):
                for key, stamp in rows.values_list("pk", "last_modified"):
                    waiting[key](stamp)
        self._waiting.clear()
