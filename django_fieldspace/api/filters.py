"""DRF filter backends for the filter, search and sort grammars. They work in any generic view."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from django.core.exceptions import ImproperlyConfigured
from django.db import connections, models, transaction
from django_filters.rest_framework import DjangoFilterBackend
from rest_framework.filters import BaseFilterBackend
from rest_framework.request import Request
from rest_framework.settings import api_settings

from django_fieldspace.api import traits
from django_fieldspace.api.filter_paths import path_outputs
from django_fieldspace.api.http.errors import Refusal, describe
from django_fieldspace.api.http.messages import parameters_of
from django_fieldspace.api.serializers.outputs import catalog_of, is_uniform, outputs_of
from django_fieldspace.api.serializers.public_ids import filter_by_public_ids, use_public_ids
from django_fieldspace.api.traits import traits_of
from django_fieldspace.api.views import EnvelopeView
from django_fieldspace.backends import deadlines
from django_fieldspace.backends.deadlines import OutOfTime
from django_fieldspace.conf import get_settings
from django_fieldspace.declarations import is_synced
from django_fieldspace.query.attributes import Catalog, Target
from django_fieldspace.query.filters import Filters, SearchField, filtered, parse_filters
from django_fieldspace.query.parameters import (
    IGNORED,
    PAGING,
    PROJECTION,
    RESERVED,
    SORTING,
    Parameters,
    QueryError,
)
from django_fieldspace.query.sorting import parse_sort

RowsT = TypeVar("RowsT", bound=models.QuerySet[Any])

_guarding: ContextVar[bool] = ContextVar("guarding", default=False)


@contextmanager
def guards_only() -> Iterator[None]:
    """Make these backends skip the client's filters and sorting, which are applied later."""
    token = _guarding.set(True)
    try:
        yield
    finally:
        _guarding.reset(token)


@contextmanager
def refusing_bad_queries() -> Iterator[None]:
    """Raise what DRF's own exception handler turns into a 400, for views that are not ours."""
    try:
        yield
    except (QueryError, OutOfTime) as error:
        problem = describe(error)
        raise Refusal(400, problem.message, **problem.details) from error


def catalog_for(view: Any, queryset: models.QuerySet[Any], option: str | None = None) -> Catalog:
    """Return the attributes that the view's serializer shows, narrowed by one of its options."""
    serializer = _list_serializer(view)
    is_ours = isinstance(view, EnvelopeView)
    if is_ours:
        use_public_ids(serializer)
    outputs = list(outputs_of(serializer, queryset.model))
    allowed = option and getattr(view, option, None)
    if option == "filter_fields":
        outputs[:0] = path_outputs(queryset.model, allowed or ())
    catalog = catalog_of(outputs, queryset, are_records=is_ours)
    return catalog if allowed in (None, "__all__") else catalog.narrowed(allowed)


def _list_serializer(view: Any) -> Any:
    """Return the serializer for a row of a list, which can show less than that for one record."""
    if not traits_of(view).get_serializer and is_uniform(view.get_serializer_class()):
        return view.get_serializer()
    many = view.get_serializer(many=True)
    return getattr(many, "child", many)


def search_fields_of(names: Sequence[str], catalog: Catalog) -> list[SearchField]:
    """Resolve ``search_fields``: each is a record's field or the ORM path behind one, as in DRF."""
    by_lookup = {item.lookup: Target(item) for item in catalog.attributes.values()}
    found = []
    for name in names:
        anchor = name[0] if name.startswith(("^", "=")) else ""
        bare = name.removeprefix(anchor)
        target = catalog.find(bare) or by_lookup.get(bare) or catalog.find(bare.replace("__", "."))
        if target is None:
            raise ImproperlyConfigured(
                f"search_fields names {name!r}, which the serializer does not output."
            )
        found.append(SearchField(target, anchor))
    return found


