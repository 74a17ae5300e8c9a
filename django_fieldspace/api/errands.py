"""Runs the part of a request that amounts to another of DRF's actions, as a request of its own.

It goes through the viewset's ``dispatch()``, so whatever guards that action guards it here too.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from django.http import HttpResponseBase
from rest_framework.request import Request

from django_fieldspace import compat
from django_fieldspace.api.http import inner
from django_fieldspace.api.http.derived import SubRequest
from django_fieldspace.api.http.errors import describe
from django_fieldspace.api.http.inner import Errand
from django_fieldspace.deadlines import OutOfTime

METHODS = {"list": "GET", "retrieve": "GET", "create": "POST", "update": "PUT", "destroy": "DELETE"}


@dataclass(frozen=True)
class Address:
    action: str
    path: str
    kwargs: Mapping[str, Any]
    query: str


class Declined(Exception):
    """An errand's handler has refused it by returning this response."""

    def __init__(self, response: HttpResponseBase) -> None:
        self.response = response


@dataclass(frozen=True)
class Visit:
    """An errand that is ready to run on a view of its own."""

    view: Any
    address: Address
    errand: Errand

    def answer(self, body: Any = None) -> HttpResponseBase | None:
        """None if the caller is refused."""
        try:
            response = run(self.view, self.address, self.errand, body)
        except Exception as error:
            if describe(error).status >= 500 or isinstance(error, OutOfTime):
                raise
            return None
        return response if response.status_code < 300 else None

    def is_allowed(self, body: Any = None) -> bool:
        try:
            return self.answer(body) is not None
        except inner.Allowed:
            return True

    def require(self) -> None:
        """Raise the refusal, if there is one."""
        try:
            response = run(self.view, self.address, self.errand)
        except inner.Allowed:
            return
        if response.status_code >= 300:
            raise Declined(response)


def run(view: Any, address: Address, errand: Errand, body: Any = None) -> HttpResponseBase:
    """Dispatch as the view function of ``as_view()`` does. The view may have served before."""
    method = METHODS[address.action]
    outer = compat.django_request(errand.outer)
    request = SubRequest(outer, method, address.path, address.query, body=body)
    setattr(request, inner.ERRAND, errand)
    view.action_map = {method.lower(): address.action}
    view.detail = address.action not in ("list", "create")
    view.setup(request, **address.kwargs)
    setattr(
        view, method.lower(), getattr(view, address.action, None) or view.http_method_not_allowed
    )
    response: HttpResponseBase = view.dispatch(request, **address.kwargs)
    return response


def unfinalized(request: Request, response: Any, *args: Any, **kwargs: Any) -> Any:
    """Stands in for ``finalize_response()``, where the outer request's will see the response."""
    return response
