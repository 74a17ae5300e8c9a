"""Warns where a viewset's guards hide less than they would seem to."""

import inspect
from collections.abc import Iterator, Sequence
from typing import Any

from django.db import models
from rest_framework import serializers

from django_fieldspace.api import backends, stock
from django_fieldspace.api.exposure import names_a_guard
from django_fieldspace.api.options import ResourceOptions, serves
from django_fieldspace.api.serializers.inputs import references_of
from django_fieldspace.api.serializers.outputs import has_stock_output, outputs_of
from django_fieldspace.api.write.sight import is_private, scopes_tell
from django_fieldspace.checks.findings import Finding
from django_fieldspace.declarations import is_shareable, scope_field
from django_fieldspace.models.managers import narrows
from django_fieldspace.scope_paths import placing_field

ViewSet = type[ResourceOptions]


def revealed_ids(viewset: ViewSet, rows: models.QuerySet[Any]) -> Iterator[Finding]:
    if viewset.reveal_excluded_ids:
        return
    is_e302 = stock.overrides(viewset, "get_queryset") or narrows(rows) or names_a_guard(viewset)
    if scope_field(rows.model):
        who = "a caller with ALL_SCOPES"
        is_exposed = "ALL_SCOPES" in _names_in(viewset, "get_scopes")
        is_exposed &= is_e302 or _filters_can_hide(viewset)
    else:
        who = "any caller"
        is_exposed = not is_e302 and not is_shareable(rows.model) and _filters_can_hide(viewset)
    if is_exposed:
        yield Finding(
            "W311",
            f"The viewset can leave out rows, and {who} gets their ids as tombstones.",
            "Hide those rows by scope. If the ids are no secret, set reveal_excluded_ids = True.",
        )


def _filters_can_hide(viewset: ViewSet) -> bool:
    if stock.overrides(viewset, "filter_queryset", "paginate_queryset"):
        return True
    return backends.any_can_hide(viewset)


def unhonoured_hooks(viewset: ViewSet) -> Iterator[Finding]:
    if stock.overrides_paging(viewset, "get_paginated_response"):
        yield Finding(
            "W312",
            "Only the records of get_paginated_response() are sent, since the protocols fix the "
            "envelope. It is called before the page's meta is final.",
            "Add to meta in the paginator's get_meta().",
        )
    for name in ("list", "finalize_response"):
        if {"data", name} <= _names_in(viewset, name):
            yield Finding(
                "W313",
                f"{name}() looks at a response's data. If it reads or edits the records there, "
                "streams are refused, because theirs pass through no response.",
                "Hide rows in get_queryset(), and fields in the serializer.",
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
    if not hasattr(viewset, "create"):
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


def _names_in(viewset: type, method: str) -> set[str]:
    """The names, and the strings, that the project's versions of a method use."""
    own = [vars(base).get(method) for base in viewset.__mro__ if not stock.is_stock(base)]
    functions = [inspect.unwrap(function) for function in own if inspect.isfunction(function)]
    codes = [function.__code__ for function in functions]
    used = [item for code in codes for item in (*code.co_names, *code.co_consts)]
    return {item for item in used if isinstance(item, str)}
