"""Gives views our description where drf-spectacular is in use, without needing that package."""

from __future__ import annotations

from typing import Any

from django.apps import apps
from rest_framework.settings import api_settings


class OptionalSchema:
    """A view's ``schema``. Without drf-spectacular it is the project's default."""

    def __get__(self, view: Any, owner: Any = None) -> Any:
        inspector = _default_inspector
        if view is not None:
            inspector = vars(view).get("schema", inspector)
        found: Any = inspector() if callable(inspector) else inspector
        if found is not None:
            found.view = view
        return found

    def __set__(self, view: Any, inspector: Any) -> None:
        """Keep the inspector that ``@extend_schema`` or ``@action`` gives a view."""
        vars(view)["schema"] = inspector


def _default_inspector() -> Any:
    if not apps.is_installed("drf_spectacular"):
        return api_settings.DEFAULT_SCHEMA_CLASS()
    from django_fieldspace.api.openapi.inspector import EnvelopeSchema

    return EnvelopeSchema()
