"""The ids of records and feeds, as clients have them."""

from __future__ import annotations

from typing import Any

from django.db import models

from django_fieldspace.api.http.errors import invalid
from django_fieldspace.crypto import digest
from django_fieldspace.declarations import id_field, value_field
from django_fieldspace.query import values

#: These would reach another route.
RESERVED_IDS = ("stream", "ws")


def parse_id(model: type[models.Model], given: Any) -> Any:
    """Return an id as its column holds it, or raise a ValueError that says what an id must be."""
    if isinstance(given, bool) or not isinstance(given, str | int) or "\0" in str(given):
        raise ValueError("a string")
    return values.of_field(value_field(id_field(model)), str(given))


def key_or_none(model: type[models.Model], given: Any) -> Any:
    try:
        return parse_id(model, given)
    except ValueError:
        return None


def require_addressable(key: Any) -> None:
    """Refuse an id that could not be the last step of a record's URL."""
    text = str(key)
    if text in (*RESERVED_IDS, ".", "..") or "/" in text or not text.strip():
        reserved = ", ".join(RESERVED_IDS)
        problem = f"An id is required, has no slash, and is none of: {reserved}, '.', '..'."
        raise invalid("id", problem)


def feed_id(label: str) -> str:
    """Name a model's feed to clients, who need not know what the model is called."""
    return digest(label, 8)
