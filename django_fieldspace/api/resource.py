"""Binds a viewset to its feed: who the caller is, which rows they see, and what they may do with one."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from django.core import exceptions as django_exceptions
from django.db import models
from django.http import Http404, HttpResponse
from django.utils.functional import cached_property
from django_filters.rest_framework import DjangoFilterBackend
from rest_framework import exceptions, filters
from rest_framework.generics import GenericAPIView
from rest_framework.request import clone_request

from django_fieldspace.api import media
from django_fieldspace.api.blueprints import Blueprint, blueprint_of
from django_fieldspace.api.errors import Missing
from django_fieldspace.api.filters import FieldSpaceFilter, FieldSpaceOrdering, parameters_of
from django_fieldspace.api.openapi import Schema, record
from django_fieldspace.api.pagination import FieldSpacePagination
from django_fieldspace.api.principals import default_principals
from django_fieldspace.api.records import Presenter, parse_id
from django_fieldspace.api.views import EnvelopeView, overrides
from django_fieldspace.feed import ALL_SCOPES, Audience, Feed
from django_fieldspace.feed.audience import Scopes, View
from django_fieldspace.feed.head import Head
from django_fieldspace.models.managers import database_of
from django_fieldspace.query.filters import Filters
from django_fieldspace.query.parameters import PAGING, PROJECTION, shorten
from django_fieldspace.recent import RecentValues
from django_fieldspace.tracking.layout import is_owner, is_shareable, scope_field

if TYPE_CHECKING:
    Generic = GenericAPIView[Any]
else:
    Generic = GenericAPIView

#: The backends that do what a client asks. Any other is taken to decide what the client may see.
QUERY_BACKENDS = (DjangoFilterBackend, FieldSpaceOrdering, filters.SearchFilter, filters.OrderingFilter)
DENIED = (
    exceptions.PermissionDenied,
    exceptions.NotAuthenticated,
    django_exceptions.PermissionDenied,
    Http404,
)

#: The queryset for a list with no filter or sort, by viewset and audience. Building it costs more than running it.
_whole_lists: RecentValues[models.QuerySet[Any]] = RecentValues(1024)


class Resource(EnvelopeView, Generic):
    action: str
    filter_backends = (FieldSpaceFilter, FieldSpaceOrdering)
    pagination_class = FieldSpacePagination
    lookup_value_regex = "[^/]+"

    #: The record fields that can be filtered and sorted by. By default, all that the serializer outputs.
    filter_fields: Sequence[str] | None = None
    ordering_fields: Sequence[str] | None = None
    #: The fields that ``q`` searches.
    search_fields: Sequence[str] | None = None
    #: Query parameters that the viewset reads itself. Any other that is unknown is a 400.
    extra_query_params: Sequence[str] = ()
    #: Set this to narrow a model with no scope. Pollers then learn the ids of the rows that are left out.
    reveal_excluded_ids = False
    #: Fields that show related rows, and whose changes you pass on with ``touch()`` or accept as stale.
    untracked_fields: Sequence[str] = ()

    #: False for an adapter that takes only the parameters that begin with an underscore.
    speaks_native = True
    _feed_adds_scopes = False
    _ignore_model_permissions = False

    def get_scopes(self) -> Scopes:
        """The values of the model's ``sync_scope`` that the caller may read and write, or ``ALL_SCOPES``.

        Override this unless the scope is a foreign key to the user model. When the answer changes for
        a caller, their next poll is told to resync.
        """
        if not is_owner(scope := scope_field(self.model)):
            raise django_exceptions.ImproperlyConfigured(f"{type(self).__name__} needs get_scopes() for {scope}.")
        return [self.request.user] if getattr(self.request.user, "is_authenticated", False) else []

    def get_principals(self) -> Iterable[str]:
        """What a record can be shared with to reach this caller. Extend this to add principals of your own."""
        return default_principals(self.request.user)

    def get_reader(self) -> str:
        """Names the holder of a cursor, so that a change in their scopes or principals is noticed.

        Override this if those depend on more than the user and the URL's path, such as a token.
        """
        kwargs = sorted((name, str(value)) for name, value in self.kwargs.items())
        return repr((type(self).__qualname__, str(getattr(self.request.user, "pk", None)), kwargs))

    def get_queryset(self) -> models.QuerySet[Any]:
        """As in DRF, and within the caller's scopes, so that extra actions can rely on it."""
        rows = super().get_queryset()
        if self._feed_adds_scopes:
            return rows
        return rows.filter(View(self.audience, rows.model, database_of(rows)).rows())

    def get_object(self) -> Any:
        given = self.kwargs[self.lookup_url_kwarg or self.lookup_field]
        try:
            row = self.feed.find(parse_id(self.model, str(given)))
        except ValueError:
            row = None
        if row is None:
            raise self.not_found(given)
        self.check_object_permissions(self.request, row)
        return row

    def get_serializer(self, *args: Any, **kwargs: Any) -> Any:
        serializer = super().get_serializer(*args, **kwargs)
        if not kwargs.get("many") and (blueprint := blueprint_of(type(serializer), self.model)):
            blueprint.furnish(serializer)
        return serializer

    def get_resource_type(self) -> str:
        return self.resource_type or str(self.model._meta.object_name)

    # The rest is for this package's own handlers and adapters.

    @cached_property
    def model(self) -> type[models.Model]:
        return (self._narrowed() if self.queryset is None else self.queryset).model

    @property
    def is_shareable(self) -> bool:
        return is_shareable(self.model)

    def envelope_schema(self, data: Schema, meta: Schema, others: dict[str, Schema]) -> Schema:
        return record({"data": data, "meta": meta}, **others)

    @property
    def blueprint(self) -> Blueprint | None:
        own = type(self).get_serializer is Resource.get_serializer
        return blueprint_of(self.get_serializer_class(), self.model) if own else None

    @cached_property
    def audience(self) -> Audience:
        scoped, shareable = scope_field(self.model) is not None, is_shareable(self.model)
        scopes = self.get_scopes() if scoped else [] if shareable else ALL_SCOPES
        listed = scopes if scopes is ALL_SCOPES or isinstance(scopes, str | models.Model) else list(scopes)
        if shareable:
            return Audience(listed, self.get_reader(), tuple(self.get_principals()))
        return Audience(listed, None if type(self).get_scopes is Resource.get_scopes else self.get_reader())

    @cached_property
    def feed(self) -> Feed[Any]:
        rows: Any = self.queryset if self._has_fixed_rows else self._narrowed()
        rows = rows.order_by() if rows.ordered else rows
        rows = rows if rows.query.standard_ordering else rows.reverse()
        for backend in self.filter_backends:
            if not issubclass(backend, QUERY_BACKENDS):
                rows = backend().filter_queryset(self.request, rows, self)
        feed = Feed(rows, self.audience)
        if feed.narrowed and feed.view.field is None and not feed.view.shareable and not self.reveal_excluded_ids:
            raise django_exceptions.ImproperlyConfigured(
                f"{type(self).__name__} narrows a model with no sync_scope. Give the model a scope, or set "
                "reveal_excluded_ids = True to let pollers learn the ids of the rows that are left out."
            )
        return feed

    @cached_property
    def pages(self) -> FieldSpacePagination:
        if not isinstance(self.paginator, FieldSpacePagination):
            raise django_exceptions.ImproperlyConfigured(
                f"{type(self).__name__}.pagination_class must be FieldSpacePagination or a subclass."
            )
        return self.paginator

    @cached_property
    def _has_fixed_rows(self) -> bool:
        """Whether none of the project's code has a say in which rows the viewset has, or in their order."""
        stock = tuple(self.filter_backends) == Resource.filter_backends and not overrides(type(self), "get_queryset")
        filterset = getattr(self, "filterset_class", None) or getattr(self, "filterset_fields", None)
        return stock and not filterset and isinstance(self.queryset, models.QuerySet)

    def _narrowed(self) -> models.QuerySet[Any]:
        """``get_queryset()`` less the scopes, which shows whether it leaves anything else out."""
        self._feed_adds_scopes = True
        try:
            return self.get_queryset()
        finally:
            self._feed_adds_scopes = False

    @cached_property
    def _query_backends(self) -> list[Any]:
        """The grammar comes first, even if ``filter_backends`` omits it: an ignored filter would widen a DELETE."""
        backends = [backend() for backend in self.filter_backends if issubclass(backend, QUERY_BACKENDS)]
        grammar = next((item for item in backends if isinstance(item, FieldSpaceFilter)), None) or FieldSpaceFilter()
        ordering = [] if any(isinstance(item, FieldSpaceOrdering) for item in backends) else [FieldSpaceOrdering()]
        return [grammar, *(item for item in backends if item is not grammar), *ordering]

    @cached_property
    def filters(self) -> Filters:
        return self._query_backends[0].parse(self.request, self.feed.source, self)  # type: ignore[no-any-return]

    def matching(self, head: Head | None = None, after: int = 0) -> models.QuerySet[Any]:
        """The caller's rows that match the request's filters other than ``_since``, in order.

        Those at or before the position ``after`` may be left out. Other requests may hold the same
        queryset, so derive another from it before reading.
        """
        feed, whole = self.feed, not parameters_of(self.request).names - PAGING - PROJECTION - {"_since"}
        if not (whole and self._has_fixed_rows) or head is None or head.shared or feed.narrowed:
            return self._matching(head, after)
        key = (self.queryset, feed.using, feed.view.values, repr(getattr(self, "ordering", None)))
        if (rows := _whole_lists.get(key)) is None:
            _whole_lists.put(key, rows := self._matching(head, after))
        return rows

    def _matching(self, head: Head | None, after: int) -> models.QuerySet[Any]:
        grammar, *others = self._query_backends
        applied = self.filters if self.filters.since is None else replace(self.filters, since=None)
        rows: models.QuerySet[Any] = grammar.apply(self.request, self.feed.rows(after, head), self, applied)
        for backend in others:
            rows = backend.filter_queryset(self.request, rows, self)
        return rows

    def not_found(self, given: Any) -> Missing:
        record_id = shorten(str(given))
        return Missing(f"There is no {self.model._meta.verbose_name} with id {record_id!r}.", record_id)

    @contextmanager
    def acting_as(self, method: str, action: str) -> Iterator[None]:
        """Make permissions and serializers see another request than the one that came."""
        actual = self.request, self.action
        self.request, self.action = clone_request(self.request, method), action
        try:
            yield
        finally:
            self.request, self.action = actual

    def readable(self, row: Any) -> dict[str, Any] | None:
        """The record as a GET would give it to this caller, or None if a GET would be refused."""
        with self.acting_as("GET", "retrieve"):
            try:
                self.check_permissions(self.request)
                self.check_object_permissions(self.request, row)
            except DENIED:
                return None
            return Presenter(self, row=row).record(row)

    def headers_only(self, headers: dict[str, str]) -> HttpResponse:
        """The response to HEAD. DRF would drop the content type along with the body."""
        return HttpResponse(content_type=media.CONTENT_TYPE, headers=headers)