@traits.register
class FieldSpaceFilter(DjangoFilterBackend):  # type: ignore[misc]
    """Filters by each field that the serializer outputs, and searches ``search_fields`` with ``q``.

    The view's ``filter_fields`` narrows the fields. Its ``filterset_class`` or ``filterset_fields``
    adds parameters, and ``extra_query_params`` names those that the view reads itself. Any other is
    a 400.
    """

    def filter_queryset(self, request: Request, queryset: RowsT, view: Any) -> RowsT:
        if getattr(view, "detail", False) or _guarding.get():
            return self.apply_filterset(request, queryset, view)
        with refusing_bad_queries():
            filters = self.parse(request, queryset, view)
            return self.apply(self.apply_filterset(request, queryset, view), view, filters)

    def parse(self, request: Request, queryset: models.QuerySet[Any], view: Any) -> Filters:
        parameters = parameters_of(request)
        if parameters.names <= RESERVED | IGNORED:
            return parse_filters(parameters, catalog_of((), queryset))
        catalog = catalog_for(view, queryset, "filter_fields")
        return parse_filters(parameters, catalog, self.foreign_parameters(request, queryset, view))

    def foreign_parameters(
        self, request: Request, queryset: models.QuerySet[Any], view: Any
    ) -> set[str]:
        """Return the parameters that the view's FilterSet, or its other code, reads."""
        return {*self._filterset_parameters(request, queryset, view), *_other_parameters(view)}

    def apply_filterset(self, request: Request, queryset: RowsT, view: Any) -> RowsT:
        return super().filter_queryset(request, queryset, view)  # type: ignore[no-any-return]

    def apply(self, queryset: RowsT, view: Any, filters: Filters) -> RowsT:
        search = _search_fields(view, queryset) if filters.terms else []
        return filtered(queryset, filters, search)  # type: ignore[return-value]

    def get_filterset(self, request: Request, queryset: models.QuerySet[Any], view: Any) -> Any:
        filterset = super().get_filterset(request, queryset, view)
        if filterset is not None and isinstance(view, EnvelopeView):
            filter_by_public_ids(filterset)
        return filterset

    def get_filterset_kwargs(
        self, request: Request, queryset: models.QuerySet[Any], view: Any
    ) -> dict[str, Any]:
        data = request.query_params.copy()
        for name in RESERVED & set(data):
            del data[name]
        return {**super().get_filterset_kwargs(request, queryset, view), "data": data}

    def _filterset_parameters(
        self, request: Request, queryset: models.QuerySet[Any], view: Any
    ) -> Iterator[str]:
        filterset = self.get_filterset(request, queryset, view)
        if filterset is None:
            return
        for name, field in filterset.form.fields.items():
            suffixes = getattr(field.widget, "suffixes", None)
            if suffixes:
                yield from (field.widget.suffixed(name, suffix) for suffix in suffixes)
            else:
                yield name


def _search_fields(view: Any, queryset: models.QuerySet[Any]) -> list[SearchField]:
    names = getattr(view, "search_fields", None)
    if not names:
        raise QueryError("q", "this collection cannot be searched. Filter it with like_<field>.")
    return search_fields_of(names, catalog_for(view, queryset))


def _other_parameters(view: Any) -> Iterator[str]:
    """Yield the parameters that the view, its other backends, its paginator and DRF itself read."""
    yield from getattr(view, "extra_query_params", ())
    versioning = getattr(view.request, "versioning_scheme", None)
    drfs = [api_settings.URL_FORMAT_OVERRIDE, getattr(versioning, "version_param", None)]
    yield from filter(None, drfs)
    backends = [backend() for backend in getattr(view, "filter_backends", ())]
    for other in [*backends, getattr(view, "paginator", None)]:
        describes = getattr(other, "get_schema_operation_parameters", None)
        if describes and not isinstance(other, DjangoFilterBackend):
            yield from (parameter["name"] for parameter in describes(view))


@traits.register
class FieldSpaceOrdering(BaseFilterBackend):
    """Sorts by ``sort``, ``order`` and ``_sort``, among the view's ``ordering_fields``.

    With none of them it keeps the queryset's own order, or uses the view's ``ordering``, or puts
    the newest first if the model is synced.
    """

    def filter_queryset(self, request: Request, queryset: RowsT, view: Any) -> RowsT:
        if getattr(view, "detail", False) or _guarding.get():
            return queryset
        default = _default_ordering(view, queryset)
        with refusing_bad_queries():
            asked = _asked_ordering(request, queryset, view, default)
        if asked:
            return queryset.order_by(*asked)
        if default and not queryset.query.order_by:
            return queryset.order_by(*default)
        return queryset


def _default_ordering(view: Any, queryset: models.QuerySet[Any]) -> list[str]:
    ordering = getattr(view, "ordering", None)
    if not ordering:
        return ["-last_modified"] if is_synced(queryset.model) else []
    return [ordering] if isinstance(ordering, str) else list(ordering)


def _asked_ordering(
    request: Request, queryset: models.QuerySet[Any], view: Any, default: Sequence[str]
) -> list[models.OrderBy]:
    parameters = parameters_of(request)
    if not parameters.names & SORTING:
        return []
    catalog = catalog_for(view, queryset, "ordering_fields")
    public = {attribute.lookup: name for name, attribute in catalog.attributes.items()}
    public.setdefault("pk", "id")
    names = [public.get(name.removeprefix("-"), name) for name in default] or ["id"]
    true_first = getattr(view, "sorts_true_first", True)
    ordering = parse_sort(parameters, catalog, names, true_first=true_first)
    has_stamp = any(item.expression == models.F("last_modified") for item in ordering)
    if ordering and not has_stamp and getattr(view, "sorts_ties_newest_first", False):
        ordering.append(models.F("last_modified").desc())
    return ordering


# The time limit on a client's filters

#: With these alone, the query is the viewset's own.
NOT_FILTERS = PAGING | PROJECTION | IGNORED | {"_since", "ticket"}


@contextmanager
def limiting_filters(parameters: Parameters, using: str) -> Iterator[None]:
    """Hold the block's queries to ``MAX_QUERY_SECONDS``, if the client has sent filters."""
    with ExitStack() as stack:
        if not parameters.names <= NOT_FILTERS:
            if connections[using].in_atomic_block:  # An interruption must not spoil it.
                stack.enter_context(transaction.atomic(using))
            seconds = get_settings().MAX_QUERY_SECONDS
            message = (
                f"This query took longer than the limit of {seconds} seconds (MAX_QUERY_SECONDS). "
                "Use fewer or narrower filters."
            )
            stack.enter_context(deadlines.within(seconds, [using], message))
        yield
