"""System checks on the FieldSpace actions that the project's URLs lead to."""

from collections.abc import Iterable, Iterator
from typing import Any

from django.conf import settings
from django.core.checks import CheckMessage, Error
from django.urls import URLResolver, get_resolver
from rest_framework.permissions import DjangoModelPermissions

from django_fieldspace.api.actions import (
    ActionView,
    describe_unguarded,
    model_of,
    unguarded_references,
)
from django_fieldspace.api.serializers.public_ids import use_public_ids
from django_fieldspace.checks.serializers import Finding, primary_keys_taken
from django_fieldspace.checks.stand_ins import (
    as_warning,
    stand_in_request,
    unchecked_serializer,
    without_queries,
)


def check_actions(**kwargs: Any) -> list[CheckMessage]:
    if not getattr(settings, "ROOT_URLCONF", None):
        return []
    return [
        message
        for view in _actions(get_resolver().url_patterns)
        for message in (*_check_relations(view), *_check_permissions(view))
    ]


def _actions(patterns: Iterable[Any]) -> Iterator[ActionView]:
    for pattern in patterns:
        if isinstance(pattern, URLResolver):
            yield from _actions(pattern.url_patterns)
        elif issubclass(getattr(pattern.callback, "view_class", object), ActionView):
            yield pattern.callback.view_class(**pattern.callback.view_initkwargs)


def _check_relations(view: ActionView) -> Iterator[CheckMessage]:
    try:
        findings = list(_action_findings(view, {}))
    except Exception:  # It is built for each request.
        try:
            with without_queries():
                context = {"request": stand_in_request(is_staff=True), "view": view}
                findings = list(map(as_warning, _action_findings(view, context)))
        except Exception as error:
            findings = [unchecked_serializer(error)]
    return (finding.about(_name_of(view)) for finding in findings)


def _action_findings(view: ActionView, context: dict[str, Any]) -> Iterator[Finding]:
    serializer = use_public_ids(view.serializer_class(context=context))
    for reference in unguarded_references(serializer, view):
        hint = (
            f"Register a viewset for {reference.related.__name__} on the same router. Or narrow "
            f"the field's queryset yourself, and add {reference.name!r} to unscoped_relations."
        )
        yield Finding("E330", describe_unguarded(reference, view), hint)
    yield from primary_keys_taken(serializer, model_of(serializer))


def _check_permissions(view: ActionView) -> Iterator[CheckMessage]:
    has_model = view.queryset is not None or hasattr(view, "get_queryset")
    if not has_model and any(map(_needs_a_model, view.permission_classes)):
        message = "The action has model permissions, and no model for them to ask about."
        hint = "Set its queryset, or give it other permission_classes."
        yield Error(message, hint, _name_of(view), "fieldspace.E331")


def _needs_a_model(permission: Any) -> bool:
    """Whether a permission class, or any joined by ``&``, ``|`` or ``~``, needs a model."""
    if isinstance(permission, type):
        return issubclass(permission, DjangoModelPermissions)
    operands = (getattr(permission, name, None) for name in ("op1_class", "op2_class"))
    return any(map(_needs_a_model, filter(None, operands)))


def _name_of(view: ActionView) -> str:
    return f"{type(view).__module__}.{type(view).__qualname__}"
