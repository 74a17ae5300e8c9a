"""One collection of a sync, reached as its list would be."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NoReturn, TypeVar, cast
from urllib.parse import urlencode

from django.http import HttpResponse, HttpResponseBase
from django.urls import ResolverMatch
from django.utils import timezone, translation
from rest_framework.request import Request

from django_fieldspace import compat
from django_fieldspace.api import edits
from django_fieldspace.api.collection import Collection, collection_of
from django_fieldspace.api.http import inner, throttling
from django_fieldspace.api.http.derived import SubRequest
from django_fieldspace.api.http.inner import Errand, Goal
from django_fieldspace.api.http.replies import Reply
from django_fieldspace.api.options import COLLECTION
from django_fieldspace.api.responses import respond
from django_fieldspace.api.sync.cursors import KEY_LENGTH, Places
from django_fieldspace.api.sync.listings import Handler
from django_fieldspace.api.sync.pages import Page
from django_fieldspace.api.sync.refusals import CollectionRefused, naming, problem_in
from django_fieldspace.api.sync.shapes import shape_of
from django_fieldspace.api.viewsets import ReadOnlyResourceViewSet
from django_fieldspace.declarations import label_of
from django_fieldspace.digests import digest
from django_fieldspace.feed import Feed
from django_fieldspace.query.parameters import Parameters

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
        throttling.credit(self._outer, self._admitted)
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
        setattr(request, inner.ERRAND, errand)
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
            raise inner.Allowed

        with suppress(inner.Allowed):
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
