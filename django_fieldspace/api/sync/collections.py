"""One collection of a sync, reached through its viewset's list."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any, NoReturn, TypeVar, cast
from urllib.parse import urlencode

from django.http import HttpResponse, HttpResponseBase
from django.urls import ResolverMatch, URLPattern
from django.utils import timezone, translation
from rest_framework import exceptions
from rest_framework.request import Request

from django_fieldspace import compat
from django_fieldspace.api import subrequests, traits
from django_fieldspace.api.collection import Collection, collection_of
from django_fieldspace.api.http.errors import Problem, Refusal, describe
from django_fieldspace.api.http.messages import Reply
from django_fieldspace.api.options import COLLECTION
from django_fieldspace.api.read import edits
from django_fieldspace.api.read.pages import Page
from django_fieldspace.api.subrequests import Errand, Goal, SubRequest, brief_of
from django_fieldspace.api.sync.query import KEY_LENGTH, Places
from django_fieldspace.api.sync.shapes import shape_of
from django_fieldspace.api.traits import variant_of
from django_fieldspace.api.views import credit
from django_fieldspace.api.viewsets import ReadOnlyResourceViewSet, respond
from django_fieldspace.crypto import digest
from django_fieldspace.declarations import label_of
from django_fieldspace.feed import Feed
from django_fieldspace.query.parameters import Parameters, nearest, shorten

# The routes by which a sync reaches each viewset's list.

Handler = Callable[[ReadOnlyResourceViewSet], HttpResponse]


@traits.register
class SyncedList(ReadOnlyResourceViewSet):
    """Takes the place of the list, below the user's class, so that their ``list()`` still runs."""

    def list(self, request: Request, *args: Any, **kwargs: Any) -> HttpResponse:
        return cast(Handler, brief_of(request))(self)


def listings_among(patterns: Sequence[Any]) -> list[URLPattern]:
    """A twin of each route that lists a synced model. No URL leads to a twin."""
    twins = []
    for pattern in patterns:
        view: Any = pattern.callback
        is_list = getattr(view, "actions", {}).get("get") == "list"
        if is_list and issubclass(view.cls, ReadOnlyResourceViewSet):
            viewset = variant_of(view.cls, (view.cls, SyncedList))
            twin = viewset.as_view({"get": "list"}, **view.initkwargs)
            twins.append(URLPattern(pattern.pattern, twin, pattern.default_args, pattern.name))
    return twins


def names_of(listings: Sequence[URLPattern]) -> list[str]:
    """Less those whose prefix takes a parameter."""
    plain = [listing.pattern for listing in listings if not listing.pattern.regex.groups]
    return [str(pattern).removeprefix("^").removesuffix("/?$") for pattern in plain]


def find_listing(name: str, listings: Sequence[URLPattern]) -> ResolverMatch:
    for listing in listings:
        match = listing.resolve(name)
        if match:
            return match
    suggestion = nearest(name, names_of(listings))
    hint = f" Did you mean {suggestion!r}?" if suggestion else ""
    problem = f"There is no collection named {shorten(name)!r}.{hint}"
    raise Refusal(400, problem, collection=shorten(name), suggestion=suggestion)


# One collection's refusal, as the refusal of the whole sync.


class CollectionRefused(exceptions.APIException):
    def __init__(self, name: str, problem: Problem) -> None:
        super().__init__(f"Collection {name!r}: {problem.message}")
        self.status_code = problem.status
        self.details = {**problem.details, "collection": name}
        self.auth_header = problem.headers.get("WWW-Authenticate")
        wait = problem.headers.get("Retry-After", "")
        self.wait = int(wait) if wait.isdecimal() else None


@contextmanager
def naming(name: str) -> Iterator[None]:
    try:
        yield
    except CollectionRefused:
        raise
    except Exception as error:
        problem = describe(error)
        if problem.status >= 500:
            raise
        raise CollectionRefused(name, problem) from error


def problem_in(response: HttpResponseBase, path: str) -> Problem:
    """For a response that the project's code has sent in place of a list of records."""
    status = response.status_code
    if status < 300:
        problem = "its view makes a response of its own, which holds no changes."
        remedy = 'Have list() return what super().list() does, with the records under "data".'
        return Problem(400, f"{problem} {remedy}", {"poll": path})
    passed_on = ("WWW-Authenticate", "Retry-After")
    headers = {name: response[name] for name in passed_on if name in response}
    is_redirect = status < 400  # To a login page, say.
    return Problem(403 if is_redirect else status, f"its view answered {status}.", {}, headers)


# One collection of a sync, reached as its list would be.

ResultT = TypeVar("ResultT")


