"""System checks on the viewsets that the project's URLs lead to."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

from django.conf import settings
from django.core.checks import CheckMessage
from django.core.exceptions import ImproperlyConfigured
from django.db import models
from django.urls import URLResolver, get_resolver
from rest_framework import renderers, serializers

from django_fieldspace.api import options, traits
from django_fieldspace.api.collection import names_a_guard
from django_fieldspace.api.filter_paths import filter_path
from django_fieldspace.api.filters import search_fields_of
from django_fieldspace.api.http import media
from django_fieldspace.api.options import ResourceOptions, declared_model, serves
from django_fieldspace.api.pagination import FieldSpacePagination
from django_fieldspace.api.serializers.outputs import (
    catalog_of,
    has_stock_output,
    output_fields,
    outputs_of,
    references_of,
)
from django_fieldspace.api.serializers.public_ids import use_public_ids
from django_fieldspace.api.traits import original_of, traits_of
from django_fieldspace.api.write.relations import scopes_tell
from django_fieldspace.checks.serializers import (
    Finding,
    cached_records,
    dependency_hint,
    primary_keys_shown,
    stale_fields,
)
from django_fieldspace.checks.stand_ins import (
    as_warning,
    rows_for_stand_in,
    stand_in_list,
    unchecked_serializer,
    unfollowed_filters,
    without_queries,
)
from django_fieldspace.declarations import (
    has_grants,
    id_field,
    is_owner,
    is_private,
    is_synced,
    origin_field,
    placing_field,
    scope_field,
    scope_sources,
)
from django_fieldspace.models.managers import narrows

# Guards that hide less than they seem to

ViewSet = type[ResourceOptions]

UNGUARDED = "it can change a record that the caller may only read"
#: What is lost if each of our handlers does not run, and the hook to use in its place.
BYPASSED = {
    "list": ("polls get no deletions, and sync is refused", "get_queryset"),
    "create": ("it ignores the client's id, and can write in any scope", "perform_create"),
    "update": (UNGUARDED, "perform_update"),
    "partial_update": (UNGUARDED, "perform_update"),
    "destroy": (UNGUARDED, "perform_destroy"),
}


def revealed_ids(viewset: ViewSet, rows: models.QuerySet[Any]) -> Iterator[Finding]:
    if viewset.reveal_excluded_ids:
        return
    is_e302 = traits_of(viewset).get_queryset or narrows(rows) or names_a_guard(viewset)
    if scope_field(rows.model):
        who = "a caller with ALL_SCOPES"
        is_exposed = "ALL_SCOPES" in traits.names_used_by(viewset, "get_scopes")
        is_exposed &= is_e302 or _filters_can_hide(viewset)
    else:
        who = "any caller"
        is_exposed = not is_e302 and not has_grants(rows.model) and _filters_can_hide(viewset)
    if is_exposed:
        yield Finding(
            "W311",
            f"The viewset can leave out rows, and {who} gets their ids as tombstones.",
            "Hide those rows by scope, or with rules in the model's sync_readers and sync_writers. "
            "If the ids are no secret, set reveal_excluded_ids = True.",
        )


def _filters_can_hide(viewset: ViewSet) -> bool:
    if traits_of(viewset).filter_queryset or traits_of(viewset).paginate_queryset:
        return True
    return options.any_can_hide(viewset)


def unhonoured_hooks(viewset: ViewSet) -> Iterator[Finding]:
    if traits_of(viewset).get_paginated_response:
        yield Finding(
            "W312",
            "Only the records of get_paginated_response() are sent, since the protocols fix the "
            "envelope. It is called before the page's meta is final.",
            "Add to meta in the paginator's get_meta().",
        )
    for name in ("list", "finalize_response"):
        if {"data", name} <= traits.names_used_by(viewset, name):
            yield Finding(
                "W313",
                f"{name}() looks at a response's data. If it reads or edits the records there, "
                "streams are refused, because theirs pass through no response.",
                "Hide rows in get_queryset(), and fields in the serializer.",
            )


def drf_handlers(viewset: ViewSet) -> Iterator[Finding]:
    for name in sorted(traits_of(viewset).drf_handlers):
        mixin = f"{name.capitalize()}ModelMixin"
        problem = "answers without the envelope, so clients that sync cannot use it"
        remedy = f"Use django_fieldspace.mixins.{mixin} in place of DRF's."
        if name in ("list", "retrieve"):
            problem = "knows nothing of the feed, so clients get no ETags or deletions from it"
            remedy = f"Remove DRF's {mixin}."
        yield Finding(
            "W317",
            f"{name}() is DRF's. It {problem}.",
            f"{remedy} If a class decorator wraps it, decorate a handler that calls super().",
        )


def bypassing_handlers(viewset: ViewSet) -> Iterator[Finding]:
    """Warn of a handler that does the work itself, as a copy of DRF's does."""
    for name, (loss, remedy) in BYPASSED.items():
        used = traits.names_used_by(viewset, name)
        if name in traits_of(viewset).drf_handlers:
            continue
        does_the_work = used & {"get_queryset", "get_object", "get_serializer"}
        if does_the_work and not used & {"super", "get_writable_object", *BYPASSED}:
            yield Finding(
                "W319",
                f"{name}() never calls super(), so {loss}.",
                f"Call super().{name}(), or move the code to {remedy}().",
            )


