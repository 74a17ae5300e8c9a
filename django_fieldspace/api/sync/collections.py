"""One collection of a sync, reached through its viewset's list."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn, Self, cast
from urllib.parse import urlencode

from django.http import HttpResponse, HttpResponseBase
from django.urls import ResolverMatch, URLPattern
from rest_framework import exceptions
from rest_framework.request import Request

from django_fieldspace.api.collection import Collection, Locale, collection_of, shape_of
from django_fieldspace.api.http.errors import Problem, Refusal, describe
from django_fieldspace.api.http.messages import Record, Reply
from django_fieldspace.api.mixins import respond
from django_fieldspace.api.options import COLLECTION
from django_fieldspace.api.read.pages import ChangesPage
from django_fieldspace.api.subrequests import Address, Context, Stop, StopAfter, SubRequest
from django_fieldspace.api.sync.cursors import KEY_LENGTH, Cursors
from django_fieldspace.api.sync.query import IN_ORDER, Subscription
from django_fieldspace.api.traits import traits_of
from django_fieldspace.api.views import credit
from django_fieldspace.api.viewsets import (
    GenericResourceViewSet,
    database_for,
)
from django_fieldspace.crypto import digest
from django_fieldspace.declarations import label_of
from django_fieldspace.feed import Feed
from django_fieldspace.query.parameters import QueryError, nearest, shorten

#: Does something with a collection, and may read a page of it.
Use = Callable[[Collection], ChangesPage | None]


class SyncedCollection:
    """One subscription of a sync. Call ``admit()``, and then ``visit()`` it for each use.

    If the project has code round the list, such as a ``list()`` of its own, a visit is a
    sub-request, and works inside that code. Any other view is kept from ``admit()``.
    """

    #: As the last visit found them.
    collection: Collection
    feed: Feed[Any]
    shape: str
    #: The view by which the viewset has authenticated the caller.
    _view: Any

    def __init__(
        self,
        name: str,
        subscription: Subscription,
        route: ResolverMatch,
        outer: Request,
        headers: Mapping[str, str],
    ) -> None:
        self.name = name
        self._subscription = subscription
        self._route = route
        path = f"{outer.path.rpartition('/sync')[0]}/{subscription.collection}"
        self._address = Address("GET", path, urlencode(subscription.parameters.pairs), headers)
        self._outer = outer
        self._viewset = cast(Any, route.func).cls
        self.is_wrapped = traits_of(self._viewset).wraps_list

    @property
    def user(self) -> Any:
        return self._view.request.user

    @property
    def database(self) -> str:
        """The database that its rows are in. Until a visit, the one that its class declares."""
        return self.feed.using if hasattr(self, "feed") else database_for(self._viewset)

    def admit(self, *, is_throttled: bool) -> None:
        """Authenticate the caller, and raise the refusal that the list's permissions would."""
        context = Context.internal(
            self._outer,
            StopAfter.PERMISSIONS if self.is_wrapped else None,
            is_throttled=is_throttled,
            answer_list=functools.partial(self._answer, lambda collection: None),
        )
        with self._naming_refusals():
            subrequest = SubRequest.to_route(self._route, context, self._address)
            response = subrequest.run()
        if response is not None:
            self._refuse(response)
        self._view = subrequest.view
        self.locale = Locale.current()
        credit(self._outer, self._view.request)

    def renew(self) -> None:
        """Ask a kept view again which rows the caller has, and how they are shown."""
        vars(self._view).pop(COLLECTION, None)
        self.visit(self._note)

    def visit(self, use: Use) -> Sequence[Record] | None:
        """Call ``use`` with the collection. Return its records, after the project's edits."""
        if self.is_wrapped:
            return self._visit_inside(use)
        with self._naming_refusals(), self.locale.active():
            page = use(collection_of(self._view))
        return page.records if page else None

    @property
    def key(self) -> str:
        """Stands for all that a cursor is good for: the subscription, its user and its shape."""
        return digest(self._identity + self.shape, KEY_LENGTH)

    def cursor_in(self, cursors: Cursors) -> str | None:
        """Return how far it has been read. A key from 0.2.0 has no shape, and is taken to match."""
        return cursors.get(self.key) or cursors.get(digest(self._identity, KEY_LENGTH))

    def _note(self, collection: Collection) -> None:
        self.collection = collection
        self.feed = collection.feed
        self.shape = shape_of(collection)
        user = str(getattr(collection.request.user, "pk", None))
        asked = sorted(self._subscription.parameters.pairs)
        self._identity = repr((self._address.path, label_of(self.feed.model), user, asked))
        if self.name != self._subscription.collection:  # Otherwise a GET's cursor serves for it.
            self._identity += repr(self.name)
        if asked and collection.filters.since is not None:
            raise QueryError("gt_last_modified", f"{IN_ORDER} Leave it out.")

    def _visit_inside(self, use: Use) -> Sequence[Record] | None:
        pages: list[ChangesPage | None] = []

        def use_once(collection: Collection) -> ChangesPage | None:
            """A ``list()`` that calls ours twice gets one page, so the cursor passes no other."""
            if not pages:
                pages.append(use(collection))
            return pages[0]

        answer = functools.partial(self._answer, use_once)
        # The caller is not authenticated again, since an authenticator can be slow, or write.
        context = Context.internal(
            self._view.request, None, is_throttled=False, is_same_viewset=True, answer_list=answer
        )
        with self._naming_refusals():
            response = SubRequest.to_route(self._route, context, self._address).run()
        if response is None:
            return None
        records = _records_in(response)
        if not pages or records is None:
            self._refuse(response)
        return records

    def _answer(self, use: Use, view: Any) -> HttpResponse:
        """Answer in place of our ``list()``. With no page to give, stop the request."""
        collection = collection_of(view)
        self._note(collection)
        page = use(collection)
        if page is None:
            raise Stop
        meta = {"total": len(page.records), "has_more": page.has_more, "next_cursor": None}
        return respond(view, Reply(page.records, {}, meta=meta))

    @contextmanager
    def _naming_refusals(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            problem = describe(error)
            if problem.status >= 500:
                raise
            raise CollectionRefused(self.name, self._subscription, problem) from error

    def _refuse(self, response: HttpResponseBase) -> NoReturn:
        problem = _problem_in(response, self._address.path)
        raise CollectionRefused(self.name, self._subscription, problem)


class CollectionRefused(exceptions.APIException):
    """One subscription's refusal. Raised, it is the refusal of the whole sync."""

    def __init__(self, name: str, subscription: Subscription, problem: Problem) -> None:
        super().__init__(f"Collection {subscription.collection!r}: {problem.message}")
        self.name = name
        self.problem = problem
        self.status_code = problem.status
        self.details = {**problem.details, "collection": subscription.collection}
        self.auth_header = problem.headers.get("WWW-Authenticate")
        wait = problem.headers.get("Retry-After", "")
        self.wait = int(wait) if wait.isdecimal() else None

    def naming_subscription(self) -> Self:
        """Word it for a POST, in which a collection can have several subscriptions."""
        self.detail = exceptions.ErrorDetail(f"Subscription {self.name!r}: {self.problem.message}")
        self.details["subscription"] = self.name
        return self


def _records_in(response: HttpResponseBase) -> Sequence[Any] | None:
    body = getattr(response, "data", None)
    records = body.get("data") if isinstance(body, Mapping) else None
    if response.status_code != 200 or not isinstance(records, Sequence):
        return None
    are_records = all(isinstance(record, Mapping) and "id" in record for record in records)
    return records if are_records else None


def _problem_in(response: HttpResponseBase, path: str) -> Problem:
    """Describe a response that the project's code has sent in place of a list of records."""
    status = response.status_code
    if status < 300:
        problem = "its view makes a response of its own, which holds no changes."
        remedy = 'Have list() return what super().list() does, with the records under "data".'
        return Problem(400, f"{problem} {remedy}", {"poll": path})
    passed_on = ("WWW-Authenticate", "Retry-After")
    headers = {name: response[name] for name in passed_on if name in response}
    is_redirect = status < 400  # To a login page, say.
    return Problem(403 if is_redirect else status, f"its view answered {status}.", {}, headers)


def listings_among(patterns: Sequence[Any]) -> list[URLPattern]:
    """Return the routes that list a synced model."""
    return [
        pattern
        for pattern in patterns
        if getattr(pattern.callback, "actions", {}).get("get") == "list"
        and issubclass(pattern.callback.cls, GenericResourceViewSet)
    ]


@functools.lru_cache(maxsize=1024)
def find_listing(name: str, listings: tuple[URLPattern, ...]) -> ResolverMatch:
    for listing in listings:
        match = listing.resolve(name)
        if match:
            return match
    suggestion = nearest(name, _names_of(listings))
    hint = f" Did you mean {suggestion!r}?" if suggestion else ""
    problem = f"There is no collection named {shorten(name)!r}.{hint}"
    raise Refusal(400, problem, collection=shorten(name), suggestion=suggestion)


def _names_of(listings: Sequence[URLPattern]) -> list[str]:
    """Return the collections' names, without those whose prefix takes a parameter."""
    plain = [listing.pattern for listing in listings if not listing.pattern.regex.groups]
    return [str(pattern).removeprefix("^").removesuffix("/?$") for pattern in plain]