class Member:
    """Call ``admit()`` first.

    Where the project has code round the list, such as a ``list()`` of its own, all work is done
    inside that code, by a request each time. Any other view is kept from the first request.
    """

    #: As ``admit()`` or ``renew()`` last found it.
    feed: Feed[Any]
    shape: str
    user: Any
    _view: ReadOnlyResourceViewSet

    def __init__(
        self,
        name: str,
        parameters: Parameters,
        listing: ResolverMatch,
        mount: str,
        outer: Request,
        headers: Mapping[str, str],
    ) -> None:
        self.name = name
        self.path = mount + name
        self._parameters = parameters
        self._listing = listing
        self._outer = outer
        self._headers = headers
        self._route = cast(Any, listing.func)
        self.viewset: type[ReadOnlyResourceViewSet] = self._route.cls
        #: The request by which the viewset has authenticated the caller, once it has.
        self._admitted: Request | None = None

    def admit(self, *, is_throttled: bool = True) -> None:
        """Raise the refusal that the list would."""
        goal = Goal.ANSWER if is_throttled else Goal.AUTHORISATION
        self._is_wrapped = edits.can_edit(self.viewset)
        self.feed, self.shape = self._ask_inside(_feed_and_shape, goal)
        self._admitted = self._view.request
        self.user = self._admitted.user
        self._zone = timezone.get_current_timezone()
        self._language = translation.get_language()
        credit(self._outer, self._admitted)
        asked = sorted(self._parameters.pairs)
        user = str(getattr(self.user, "pk", None))
        self._identity = repr((self.path, label_of(self.feed.model), user, asked))

    @property
    def key(self) -> str:
        """Stands for all that a place is good for: the collection, its filters, user and shape."""
        return digest(self._identity + self.shape, KEY_LENGTH)

    def place_in(self, places: Places) -> str | None:
        """Return how far a cursor has read. One from 0.2.0 has no shape, and is taken to match."""
        return places.get(self.key) or places.get(digest(self._identity, KEY_LENGTH))

    def errand(self, handle: Handler | None, goal: Goal) -> SubRequest:
        """Only the first is authenticated, since an authenticator can be slow, or write."""
        query = urlencode(self._parameters.pairs)
        outer = compat.django_request(self._outer)
        request = SubRequest(outer, "GET", self.path, query, self._headers)
        request.resolver_match = self._listing
        errand = Errand(self._outer, goal, is_at_home=False, brief=handle)
        if self._admitted is not None:
            errand = Errand(self._admitted, goal, is_at_home=True, brief=handle)
        setattr(request, subrequests.ERRAND, errand)
        return request

    def initial_view(self, request: SubRequest) -> ReadOnlyResourceViewSet:
        """A view that has taken an errand through ``initial()``, and no further."""
        view = self.viewset(**self._route.initkwargs)
        view.action_map = self._route.actions
        view.setup(request, *self._listing.args, **self._kwargs())
        view.request = view.initialize_request(request, *view.args, **view.kwargs)
        view.initial(view.request, *view.args, **view.kwargs)
        return view

    def renew(self) -> None:
        """Ask the viewset again which rows the caller has, and how they are shown."""
        vars(self._view).pop(COLLECTION, None)
        self.feed, self.shape = self.ask(_feed_and_shape)

    def ask(self, question: Callable[[Collection], ResultT]) -> ResultT:
        if self._is_wrapped:
            return self._ask_inside(question, Goal.AUTHORISATION)
        with naming(self.name), timezone.override(self._zone), translation.override(self._language):
            return question(collection_of(self._view))

    def read(self, read_page: Callable[[Collection], Page]) -> Page:
        """With the edits that the project's code makes to a list's response."""
        if not self._is_wrapped:
            return self.ask(read_page)
        pages = []

        def handle(view: ReadOnlyResourceViewSet) -> HttpResponse:
            page = read_page(collection_of(view))
            pages.append(page)
            meta = {"total": len(page.records), "has_more": page.has_more, "next_cursor": None}
            return respond(view, Reply(page.records, {}, meta=meta))

        response = self._request(handle, Goal.AUTHORISATION)
        records = _records_in(response)
        if not pages or records is None:
            self._refuse(response)
        return replace(pages[-1], records=records)

    def _ask_inside(self, question: Callable[[Collection], ResultT], goal: Goal) -> ResultT:
        answers = []

        def handle(view: ReadOnlyResourceViewSet) -> NoReturn:
            self._view = view
            answers.append(question(collection_of(view)))
            raise subrequests.Allowed

        with suppress(subrequests.Allowed):
            self._refuse(self._request(handle, goal))
        return answers[-1]

    def _request(self, handle: Handler, goal: Goal) -> HttpResponseBase:
        request = self.errand(handle, goal)
        with naming(self.name):
            response: HttpResponseBase = self._route(request, *self._listing.args, **self._kwargs())
        return response

    def _kwargs(self) -> dict[str, Any]:
        of_mount = (self._outer.parser_context or {}).get("kwargs", {})
        return {**of_mount, **self._listing.kwargs}

    def _refuse(self, response: HttpResponseBase) -> NoReturn:
        raise CollectionRefused(self.name, problem_in(response, self.path))


def _feed_and_shape(collection: Collection) -> tuple[Feed[Any], str]:
    return collection.feed, shape_of(collection)


def _records_in(response: HttpResponseBase) -> Sequence[Any] | None:
    body = getattr(response, "data", None)
    records = body.get("data") if isinstance(body, Mapping) else None
    if response.status_code != 200 or not isinstance(records, Sequence):
        return None
    are_records = all(isinstance(record, Mapping) and "id" in record for record in records)
    return records if are_records else None
