"""Decides under which id a write may put a row."""

from __future__ import annotations

from typing import Any

from django.core.exceptions import ValidationError
from django.db import models

from django_fieldspace.api.collection import AboutDeleted, Collection
from django_fieldspace.api.http.errors import Refusal, invalid
from django_fieldspace.api.http.inner import Goal
from django_fieldspace.api.ids import parse_id, require_addressable
from django_fieldspace.api.serializers.public_ids import PublicIdField
from django_fieldspace.api.write.locks import Holder
from django_fieldspace.api.write.replacement import fields_writing, validated_value
from django_fieldspace.declarations import id_field, id_of, value_field
from django_fieldspace.models.deletion import vacate
from django_fieldspace.models.replacement import inherited_key
from django_fieldspace.query.parameters import shorten


def parse(model: type[models.Model], record_id: Any) -> Any:
    try:
        return parse_id(model, record_id)
    except ValueError as error:
        raise invalid("id", f"{shorten(str(record_id))!r} is not {error}.") from error


def require_as_in_url(model: type[models.Model], key: Any, in_body: Any) -> None:
    if in_body is not None and parse(model, in_body) != key:
        raise invalid("id", "This differs from the id in the URL. A record's id cannot change.")


def taken(model: type[models.Model]) -> Exception:
    """For an id that a row holds out of the caller's reach."""
    if isinstance(id_field(model), models.AutoField):  # The same answer as if nobody held it.
        problem = "The server assigns the ids of this collection. POST the record without one."
        return invalid("id", problem)
    return Refusal(403, "You may not write a record with this id.")


def may_replace_deleted(collection: Collection, key: Any, body: Any) -> bool:
    """A new record under this id destroys one that could be restored, and takes its children.

    So the caller must be one who could have read it, and then overwritten or deleted it.
    """
    hooks = collection.hooks
    action = "update" if hooks.allows("PUT") else "destroy"
    reading = hooks.ask("retrieve", key, Goal.AUTHORISATION, brief=AboutDeleted())
    writing = hooks.ask(action, key, Goal.AUTHORISATION, brief=AboutDeleted())
    return reading.is_allowed() and writing.is_allowed(body)


def claim(collection: Collection, key: Any, deleted: Holder | None) -> int | None:
    """Clear the way for a new record under a locked id, which a deleted row may hold.

    Return the stamp of the caller's tombstone for it, if that had to be looked up. Looking takes
    the transaction's stamps, which a batch puts off for as long as it can.
    """
    feed = collection.feed
    key_field = id_field(collection.model)
    if deleted is not None:
        last_stamp = feed.last_stamps([key]).get(key, deleted.position)
        vacate(collection.model, deleted.pk, feed.using)
        return last_stamp
    tombstone_stamp = None
    if isinstance(key_field, models.AutoField):
        tombstone_stamp = feed.last_stamps([key]).get(key)
        if tombstone_stamp is None:
            raise taken(collection.model)
    require_addressable(key)
    try:
        value_field(key_field).run_validators(key)
    except ValidationError as error:
        raise invalid("id", error.messages[0]) from error
    return tombstone_stamp


def supply(serializer: Any, model: type[models.Model], key: Any) -> None:
    """Before validation: a field for the key gets the record's id."""
    if key is None:
        return
    for name, field in fields_writing(serializer, id_field(model)).items():
        # A primary key that is a relation takes the other model's sync_key, which this is not.
        if not isinstance(field, PublicIdField):
            serializer.initial_data.setdefault(name, key if isinstance(key, int) else str(key))


def fix_for_new(serializer: Any, model: type[models.Model], key: Any) -> None:
    """After validation: the id is among what is saved."""
    if key is None:
        return
    require_same(serializer, model, key)
    field = id_field(model)
    if field.name not in serializer.validated_data:
        serializer.validated_data[field.attname] = key


def inherit(serializer: Any, model: type[models.Model], deleted: Holder) -> None:
    """After validation: the rows that referred to the deleted one will refer to the new one."""
    validated = serializer.validated_data
    validated.update(inherited_key(model, deleted.pk, validated))


def require_unmoved(serializer: Any, row: models.Model) -> None:
    """After validation. With another primary key, ``save()`` would write another row."""
    model = type(row)
    require_same(serializer, model, id_of(row))
    if validated_value(serializer, model._meta.pk, row.pk) != row.pk:
        raise invalid(model._meta.pk.name, "This is the row's primary key, which cannot change.")


def require_same(serializer: Any, model: type[models.Model], key: Any) -> None:
    if validated_value(serializer, id_field(model), key) != key:
        raise invalid("id", "This differs from the record's id, which cannot change.")