def own_renderers(viewset: ViewSet) -> Iterator[Finding]:
    usual = (media.JSONRenderer, renderers.JSONRenderer)
    for renderer in viewset.renderer_classes:
        if renderer not in usual and getattr(renderer, "format", None) == "json":
            yield Finding(
                "W318",
                f"sync, batches and streams do not use {renderer.__name__}, so their records "
                "can differ from this viewset's.",
                "Remove it. To rename fields, declare them in the serializer with source=.",
            )


def probed_fields(
    viewset: ViewSet, serializer: Any, model: type[models.Model]
) -> Iterator[Finding]:
    if viewset.filter_fields is not None and viewset.ordering_fields is not None:
        return
    nested = [
        output.field
        for output in outputs_of(serializer, model)
        if isinstance(output.field, serializers.BaseSerializer)
    ]
    as_list = type(serializer)(many=True)
    for each in (serializer, as_list, *nested):
        if not has_stock_output(each):
            yield Finding(
                "W314",
                f"{type(each).__name__} has its own to_representation(). If that hides a value, "
                "a client can still find it out by filtering or sorting.",
                "Set filter_fields and ordering_fields to the fields that every caller may see.",
            )
            return


def unchecked_relations(
    viewset: ViewSet, serializer: Any, model: type[models.Model], peers: Sequence[type]
) -> Iterator[Finding]:
    if not (hasattr(viewset, "create") or hasattr(viewset, "update")):
        return
    for reference in references_of(serializer, model):
        related = reference.related
        if not is_private(related) or reference.name in viewset.unscoped_relations:
            continue
        is_own_scope = reference.steps == (placing_field(model),)  # Placement checks that one.
        is_served = any(serves(peer, related) for peer in (viewset, *peers))
        if not (is_own_scope or is_served or scopes_tell(model, related)):
            yield Finding(
                "W315",
                f"Nothing tells which {related._meta.verbose_name_plural} a caller can see, so "
                f"the field {reference.name!r} can point at anyone's.",
                f"Register a viewset for {related.__name__} on the same router. Or narrow the "
                f"field's queryset yourself, and add {reference.name!r} to unscoped_relations.",
            )


# Viewsets

Model = type[models.Model]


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
    """Yield the messages for one viewset. ``peers`` are the viewsets of its router."""
    name = f"{viewset.__module__}.{viewset.__qualname__}"
    return (finding.about(name) for finding in _findings(viewset, peers))


def _findings(viewset: ViewSet, peers: Sequence[type]) -> Iterator[Finding]:
    rows = _declared_rows(viewset)
    if rows is None or not is_synced(rows.model):
        hint = "Set queryset, on a model with SyncModel or LastModifiedMixin."
        yield Finding("E301", "The viewset has no synced model.", hint)
        return
    errors = list(_access(viewset, rows))
    yield from errors or unfollowed_filters(viewset, rows.model)
    yield from _options(viewset, rows.model)
    yield from revealed_ids(viewset, rows)
    yield from unhonoured_hooks(viewset)
    yield from drf_handlers(viewset)
    yield from bypassing_handlers(viewset)
    yield from own_renderers(viewset)
    yield from _uncovered_filters(viewset, rows.model)
    try:
        serializer: Any = use_public_ids(viewset.serializer_class())  # type: ignore[misc]
        serializer.fields  # noqa: B018
    except Exception:  # It is chosen or built for each request.
        yield from _for_stand_in(viewset, rows, peers)
    else:
        yield from _serializer_findings(viewset, serializer, rows, peers)


