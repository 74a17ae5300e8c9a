"""DRF filter backends for the filter, search and sort grammars. They work in any generic view."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from django.core.exceptions import ImproperlyConfigured
from django.db import models
from django_filters.rest_framework import DjangoFilterBackend
from rest_framework.filters import BaseFilterBackend
from rest_framework.request import Request
from rest_framework.settings import api_settings

from django_fieldspace.api.catalog import catalog_of
from django_fieldspace.api.errors import Refusal, describe
from django_fieldspace.query.attributes import Catalog, Target
from django_fieldspace.query.conditions import SearchField, filtered
from django_fieldspace.query.filters import Filters, parse_filters
from django_fieldspace.query.parameters import IGNORED, RESERVED, SORTING, Parameters, QueryError
from django_fieldspace.query.sorting import parse_sort
from django_fieldspace.tracking.layout import is_synced

RowsT = TypeVar("RowsT", bound=models.QuerySet[Any])
_filtersets: dict[Any, Any] = {}
Everything = (None, "__all__")


@contextmanager
def refusing_bad_queries() -> Iterator[None]:
    """Raise what DRF's own exception handler turns into a 400, for views that are not ours."""
    try:
        yield
    except QueryError as error:
        problem = describe(error)
        raise Refusal(400, problem.message, **problem.details) from error


def parameters_of(request: Request) -> Parameters:
    """Read once for each request, unless its query is replaced."""
    query, (read_from, parameters) = request.query_params, vars(request).get("_fieldspace_parameters", (None, None))
    if query is not read_from or query._mutable:
        parameters = Parameters(tuple((name, value) for name, given in query.lists() for value in given))
        vars(request)["_fieldspace_parameters"] = query, parameters
    return parameters  # type: ignore[no-any-return]


@cache
def _bare_catalog(model: Any) -> Catalog:
    return catalog_of(None, model._base_manager.all())


def _whole_catalog(view: Any, queryset: models.QuerySet[Any]) -> Catalog:
    blueprint = None if queryset.query.annotations else getattr(view, "blueprint", None)
    return blueprint.catalog if blueprint else catalog_of(view.get_serializer(), queryset)


def catalog_for(view: Any, queryset: models.QuerySet[Any], attribute: str) -> Catalog:
    allowed = getattr(view, attribute, None)
    return _whole_catalog(view, queryset).narrowed(None if allowed in Everything else allowed)


def search_fields_of(names: Sequence[str], catalog: Catalog) -> list[SearchField]:
    """Each of ``search_fields`` is a record's field, or the ORM path behind one, as DRF would take it."""
    by_lookup = {attribute.lookup: Target(attribute) for attribute in catalog.attributes.values()}
    found = []
    for name in names:
        anchor = name[0] if name.startswith(("^", "=")) else ""
        bare = name.removeprefix(anchor)
        if not (target := catalog.find(bare) or by_lookup.get(bare) or catalog.find(bare.replace("__", "."))):
            raise ImproperlyConfigured(f"search_fields names {name!r}, which the serializer does not output.")
        found.append(SearchField(target, anchor))
    return found


class FieldSpaceFilter(DjangoFilterBackend):  # type: ignore[misc]
    """Filters by each field that the serializer outputs, and searches ``search_fields`` with ``q``.

    The view's ``filter_fields`` narrows the fields. Its ``filterset_class`` or ``filterset_fields`` adds
    parameters, and ``extra_query_params`` names those that the view reads itself. Any other is a 400.
    """

    def filter_queryset(self, request: Request, queryset: RowsT, view: Any) -> RowsT:
        if getattr(view, "detail", False):
            return queryset
        with refusing_bad_queries():
            return self.apply(request, queryset, view, self.parse(request, queryset, view))

    def parse(self, request: Request, queryset: models.QuerySet[Any], view: Any) -> Filters:
        parameters = parameters_of(request)
        if parameters.names - RESERVED - IGNORED:
            catalog = catalog_for(view, queryset, "filter_fields")
            return parse_filters(parameters, catalog, set(self._foreign(request, queryset, view)))
        return parse_filters(parameters, _bare_catalog(queryset.model))  # type: ignore[arg-type]

    def apply(self, request: Request, queryset: RowsT, view: Any, filters: Filters) -> RowsT:
        search: list[SearchField] = []
        if filters.terms:
            if not (names := getattr(view, "search_fields", None)):
                raise QueryError("q", "this collection cannot be searched. Filter it with like_<field>.")
            search = search_fields_of(names, _whole_catalog(view, queryset))
        queryset = super().filter_queryset(request, queryset, view)
        return filtered(queryset, filters, search)  # type: ignore[return-value]

    def get_filterset_class(self, view: Any, queryset: Any = None) -> Any:
        """django-filter builds a class from ``filterset_fields`` on each call."""
        key = (type(self), type(view), getattr(queryset, "model", None), repr(getattr(view, "filterset_fields", None)))
        if getattr(view, "filterset_class", None) or not getattr(view, "filterset_fields", None):
            return super().get_filterset_class(view, queryset)
        return _filtersets.get(key) or _filtersets.setdefault(key, super().get_filterset_class(view, queryset))

    def get_filterset_kwargs(self, request: Request, queryset: models.QuerySet[Any], view: Any) -> dict[str, Any]:
        data = request.query_params.copy()
        for name in RESERVED & set(data):
            del data[name]
        return {**super().get_filterset_kwargs(request, queryset, view), "data": data}

    def _foreign(self, request: Request, queryset: models.QuerySet[Any], view: Any) -> Iterator[str]:
        """The parameters that the view, its FilterSet, its other backends and DRF itself read."""
        yield from getattr(view, "extra_query_params", ())
        yield from filter(None, [api_settings.URL_FORMAT_OVERRIDE])
        yield from filter(None, [getattr(getattr(request, "versioning_scheme", None), "version_param", None)])
        if filterset := self.get_filterset(request, queryset, view):
            for name, field in filterset.form.fields.items():
                suffixes = getattr(field.widget, "suffixes", None)
                yield from ((field.widget.suffixed(name, suffix) for suffix in suffixes) if suffixes else [name])
        for other in [
            *(backend() for backend in getattr(view, "filter_backends", ())),
            getattr(view, "paginator", None),
        ]:
            if (
                other
                and hasattr(other, "get_schema_operation_parameters")
                and not isinstance(other, DjangoFilterBackend)
            ):
                yield from (parameter["name"] for parameter in other.get_schema_operation_parameters(view))


class FieldSpaceOrdering(BaseFilterBackend):
    """Sorts by ``sort``, ``order`` and ``_sort``. The view's ``ordering_fields`` narrows the fields.

    With none of them it keeps the queryset's own order, or uses the view's ``ordering``, or puts the
    newest first if the model is synced.
    """

    def filter_queryset(self, request: Request, queryset: RowsT, view: Any) -> RowsT:
        if getattr(view, "detail", False):
            return queryset
        default = getattr(view, "ordering", None) or (["-last_modified"] if is_synced(queryset.model) else [])
        default = [default] if isinstance(default, str) else default
        with refusing_bad_queries():
            if (parameters := parameters_of(request)).names & SORTING:
                catalog = catalog_for(view, queryset, "ordering_fields")
                public = {attribute.lookup: name for name, attribute in catalog.attributes.items()}
                names = [public.get(name.removeprefix("-"), name) for name in default] or ["id"]
                true_first = getattr(view, "sorts_true_first", True)
                if asked := parse_sort(parameters, catalog, names, true_first=true_first):
                    return queryset.order_by(*asked)
        return queryset.order_by(*default) if default and not queryset.query.order_by else queryset
