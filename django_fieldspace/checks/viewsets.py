"""Checks on the viewsets that the project's URLs lead to."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from django.conf import settings
from django.core.checks import CheckMessage, Error, Warning
from django.core.exceptions import ImproperlyConfigured
from django.db import models
from django.urls import URLResolver, get_resolver

from django_fieldspace.api import stock
from django_fieldspace.api.exposure import names_a_guard
from django_fieldspace.api.filters import search_fields_of
from django_fieldspace.api.options import ResourceOptions, declared_model
from django_fieldspace.api.pagination import FieldSpacePagination
from django_fieldspace.api.serializers.catalog import catalog_of
from django_fieldspace.api.serializers.outputs import output_fields, outputs_of
from django_fieldspace.api.serializers.public_ids import use_public_ids
from django_fieldspace.api.variants import original_of
from django_fieldspace.checks import guards
from django_fieldspace.checks.findings import Finding
from django_fieldspace.checks.keys import primary_keys_shown
from django_fieldspace.checks.stale_fields import stale_fields
from django_fieldspace.declarations import id_field, is_owner, is_shareable, is_synced
from django_fieldspace.models.managers import narrows
from django_fieldspace.scope_paths import origin_field

Model = type[models.Model]
ViewSet = type[ResourceOptions]


def check_viewsets(**kwargs: Any) -> list[CheckMessage]:
    if not getattr(settings, "ROOT_URLCONF", None):
        return []
    registries: dict[ViewSet, list[Any]] = {}
    for viewset, registry in _viewsets(get_resolver().url_patterns):
        registries.setdefault(viewset, []).extend(registry)
    return [
        message
        for viewset, registry in registries.items()
        for message in check_viewset(viewset, [peer for _, peer, _ in registry])
    ]


def _viewsets(patterns: Iterable[Any]) -> Iterator[tuple[ViewSet, Sequence[Any]]]:
    for pattern in patterns:
        if isinstance(pattern, URLResolver):
            yield from _viewsets(pattern.url_patterns)
            continue
        view = getattr(pattern.callback, "cls", None)
        if isinstance(view, type) and issubclass(view, ResourceOptions):
            yield original_of(view), pattern.callback.initkwargs.get("router_registry", ())


def check_viewset(viewset: ViewSet, peers: Sequence[type] = ()) -> Iterator[CheckMessage]:
    """``peers`` are the viewsets of its router."""
    name = f"{viewset.__module__}.{viewset.__qualname__}"
    for finding in _findings(viewset, peers):
        level = Warning if finding.number.startswith("W") else Error
        yield level(finding.message, finding.hint, name, f"fieldspace.{finding.number}")


def _findings(viewset: ViewSet, peers: Sequence[type]) -> Iterator[Finding]:
    rows = _declared_rows(viewset)
    if rows is None or not is_synced(rows.model):
        hint = "Set queryset, on a model with SyncModel or LastModifiedMixin."
        yield Finding("E301", "The viewset has no synced model.", hint)
        return
    yield from _access(viewset, rows)
    yield from _options(viewset, rows.model)
    yield from guards.revealed_ids(viewset, rows)
    yield from guards.unhonoured_hooks(viewset)
    try:
        serializer: Any = use_public_ids(viewset.serializer_class())  # type: ignore[misc]
        serializer.fields  # noqa: B018
    except Exception:  # It is chosen or built for each request, so it cannot be examined here.
        return
    yield from _reserved_names(serializer, rows.model)
    yield from _retired_fields(viewset, serializer)
    yield from stale_fields(serializer, rows.model, viewset.untracked_fields)
    yield from primary_keys_shown(serializer, rows.model)
    yield from guards.probed_fields(viewset, serializer, rows.model)
    yield from guards.unchecked_relations(viewset, serializer, rows.model, peers)
    if not stock.overrides(viewset, "get_queryset"):  # Otherwise it may add annotations.
        yield from _query_fields(viewset, serializer, rows)


def _declared_rows(viewset: ViewSet) -> models.QuerySet[Any] | None:
    if viewset.queryset is not None:
        return viewset.queryset.all()
    model = declared_model(viewset)
    return model._default_manager.all() if model else None


def _access(viewset: ViewSet, rows: models.QuerySet[Any]) -> Iterator[Finding]:
    scope = origin_field(rows.model)
    has_scopes = stock.overrides(viewset, "get_scopes")
    if scope and not has_scopes and not is_owner(scope):
        hint = "Define get_scopes(), to return the caller's."
        yield Finding("E303", f"The scope {scope.name!r} is not a user.", hint)
    if not scope and has_scopes:
        message = "get_scopes() has no effect: the model has no scope."
        yield Finding("E304", message, "Set sync_scope on the model.")
    is_partitioned = scope is not None or is_shareable(rows.model)
    if not is_partitioned and not viewset.reveal_excluded_ids and _can_narrow(viewset, rows):
        yield Finding(
            "E302",
            "The viewset can leave out rows of a model with no scope, "
            "and pollers would get their ids as tombstones.",
            "Set sync_scope on the model. "
            "If the ids are no secret, set reveal_excluded_ids = True.",
        )


def _can_narrow(viewset: ViewSet, rows: models.QuerySet[Any]) -> bool:
    if stock.overrides(viewset, "get_queryset") or narrows(rows):
        return True
    return names_a_guard(viewset)


def _options(viewset: ViewSet, model: Model) -> Iterator[Finding]:
    for action in getattr(viewset, "get_extra_actions", list)():
        name = action.__name__
        if hasattr(ResourceOptions, name):
            message = f"The action {name!r} hides an attribute that the viewset needs."
            hint = f"Rename the method, and keep its URL with @action(url_path={name!r})."
            yield Finding("E310", message, hint)
    if viewset.lookup_field not in ("pk", model._meta.pk.name, id_field(model).name):
        hint = (
            f"To make that column the record's id, set sync_key = {viewset.lookup_field!r} on "
            f"{model._meta.object_name}, and make a migration. Otherwise remove lookup_field."
        )
        yield Finding("E308", "lookup_field is neither the primary key nor the sync_key.", hint)
    if not isinstance(viewset.retired_fields, Mapping):
        hint = 'Write it as {"old_name": "new_name", "removed_name": None}.'
        yield Finding("E316", "retired_fields is not a dict.", hint)
    paginator = getattr(viewset, "pagination_class", None) or object
    if not issubclass(paginator, FieldSpacePagination):
        hint = "Remove it, or subclass FieldSpacePagination."
        yield Finding("E309", "pagination_class cannot page a feed.", hint)


def _reserved_names(serializer: Any, model: Model) -> Iterator[Finding]:
    allowed_sources = {
        "id": ("pk", model._meta.pk.name, model._meta.pk.attname, id_field(model).name),
        "last_modified": ("last_modified",),
        "deleted": (),
    }
    for name, field in output_fields(serializer, model).items():
        if name in allowed_sources and field.source not in allowed_sources[name]:
            message = f"The serializer's field {name!r} has a reserved name."
            yield Finding("E306", message, "Rename it, and set its source.")


def _retired_fields(viewset: ViewSet, serializer: Any) -> Iterator[Finding]:
    if not isinstance(viewset.retired_fields, Mapping):
        return
    writable = [name for name, field in serializer.fields.items() if not field.read_only]
    for name, current in viewset.retired_fields.items():
        if name in writable:
            message = f"retired_fields has {name!r}, which the serializer still takes."
            yield Finding("E316", message, "Remove it from one of them, or make it read-only.")
        elif current is not None and current not in writable:
            message = f"retired_fields renames {name!r} to {current!r}, which cannot be written."
            yield Finding("E316", message, f"Choose None, or one of: {', '.join(writable)}.")


def _query_fields(
    viewset: ViewSet, serializer: Any, rows: models.QuerySet[Any]
) -> Iterator[Finding]:
    catalog = catalog_of(outputs_of(serializer, rows.model), rows)
    hint = f"Choose from what the serializer outputs as stored: {', '.join(catalog.attributes)}."
    try:
        search_fields_of(viewset.search_fields or (), catalog)
    except ImproperlyConfigured as error:
        yield Finding("E307", str(error), hint)
    for option in ("filter_fields", "ordering_fields"):
        names = getattr(viewset, option)
        if names in (None, "__all__"):
            continue
        for name in names:
            if not any(f"{known}.".startswith(f"{name}.") for known in catalog.attributes):
                message = f"{option} names {name!r}, which the serializer does not output."
                yield Finding("E307", message, hint)
