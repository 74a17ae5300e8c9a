"""Runs a project's code on its viewset, so that reads and writes need not hold the view."""

from __future__ import annotations

import functools
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any
from urllib.parse import urlencode

from django.core.exceptions import ImproperlyConfigured
from django.db import models, router
from django.http import HttpResponseBase
from django.utils.functional import cached_property
from rest_framework.request import Request

from django_fieldspace import compat
from django_fieldspace.api import options, subrequests
from django_fieldspace.api.filters import (
    NOT_FILTERS,
    FieldSpaceFilter,
    FieldSpaceOrdering,
    guards_only,
)
from django_fieldspace.api.http.messages import parameters_of
from django_fieldspace.api.options import COLLECTION, ResourceOptions, serves
from django_fieldspace.api.pagination import FieldSpacePagination, replacing_page
from django_fieldspace.api.serializers.public_ids import use_public_ids
from django_fieldspace.api.subrequests import (
    Address,
    Context,
    Purpose,
    StopAfter,
    SubRequest,
    context_of,
    memo_of,
)
from django_fieldspace.api.traits import traits_of
from django_fieldspace.declarations import has_grants, is_owner, scope_field, scope_sources
from django_fieldspace.feed import ALL_SCOPES, Audience
from django_fieldspace.feed.audience import CallersAudience, Scopes
from django_fieldspace.feed.declared_scopes import DeclaredScopes, needs_groups, read_scopes
from django_fieldspace.query.filters import Filters
from django_fieldspace.query.parameters import RESERVED

FILTERSET_OPTIONS = ("filterset_class", "filterset_fields")


