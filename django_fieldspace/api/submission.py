"""What a client sends for one record, checked against the viewset's serializer."""

from __future__ import annotations

import functools
import time
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

from django.core.exceptions import ValidationError as DjangoValidationError
from django.db import models
from rest_framework import exceptions, serializers

from django_fieldspace.api.errors import MOST_FIELD_ERRORS, Refusal, invalid
from django_fieldspace.api.sharing import Permissions, parse_permissions
from django_fieldspace.conf import get_settings
from django_fieldspace.documents import same
from django_fieldspace.query import values
from django_fieldspace.query.parameters import nearest, shorten
from django_fieldspace.tracking.layout import scope_field

SHAPE = 'Send an object such as {"data": {...}}.'


@dataclass(frozen=True)
class Submission:
    #: The record's fields other than ``id`` and ``last_modified``, or None if the body has no ``data``.
    fields: dict[str, Any] | None
    id: Any = None
    last_modified: int | None = None
    #: The fields that a merge patch or a JSON Patch takes away.
    removed: frozenset[str] = field(default_factory=frozenset)
    permissions: Permissions | None = None

    @classmethod
    def parse(cls, body: Any, removed: Collection[str] = ()) -> Submission:
        if not isinstance(body, Mapping):
            raise Refusal(400, f"The body is not a JSON object. {SHAPE}")
        # "meta" is let through so that a response can be sent back as it came.
        if unknown := [name for name in body if name not in ("data", "permissions", "meta")]:
            raise invalid(unknown[0], f"This is not a member of the body. {SHAPE}")
        permissions = parse_permissions(body.get("permissions"))
        if "data" not in body:
            return cls(None, permissions=permissions)
        if not isinstance(body["data"], dict):
            raise invalid("data", f"This is not an object. {SHAPE}")
        fields = dict(body["data"])
        record_id, stamp = fields.pop("id", None), fields.pop("last_modified", None)
        return cls(fields, record_id, parse_forced(stamp), frozenset(removed) - {"id", "last_modified"}, permissions)


def parse_forced(given: Any) -> int | None:
    try:
        return None if given is None else values.stamp(str(given)) or None
    except ValueError as error:
        raise invalid("last_modified", f"This is not {error}.") from error


def forced_stamp(given: int | None, current: int | None) -> int | None:
    """The stamp to force. One that is no newer than the record's is an echo, or stale, and is ignored."""
    if given is None or (current is not None and given <= current):
        return None
    ahead = get_settings().MAX_FORCED_AHEAD_SECONDS
    if given > (time.time() + ahead) * 1000:
        problem = (
            f"This is more than {ahead} seconds in the future (MAX_FORCED_AHEAD_SECONDS). Stamps are milliseconds."
        )
        raise invalid("last_modified", problem)
    return given


def check_names(serializer: Any, names: Collection[str], shown: Collection[str]) -> None:
    """``shown`` is what the stored record has, which ``to_representation()`` can add to."""
    known = {name for name, item in serializer.fields.items() if not isinstance(item, serializers.HiddenField)}
    known |= set(shown)
    problems = {}
    for name in [name for name in names if name not in known][:MOST_FIELD_ERRORS]:
        match = nearest(name, known)
        hint = " Use DELETE to delete a record." if name == "deleted" else f" Did you mean {match!r}?" if match else ""
        problems[shorten(name)] = [f"There is no such field.{hint}"]
    if problems:
        raise exceptions.ValidationError(problems)


def read_only_part(serializer: Any, fields: Mapping[str, Any]) -> dict[str, Any]:
    declared = serializer.fields
    return {name: value for name, value in fields.items() if name not in declared or declared[name].read_only}


def check_unchanged(serializer: Any, sent: Mapping[str, Any], record: Mapping[str, Any]) -> None:
    """Read-only fields may be sent back, in any spelling of the same value."""
    changed = [
        name for name, value in sent.items() if not _equivalent(serializer.fields.get(name), value, record.get(name))
    ]
    if changed:
        raise exceptions.ValidationError({name: ["This field is read-only."] for name in changed})


def _equivalent(field: Any, sent: Any, shown: Any) -> bool:
    if same(sent, shown):
        return True
    if field is None or None in (sent, shown) or isinstance(field, serializers.RelatedField):
        return str(sent) == str(shown)
    try:
        return same(field.to_internal_value(sent), field.to_internal_value(shown))
    except (
        exceptions.ValidationError,
        DjangoValidationError,
        NotImplementedError,
        AssertionError,
        AttributeError,
    ):
        return False


def model_field_of(model: type[models.Model], field: Any) -> Any:
    """The column or many-to-many field that a serializer field writes, if it is that simple."""
    return _fields_by_name(model).get(field.source)


@functools.lru_cache(maxsize=1024)
def _fields_by_name(model: Any) -> dict[str, Any]:
    return {
        name: item for item in (*model._meta.fields, *model._meta.many_to_many) for name in (item.name, item.attname)
    }


def fill_defaults(serializer: Any, model: type[models.Model], names: Collection[str]) -> None:
    """Return these fields to their defaults, unless validation gave them values.

    The key and the scope stay, and so do write-only fields, which a client cannot send back.
    """
    validated = serializer.validated_data
    for name in names:
        field = serializer.fields[name]
        target = model_field_of(model, field)
        if field.read_only or field.write_only or field.source in validated or target in (None, scope_field(model)):
            continue
        if target.many_to_many:
            if isinstance(field, serializers.ManyRelatedField):
                validated[field.source] = []
        elif field.default is not serializers.empty:
            validated[field.source] = (
                field.default(field)
                if getattr(field.default, "requires_context", False)
                else (field.default() if callable(field.default) else field.default)
            )
        elif not target.primary_key and ((default := target.get_default()) is not None or target.null):
            if target.is_relation and field.source == target.name and default is not None:
                default = target.related_model._base_manager.get(**{target.target_field.attname: default})
            validated[field.source] = default


def changes_something(serializer: Any, row: Any) -> bool:
    """Whether saving the validated data could change the row. What cannot be compared counts as a change."""
    fields = _fields_by_name(row._meta.model)
    for source, value in serializer.validated_data.items():
        if (target := fields.get(source)) is None:
            return True
        if target.many_to_many:
            if not all(isinstance(item, models.Model) for item in value):
                return True
            if {item.pk for item in value} != {item.pk for item in getattr(row, source).all()}:
                return True
        else:
            value = getattr(value, target.target_field.attname) if isinstance(value, models.Model) else value
            if not same(value, getattr(row, target.attname)):
                return True
    return False
