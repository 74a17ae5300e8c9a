"""Read-only fields may be sent back as they came, in any spelling of the same value."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from django.core import exceptions as django_exceptions
from django.db import models
from rest_framework import exceptions, serializers

from django_fieldspace.api.serializers.outputs import are_plain, outputs_of
from django_fieldspace.api.write.files import is_same_file
from django_fieldspace.documents import same

#: What a field raises for a value that it cannot read, or for reading at all.
UNREADABLE = (
    exceptions.ValidationError,
    django_exceptions.ValidationError,
    NotImplementedError,
    AssertionError,
    AttributeError,
)


def read_only_part(serializer: Any, sent: Mapping[str, Any]) -> dict[str, Any]:
    """With what ``to_representation()`` adds, which no field stands for."""
    writable = {name for name, field in serializer.fields.items() if not field.read_only}
    return {name: value for name, value in sent.items() if name not in writable}


def require_unchanged(
    serializer: Any,
    model: type[models.Model],
    sent: Mapping[str, Any],
    record: Mapping[str, Any],
    *,
    is_copy: bool = False,
) -> None:
    """``is_copy`` says that the values came from an earlier copy of the record."""
    problems = {
        name: ["This field is read-only."]
        for name, value in sent.items()
        if not _equivalent(serializer.fields.get(name), value, record.get(name))
        and not (is_copy and _is_computed(serializer, model, name))
    }
    if problems:
        raise exceptions.ValidationError(problems)


def _is_computed(serializer: Any, model: type[models.Model], name: str) -> bool:
    """What the project's code works out can differ each time that it is shown, as an age does."""
    outputs = [item for item in outputs_of(serializer, model) if item.top_name == name]
    return not outputs or not are_plain(outputs)


def _equivalent(field: Any, sent: Any, shown: Any) -> bool:
    if same(sent, shown):
        return True
    if isinstance(field, serializers.FileField):
        return is_same_file(sent, shown)
    if field is None or None in (sent, shown) or isinstance(field, serializers.RelatedField):
        return str(sent) == str(shown)
    try:
        return same(field.to_internal_value(sent), field.to_internal_value(shown))
    except UNREADABLE:
        return False