class Hooks:
    def __init__(self, view: ResourceOptions) -> None:
        self._view = view
        self.traits = traits_of(view)
        #: True while the project's code runs for the feed, which adds scopes and filters itself.
        self.is_asking_for_feed = False
        #: None unless our own ``get_scopes()`` has given them.
        self.declared_scopes: DeclaredScopes | None = None

    # What the viewset declares

    @property
    def viewset(self) -> type[ResourceOptions]:
        return type(self._view)

    @property
    def request(self) -> Request:
        return self._view.request

    @property
    def record_id(self) -> str:
        """The id in the URL."""
        return str(self._view.kwargs[_lookup_kwarg(self._view)])

    def option(self, name: str) -> Any:
        """Return an attribute of the view, which ``as_view()`` or a hook may have set."""
        return getattr(self._view, name)

    def offers(self, action: str) -> bool:
        """Whether the viewset has a standard action, and allows its method."""
        method = subrequests.METHODS[action].lower()
        return hasattr(self._view, action) and method in self._view.http_method_names

    def get_model(self) -> type[models.Model]:
        declared = self._view.queryset
        return (self.get_queryset() if declared is None else declared).model

    def get_paginator(self) -> FieldSpacePagination:
        paginator = self._view.paginator
        if not isinstance(paginator, FieldSpacePagination):
            option = f"{self.viewset.__name__}.pagination_class"
            raise ImproperlyConfigured(f"{option} must be FieldSpacePagination or a subclass.")
        return paginator

    # Which rows the caller has

    def get_audience(self, model: type[models.Model]) -> Audience:
        scopes = self._get_scopes(model)
        principals: tuple[str, ...] = ()
        if has_grants(model):
            principals = tuple(self.get_principals())
        elif not self.traits.get_scopes and self.declared_scopes is None:
            return Audience(scopes)  # An owner's one scope never changes.
        caller = getattr(self.request.user, "pk", None)
        # Anonymous callers share a reader, and must not be told what another of them saw.
        has_history = caller is not None and not self._view.resync_on_access_change
        return CallersAudience(
            scopes, self._view.get_reader(), principals, str(caller), has_history
        )

    def get_principals(self) -> list[str]:
        return list(self._view.get_principals())

    def read_declared_scopes(self, model: type[models.Model]) -> DeclaredScopes:
        """Return ``declared_scopes_of()`` the viewset's own model, which is read once."""
        if self.declared_scopes is None:
            self.declared_scopes = self.declared_scopes_of(model)
        return self.declared_scopes

    def declared_scopes_of(self, model: type[models.Model]) -> DeclaredScopes:
        """Return the caller's scopes of a model whose scopes are rows of a model with rules."""
        declared = self._view.queryset
        using = (
            router.db_for_write(model) if declared is None else compat.database_of(declared.all())
        )
        user = self.request.user
        if self.traits.get_principals or needs_groups(model, using):
            principals = self.get_principals()
        else:
            principals = options.default_principals(user, with_groups=False)
        read = functools.partial(read_scopes, model, using, user, principals)
        memo = memo_of(self.request)
        return memo.result((scope_sources(model), using, *principals), read) if memo else read()

    def get_sync_context(self) -> Any:
        return self._view.get_sync_context()

    def get_writable_scopes(self) -> Scopes | None:
        """Return the scopes that the caller may write, or None if that is all of theirs."""
        if not self.traits.get_writable_scopes and self.declared_scopes is None:
            return None
        return _listed(self._view.get_writable_scopes())

    def get_queryset(self) -> models.QuerySet[Any]:
        """Return the view's queryset, unordered and without the scope filter.

        Any filter that it still has shows that the viewset leaves out other rows.
        """
        self.is_asking_for_feed = True
        try:
            rows = self._view.get_queryset()
        finally:
            self.is_asking_for_feed = False
        if rows.ordered:
            rows = rows.order_by()
        return rows if rows.query.standard_ordering else rows.reverse()

    def apply_guards(self, rows: models.QuerySet[Any]) -> models.QuerySet[Any]:
        """Apply all else that can hide rows: backends, a FilterSet, and the view's own methods."""
        view = self._view
        self.is_asking_for_feed = True
        try:
            with guards_only():
                for backend in self._guarding_backends:
                    rows = backend.filter_queryset(self.request, rows, view)
                if self.traits.filter_queryset:
                    rows = view.filter_queryset(rows)
        finally:
            self.is_asking_for_feed = False
        if self.traits.paginate_queryset and view.action == "list":
            return self._as_given_to_paginator(rows)
        return rows

    def can_choose_rows(self) -> bool:
        """Whether the same URL can select other rows in another request, apart from by scope."""
        view = self._view
        declared = self.viewset.queryset
        if not isinstance(declared, models.QuerySet) or view.queryset is not declared:
            return True
        if self.traits.get_queryset or self.traits.filter_queryset or self._guarding_backends:
            return True
        # A FilterSet can read the time, or the caller.
        has_filterset = any(getattr(view, name, None) for name in FILTERSET_OPTIONS)
        return has_filterset and not parameters_of(self.request).names <= NOT_FILTERS

    def get_paginated_data(self, rows: models.QuerySet[Any], records: list[Any]) -> Any:
        """Return the body that the project's ``get_paginated_response()`` would send."""
        paginator = self.get_paginator()
        if not paginator.has_begun:  # A stream does not page.
            paginator.begin(self.request, rows, for_sync=True)
        return getattr(self._view.get_paginated_response(records), "data", None)

    def filter_page(self, rows: models.QuerySet[Any], page: list[Any]) -> list[Any]:
        """Return the rows of a page that the project's ``paginate_queryset()`` leaves in."""
        with replacing_page(lambda queryset: list(page)):
            kept = self._view.paginate_queryset(rows)
        if kept is None:
            return page
        keys = {row.pk for row in kept}
        return [row for row in page if row.pk in keys]

    def parse_filters(self, rows: models.QuerySet[Any]) -> Filters:
        return self._grammar.parse(self.request, rows, self._view)

    def apply_filters(self, rows: models.QuerySet[Any], filters: Filters) -> models.QuerySet[Any]:
        """Filter and sort as the client asks. ``_since`` is left to the feed."""
        view = self._view
        if self._grammar not in self._guarding_backends:
            rows = self._grammar.apply_filterset(self.request, rows, view)
        rows = self._grammar.apply(rows, view, replace(filters, since=None))
        for backend in self._backends:
            is_done = backend is self._grammar or backend in self._guarding_backends
            if not is_done or isinstance(backend, FieldSpaceOrdering):
                rows = backend.filter_queryset(self.request, rows, view)
        return rows

    def get_object(self) -> Any:
        return self._view.get_object()

    # What the caller may do

    def check_permissions(self) -> None:
        self._view.check_permissions(self.request)

    def check_object_permissions(self, row: models.Model) -> None:
        self._view.check_object_permissions(self.request, row)

    def can_share_with(self, principal: str) -> bool:
        return self._view.can_share_with(principal)

    # Other actions

    def ask(
        self,
        action: str,
        key: Any = None,
        stop_after: StopAfter | None = None,
        purpose: Purpose | None = None,
        body: Any = None,
    ) -> SubRequest:
        """Prepare an action on a new instance of the viewset, which knows nothing of this one."""
        context = Context.internal(self.request, stop_after, is_same_viewset=True, purpose=purpose)
        view = self.viewset(**self._view.initkwargs)
        return self._subrequest(view, action, key, context, body)

    def ask_peer(self, viewset: Any, action: str, key: Any = None) -> SubRequest:
        """Prepare to ask whether another viewset of the router lets the caller do an action."""
        view = viewset(router_registry=self._view.router_registry)
        context = Context.internal(self.request, StopAfter.GUARDS)
        address = Address(subrequests.METHODS[action], self.request.path, self._query_for_guards())
        return SubRequest.to_action(view, action, self._kwargs_for(view, key), context, address)

    def continue_as(
        self, action: str, key: Any, purpose: Purpose, found: Any = None, body: Any = None
    ) -> HttpResponseBase:
        """Run an action on this very instance, as the rest of the request that came."""
        stop_after = context_of(self.request).stop_after
        context = Context.internal(
            self.request, stop_after, is_same_viewset=True, purpose=purpose, found=found
        )
        subrequest = self._subrequest(self._view, action, key, context, body)
        state = vars(self._view)
        before = dict(state)
        # The outer request finalizes the response.
        state["finalize_response"] = lambda request, response, *args, **kwargs: response
        del state[COLLECTION]
        try:
            response = subrequest.run()
        finally:
            del state["finalize_response"]
            if action == "destroy":  # What it has kept of one record is not for the next.
                state.clear()
            state.update(before)
        if response is None:
            raise subrequests.Stop
        return response

    def peers_serving(self, model: type[models.Model]) -> Iterator[Any]:
        """Yield the router's viewsets for a model, if this URL has the kwargs that they need."""
        for prefix, viewset, _ in self._view.router_registry:
            needed = re.compile(prefix).groupindex.keys()
            if serves(viewset, model) and needed <= self._view.kwargs.keys():
                yield viewset

    # Records

    def get_serializer(self, *args: Any, **kwargs: Any) -> Any:
        return use_public_ids(self._view.get_serializer(*args, **kwargs))

    def get_serializer_class(self) -> type | None:
        """Return the serializer class, or None if the viewset shapes a page in other ways too."""
        if self.traits.get_serializer:
            return None
        if self.traits.paginate_queryset or self.traits.get_paginated_response:
            return None
        if self.traits.get_serializer_context:
            self._view.get_serializer_context()  # It may refuse, and a plan would never ask it.
        return self._view.get_serializer_class()

    def perform_create(self, serializer: Any) -> None:
        self._view.perform_create(serializer)  # type: ignore[attr-defined]

    def perform_update(self, serializer: Any) -> None:
        self._view.perform_update(serializer)  # type: ignore[attr-defined]

    def perform_destroy(self, row: models.Model) -> None:
        self._view.perform_destroy(row)  # type: ignore[attr-defined]

    def _get_scopes(self, model: type[models.Model]) -> Scopes:
        field = scope_field(model)
        if field is None:
            return [] if has_grants(model) else ALL_SCOPES
        if scope_sources(model):
            return _listed(self._view.get_scopes())
        if not is_owner(field) and not self.traits.get_scopes:
            raise ImproperlyConfigured(f"{self.viewset.__name__} needs get_scopes() for {field}.")
        memo = memo_of(self.request)
        if memo is None or context_of(self.request).is_internal or self.request.method != "POST":
            return _listed(self._view.get_scopes())
        state = (self._view, self.request, compat.django_request(self.request))
        sizes = [len(vars(item)) for item in state]

        def is_reusable() -> bool:
            """Whether the scopes cannot have come from the body, and left nothing for a hook."""
            is_unchanged = sizes == [len(vars(item)) for item in state]
            return is_unchanged and not compat.has_read_body(self.request)

        key = ("scopes", self.request.path, getattr(self.request.user, "pk", None))
        return memo.result(key, lambda: _listed(self._view.get_scopes()), is_reusable)

    def _as_given_to_paginator(self, rows: models.QuerySet[Any]) -> models.QuerySet[Any]:
        given = [rows]

        def note(queryset: models.QuerySet[Any]) -> list[Any]:
            given.append(queryset)
            return []

        with replacing_page(note):
            self._view.paginate_queryset(rows)
        return given[-1]

    def _subrequest(
        self, view: Any, action: str, key: Any, context: Context, body: Any
    ) -> SubRequest:
        path = self.request.path.rstrip("/")
        if self._view.kwargs.get(_lookup_kwarg(self._view)) is not None:
            path = path.rpartition("/")[0]
        if key is not None:
            path = f"{path}/{key}"
        is_same_list = action == "list" and self._view.action == "destroy_collection"
        query = self.request.GET.urlencode() if is_same_list else self._query_for_guards()
        address = Address(subrequests.METHODS[action], path, query, body=body)
        return SubRequest.to_action(view, action, self._kwargs_for(view, key), context, address)

    def _kwargs_for(self, view: Any, key: Any) -> dict[str, Any]:
        """Return this URL's arguments, with ``key`` in place of its record's id."""
        kwargs = dict(self._view.kwargs)
        kwargs.pop(_lookup_kwarg(self._view), None)
        if key is not None:
            kwargs[_lookup_kwarg(view)] = str(key)
        return kwargs

    def _query_for_guards(self) -> str:
        """Return the query string without what shapes a page, for authenticators and guards."""
        return urlencode(parameters_of(self.request).without(RESERVED).pairs)

    @cached_property
    def _backends(self) -> list[Any]:
        """The view's filter backends, always with ours.

        Ours run even if ``filter_backends`` omits them, since ignoring a filter widens a DELETE.
        """
        found = [backend() for backend in options.backends_of(self._view)]
        for ours in (FieldSpaceFilter, FieldSpaceOrdering):
            if not any(isinstance(backend, ours) for backend in found):
                found.append(ours())
        return found

    @cached_property
    def _grammar(self) -> FieldSpaceFilter:
        return next(item for item in self._backends if isinstance(item, FieldSpaceFilter))

    @cached_property
    def _guarding_backends(self) -> list[Any]:
        """The backends that can hide rows. For one record that is all of them, as in DRF."""
        if self._view.action not in ("list", "create", "destroy_collection"):
            return self._backends
        return [item for item in self._backends if options.can_hide(type(item), self._view)]


def _listed(scopes: Scopes) -> Scopes:
    if scopes is ALL_SCOPES or isinstance(scopes, str | models.Model):
        return scopes  # One value in place of a list is for the feed to refuse.
    return list(scopes)


def _lookup_kwarg(view: Any) -> str:
    return str(view.lookup_url_kwarg or view.lookup_field)
