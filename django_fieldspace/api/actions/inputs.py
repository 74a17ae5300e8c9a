"""What a call must meet before its serializer is asked."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import Any

from django.core.exceptions import ImproperlyConfigured
from rest_framework import exceptions, serializers
from rest_framework.request import Request

from django_fieldspace.api.collection import collection_for_listing
from django_fieldspace.api.http import media
from django_fieldspace.api.http.errors import MOST_FIELD_ERRORS, Refusal, invalid
from django_fieldspace.api.options import serves
from django_fieldspace.api.serializers.inputs import Reference, references_of
from django_fieldspace.api.write import relations
from django_fieldspace.api.write.sight import is_private
from django_fieldspace.query.parameters import nearest, shorten

CONTEXT = "_context"


def take_context(request: Request) -> Mapping[str, Any]:
    """Remove ``_context`` from the body, which leaves the parameters."""
    # Even with no body: another site's form can send that, but not this header.
    if media.media_type_of(request.content_type) != media.JSON:
        raise Refusal(415, f"Call an action with Content-Type: {media.JSON}.")
    if not isinstance(request.data, dict):
        raise Refusal(400, "The body is not a JSON object. Send the action's parameters, or {}.")
    context = request.data.pop(CONTEXT, None)
    if context is None:
        return {}
    if not isinstance(context, dict):
        raise invalid(CONTEXT, "This is not an object.")
    return context


def require_permitted(context: Mapping[str, Any], permissions: Mapping[str, str]) -> None:
    """A caller who does not say what they are may be any kind of invoker."""
    said = [kind for kind in permissions if kind == context.get("invoked_by")]
    kinds = said or list(permissions)
    if all(permissions[kind] == "forbidden" for kind in kinds):
        names = " and ".join(f"{kind}s" for kind in kinds)
        raise Refusal(403, f"This action is forbidden to {names}.")


def require_known(serializer: serializers.Serializer[Any]) -> None:
    known = [name for name, field in serializer.fields.items() if is_parameter(field)]
    unknown = [name for name in serializer.initial_data if name not in known]
    problems = {}
    for name in unknown[:MOST_FIELD_ERRORS]:
        problem = "There is no such parameter."
        match = nearest(name, known)
        if match:
            problem += f" Did you mean {match!r}?"
        problems[shorten(name)] = [problem]
    if problems:
        raise exceptions.ValidationError(problems)


def is_parameter(field: Any) -> bool:
    return not field.read_only and not isinstance(field, serializers.HiddenField)


def guard_relations(serializer: Any, view: Any) -> None:
    """As in a record's write, a row that the caller cannot see looks like a missing one."""
    for reference in references_of(serializer, model_of(serializer)):
        collection = None
        if _needs_sight(reference, view):
            viewset = _viewset_for(reference, view)
            if viewset is None:
                raise ImproperlyConfigured(describe_blind(reference, view))
            collection = collection_for_listing(
                viewset, view.request, router_registry=view.router_registry, kwargs=view.kwargs
            )
        relations.guard_reference(reference, serializer, None, collection)


def blind_references(serializer: Any, view: Any) -> Iterator[Reference]:
    """Those for which nothing tells what a caller can see."""
    for reference in references_of(serializer, model_of(serializer)):
        if _needs_sight(reference, view) and _viewset_for(reference, view) is None:
            yield reference


def describe_blind(reference: Reference, view: Any) -> str:
    return (
        f"{type(view).__name__} takes a {reference.related.__name__} as {reference.name!r}, "
        "and no viewset on its router tells which of those a caller can see."
    )


def model_of(serializer: Any) -> Any:
    return getattr(getattr(serializer, "Meta", None), "model", None)


def _needs_sight(reference: Reference, view: Any) -> bool:
    return is_private(reference.related) and reference.name not in view.unscoped_relations


def _viewset_for(reference: Reference, view: Any) -> Any:
    for prefix, viewset, _ in view.router_registry:
        if serves(viewset, reference.related) and not re.compile(prefix).groupindex:
            return viewset
    return None