def _for_stand_in(
    viewset: ViewSet, rows: models.QuerySet[Any], peers: Sequence[type]
) -> Iterator[Finding]:
    """Check the serializer that a made-up superuser gets, or say that there is none to check."""
    try:
        with without_queries():
            serializer = stand_in_list(viewset).hooks.get_serializer()
            serializer.fields  # noqa: B018
    except Exception as error:
        yield unchecked_serializer(error)
        return
    yield from map(as_warning, _serializer_findings(viewset, serializer, rows, peers))


def _serializer_findings(
    viewset: ViewSet, serializer: Any, rows: models.QuerySet[Any], peers: Sequence[type]
) -> Iterator[Finding]:
    yield from _reserved_names(serializer, rows.model)
    yield from _retired_fields(viewset, serializer)
    yield from stale_fields(serializer, rows.model, viewset.untracked_fields)
    yield from cached_records(serializer, rows.model)
    yield from primary_keys_shown(serializer, rows.model)
    yield from probed_fields(viewset, serializer, rows.model)
    yield from unchecked_relations(viewset, serializer, rows.model, peers)
    if not traits_of(viewset).get_queryset:
        yield from _query_fields(viewset, serializer, rows)
        return
    with suppress(Exception):  # It may add annotations. If it fails, they are taken to be missing.
        rows = rows_for_stand_in(viewset)
    yield from map(as_warning, _query_fields(viewset, serializer, rows))


def _declared_rows(viewset: ViewSet) -> models.QuerySet[Any] | None:
    model = declared_model(viewset)
    if model is None:
        return None
    try:
        return (model._default_manager if viewset.queryset is None else viewset.queryset).all()
    except Exception:  # The manager needs a request, as django-scopes' does.
        return models.QuerySet(model)


def _access(viewset: ViewSet, rows: models.QuerySet[Any]) -> Iterator[Finding]:
    model: Any = rows.model
    scope = origin_field(model)
    has_scopes = traits_of(viewset).get_scopes
    if scope and not has_scopes and not is_owner(scope) and not scope_sources(model):
        hint = (
            "Give the model that it points at sync_readers and sync_writers. Or define "
            "get_scopes(), to return the caller's."
        )
        yield Finding("E303", f"The scope {scope.name!r} is not a user.", hint)
    if not scope and has_scopes:
        message = "get_scopes() has no effect: the model has no scope."
        yield Finding("E304", message, "Set sync_scope on the model.")
    is_partitioned = scope is not None or has_grants(rows.model)
    if not is_partitioned and not viewset.reveal_excluded_ids and _can_narrow(viewset, rows):
        yield Finding(
            "E302",
            "The viewset can leave out rows of a model with no scope, "
            "and pollers would get their ids as tombstones.",
            "Set sync_scope on the model, or give it rules in sync_readers and sync_writers. "
            "If the ids are no secret, set reveal_excluded_ids = True.",
        )


def _can_narrow(viewset: ViewSet, rows: models.QuerySet[Any]) -> bool:
    if traits_of(viewset).get_queryset or narrows(rows):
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


def _uncovered_filters(viewset: ViewSet, model: Model) -> Iterator[Finding]:
    paths = filter(None, (filter_path(model, name) for name in viewset.filter_fields or ()))
    missing = {path.output.name: path.missing for path in paths if path.missing}
    for name in missing:
        yield Finding(
            "W322",
            f"filter_fields names {name!r}, which is refused, because a change along that path "
            "does not restamp the record.",
            dependency_hint(model, dict.fromkeys(missing.values())),
        )


def _query_fields(
    viewset: ViewSet, serializer: Any, rows: models.QuerySet[Any]
) -> Iterator[Finding]:
    model: Model = rows.model
    catalog = catalog_of(outputs_of(serializer, model), rows)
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
            if option == "filter_fields" and filter_path(model, name):
                continue
            if not any(f"{known}.".startswith(f"{name}.") for known in catalog.attributes):
                message = f"{option} names {name!r}, which the serializer does not output."
                yield Finding("E307", message, hint)
