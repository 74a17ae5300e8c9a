"""Checks on the viewsets that the project's URLs lead to."""

from collections.abc import Iterable, Iterator
from typing import Any

from django.conf import settings
from django.core.checks import CheckMessage, Error, Warning
from django.core.exceptions import ImproperlyConfigured
from django.db import models
from django.urls import URLResolver, get_resolver

from django_fieldspace.api.catalog import Source, catalog_of, output_fields, sources
from django_fieldspace.api.filters import search_fields_of
from django_fieldspace.api.pagination import FieldSpacePagination
from django_fieldspace.api.resource import QUERY_BACKENDS, Resource
from django_fieldspace.models.managers import narrows
from django_fieldspace.tracking.layout import is_owner, is_shareable, is_synced, scope_field

Model = type[models.Model]


def check_viewsets(**kwargs: Any) -> list[CheckMessage]:
    patterns = get_resolver().url_patterns if getattr(settings, "ROOT_URLCONF", None) else []
    # A viewset's stream and Kinto routes have subclasses of the same name.
    by_name = {(viewset.__module__, viewset.__qualname__): viewset for viewset in reversed([*_viewsets(patterns)])}
    return [message for viewset in by_name.values() for message in check_viewset(viewset)]


def _viewsets(patterns: Iterable[Any]) -> Iterator[type[Resource]]:
    for pattern in patterns:
        if isinstance(pattern, URLResolver):
            yield from _viewsets(pattern.url_patterns)
        elif isinstance(view := getattr(pattern.callback, "cls", None), type) and issubclass(view, Resource):
            yield view


def check_viewset(viewset: type[Resource]) -> Iterator[CheckMessage]:
    name = f"{viewset.__module__}.{viewset.__qualname__}"
    for number, message, hint in _problems(viewset):
        level = Warning if number.startswith("W") else Error
        yield level(message, hint, name, f"fieldspace.{number}")


def _problems(viewset: type[Resource]) -> Iterator[tuple[str, str, str]]:
    meta = getattr(viewset.serializer_class, "Meta", None)
    model = getattr(meta if viewset.queryset is None else viewset.queryset, "model", None)
    if model is None or not is_synced(model):
        yield (
            "E301",
            "The viewset has no synced model.",
            "Set queryset, on a model with SyncModel or LastModifiedMixin.",
        )
        return
    rows = model._default_manager.all() if viewset.queryset is None else viewset.queryset.all()
    yield from _access(viewset, rows)
    for action in getattr(viewset, "get_extra_actions", list)():
        if hasattr(Resource, action.__name__):
            hint = f"Rename the method, and keep its URL with @action(url_path={action.__name__!r})."
            yield "E310", f"The action {action.__name__!r} hides an attribute that the viewset needs.", hint
    if viewset.lookup_field not in ("pk", model._meta.pk.name):
        yield "E308", "lookup_field is not the primary key.", "Remove it: a record's id is its primary key."
    if not issubclass(getattr(viewset, "pagination_class", None) or object, FieldSpacePagination):
        yield "E309", "pagination_class cannot page a feed.", "Remove it, or subclass FieldSpacePagination."
    try:
        serializer: Any = viewset.serializer_class()  # type: ignore[misc]
        serializer.fields  # noqa: B018
    except Exception:  # It is chosen or built for each request, so it cannot be examined here.
        return
    yield from _output(viewset, serializer, model)
    if viewset.get_queryset is Resource.get_queryset:  # Otherwise it may add annotations.
        yield from _query_fields(viewset, serializer, rows)


def _access(viewset: type[Resource], rows: models.QuerySet[Any]) -> Iterator[tuple[str, str, str]]:
    scope, has_scopes = scope_field(rows.model), viewset.get_scopes is not Resource.get_scopes
    if scope and not has_scopes and not is_owner(scope):
        yield (
            "E303",
            f"The scope {scope.name!r} is not a user.",
            "Define get_scopes(), to return the caller's.",
        )
    if not scope and has_scopes:
        yield "E304", "get_scopes() has no effect: the model has no scope.", "Set sync_scope on the model."
    custom = viewset.get_queryset is not Resource.get_queryset
    guarded = not all(issubclass(backend, QUERY_BACKENDS) for backend in viewset.filter_backends)
    if (
        not scope
        and not is_shareable(rows.model)
        and not viewset.reveal_excluded_ids
        and (custom or guarded or narrows(rows))
    ):
        yield (
            "E302",
            "The viewset can leave out rows of a model with no scope, and pollers would get their ids as tombstones.",
            "Set sync_scope on the model. If the ids are no secret, set reveal_excluded_ids = True.",
        )


def _output(viewset: type[Resource], serializer: Any, model: Model) -> Iterator[tuple[str, str, str]]:
    allowed = {
        "id": ("pk", model._meta.pk.name, model._meta.pk.attname),
        "last_modified": ("last_modified",),
        "deleted": (),
    }
    for name, field in output_fields(serializer, model).items():
        if name in allowed and field.source not in allowed[name]:
            yield (
                "E306",
                f"The serializer's field {name!r} has a reserved name.",
                "Rename it, and set its source.",
            )
    stale = {source.name.partition(".")[0] for source in sources(serializer, model) if _goes_stale(source)}
    for name in sorted(stale - set(viewset.untracked_fields)):
        yield (
            "W305",
            f"The serializer's field {name!r} reads related rows, whose changes do not restamp the record.",
            "Show ids, and sync the related model on its own. Or call touch() when those rows change, "
            f"and add {name!r} to the viewset's untracked_fields.",
        )


def _goes_stale(source: Source) -> bool:
    """The ids in a many-to-many field of the model's own are the one related thing that triggers follow."""
    child = getattr(source.field, "child_relation", None)
    own_links = len(source.steps) == 1 and isinstance(source.steps[0], models.ManyToManyField)
    return bool(source.relations) and not (own_links and child is not None and child.use_pk_only_optimization())


def _query_fields(
    viewset: type[Resource], serializer: Any, rows: models.QuerySet[Any]
) -> Iterator[tuple[str, str, str]]:
    catalog = catalog_of(serializer, rows)
    hint = f"Choose from what the serializer outputs as stored: {', '.join(catalog.attributes)}."
    try:
        search_fields_of(viewset.search_fields or (), catalog)
    except ImproperlyConfigured as error:
        yield "E307", str(error), hint
    for attribute in ("filter_fields", "ordering_fields"):
        names = getattr(viewset, attribute)
        for name in () if names in (None, "__all__") else names:
            if not any(f"{known}.".startswith(f"{name}.") for known in catalog.attributes):
                yield "E307", f"{attribute} names {name!r}, which the serializer does not output.", hint
