"""What a request knows of the one that made it: a batch, or a request that sent it on an errand."""

from __future__ import annotations

import enum
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from django.http import HttpRequest
from rest_framework import authentication
from rest_framework.authentication import BaseAuthentication
from rest_framework.request import Request

from django_fieldspace.api.http.authentication import (
    BearerTokenAuthentication,
    CachedBasicAuthentication,
)

BATCHED = "fieldspace_batched"
ERRAND = "fieldspace_errand"

#: These look at the credentials alone. Any other may also look at the method, the path or the view.
ASKED_ONCE = (
    BearerTokenAuthentication,
    CachedBasicAuthentication,
    authentication.BasicAuthentication,
    authentication.SessionAuthentication,
    authentication.TokenAuthentication,
)


class Goal(enum.Enum):
    """How far a request is to go."""

    #: To the end of authentication and permissions.
    ADMISSION = enum.auto()
    #: Through the project's handler too, and on to the point of reading a page or taking a lock.
    AUTHORISATION = enum.auto()
    ANSWER = enum.auto()


class Allowed(BaseException):
    """Ends a request that has reached a goal short of its answer. No handler should catch it."""

    def __init__(self, request: Request | None = None) -> None:
        self.request = request


@dataclass(frozen=True)
class Batched:
    outer: Request
    goal: Goal
    #: Whether a write may leave its stamp to the batch, which then reads the record itself.
    stamps_later: bool
    #: Told the database of a write that has been authorised, before it takes any lock.
    before_writing: Callable[[str], None]


@dataclass(frozen=True)
class Errand:
    """A part of a request that amounts to another of DRF's actions. Its errors are raised."""

    outer: Request
    goal: Goal
    #: Whether it goes to the viewset that has just authenticated the outer request.
    is_at_home: bool
    #: What the write path tells its handler.
    brief: object = None


def batch_of(request: HttpRequest | None) -> Batched | None:
    return getattr(request, BATCHED, None)


def errand_of(request: HttpRequest | None) -> Errand | None:
    return getattr(request, ERRAND, None)


def brief_of(request: HttpRequest) -> object:
    errand = errand_of(request)
    return errand and errand.brief


def goal_of(request: HttpRequest) -> Goal:
    inner = errand_of(request) or batch_of(request)
    return inner.goal if inner else Goal.ANSWER


def stop_at(goal: Goal, request: Request) -> None:
    if goal_of(request) is goal:
        raise Allowed(request)


def inherit_credentials(request: HttpRequest | None, own: list[BaseAuthentication]) -> None:
    """Spare the view's authenticator that has already accepted the outer request from asking again.

    It stays in its place, since permissions can look at which one succeeded.
    """
    errand = errand_of(request)
    inner = errand or batch_of(request)
    if inner is None:
        return
    outer = inner.outer
    kind: Any = type(outer.successful_authenticator)
    if kind not in ASKED_ONCE and not (errand and errand.is_at_home):
        return
    for authenticator in own:
        if type(authenticator) is kind:
            vars(authenticator)["authenticate"] = lambda request: (outer.user, outer.auth)
