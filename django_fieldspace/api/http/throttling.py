"""Charges a request to its throttles, and its errands to those that it has not paid itself."""

from __future__ import annotations

from typing import Any

from rest_framework.request import Request
from rest_framework.throttling import BaseThrottle, ScopedRateThrottle, SimpleRateThrottle
from rest_framework.views import APIView

from django_fieldspace.api.http.inner import Goal, errand_of, goal_of

#: Holds the cache keys of the rate throttles that have counted a request.
PAID = "fieldspace_paid_throttles"


def check_throttles(view: APIView, request: Request) -> None:
    if goal_of(request) is not Goal.ANSWER:
        return
    errand = errand_of(request)
    paid_by_outer = getattr(errand.outer, PAID, ()) if errand else ()
    paid = set()
    refusing = []
    for throttle in view.get_throttles():
        if paid_by_outer and _key_of(throttle, request, view) in paid_by_outer:
            continue
        if not throttle.allow_request(request, view):
            refusing.append(throttle)
        paid.add(getattr(throttle, "key", None))
    setattr(request, PAID, paid - {None})
    if refusing:
        waits: list[Any] = [throttle.wait() for throttle in refusing]
        view.throttled(request, max(filter(None, waits), default=None))  # type: ignore[arg-type]


def credit(outer: Request, errand: Request) -> None:
    """Spare a request's later errands the throttles that this one has paid."""
    setattr(outer, PAID, {*getattr(outer, PAID, ()), *getattr(errand, PAID, ())})


def _key_of(throttle: BaseThrottle, request: Request, view: APIView) -> str | None:
    if not isinstance(throttle, SimpleRateThrottle):
        return None
    if isinstance(throttle, ScopedRateThrottle):
        throttle.scope = getattr(view, throttle.scope_attr, None)
    return throttle.get_cache_key(request, view)
