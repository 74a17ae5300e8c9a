"""Locks and claims a record's id, and explains a uniqueness conflict.

A write is authorised on the row as it is found, and only then locks it. So nobody holds, or waits
for, a lock on a row that they may not write.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from django.core.exceptions import ValidationError
from django.db import IntegrityError, models
from rest_framework.validators import UniqueTogetherValidator, UniqueValidator

from django_fieldspace.api.collection import Collection
from django_fieldspace.api.http.errors import Refusal, invalid
from django_fieldspace.api.http.messages import parse_id, require_addressable
from django_fieldspace.api.serializers.public_ids import PublicIdField
from django_fieldspace.api.subrequests import Purpose, Stop, StopAfter, context_of
from django_fieldspace.api.write.fields import fields_writing, model_field_of, validated_value
from django_fieldspace.backends.transactions import tracker_for
from django_fieldspace.declarations import (
    concrete,
    has_sync_key,
    id_field,
    id_of,
    is_soft,
    label_of,
    scope_field,
    value_field,
    with_id,
)
from django_fieldspace.models.constraints import rivals
from django_fieldspace.models.deletion import vacate
from django_fieldspace.models.managers import inherited_key
from django_fieldspace.query.parameters import shorten


class RowChanged(BaseException):
    """The row changed between the check and the lock. No handler should catch this."""


@dataclass(frozen=True)
class StoredRow:
    """The row that has an id, whether or not the caller may see it."""

    pk: Any
    position: int
    deleted: bool = False


def is_live(stored: StoredRow | None) -> bool:
    return stored is not None and not stored.deleted


def find_stored_row(collection: Collection, key: Any) -> StoredRow | None:
    """Return the row that has this id, without locking it."""
    return _stored_row(_own_row(collection, key))


def lock_id(collection: Collection, key: Any) -> StoredRow | None:
    """Lock this id until the commit, and return the row that has it."""
    tracker_for(collection.feed.using).lock_records(label_of(collection.model), [str(key)])
    return _stored_row(_own_row(collection, key).select_for_update(no_key=True, of=["self"]))


def _own_row(collection: Collection, key: Any) -> models.QuerySet[Any]:
    rows = collection.model._base_manager.using(collection.feed.using)
    return rows.filter(with_id(collection.model, key)).order_by()


def _stored_row(rows: models.QuerySet[Any]) -> StoredRow | None:
    columns = ["sync_position", "deleted"] if is_soft(rows.model) else ["sync_position"]
    return next((StoredRow(*values) for values in rows.values_list("pk", *columns)), None)


# Which id a write may use


def parse_record_id(model: type[models.Model], record_id: Any) -> Any:
    try:
        return parse_id(model, record_id)
    except ValueError as error:
        raise invalid("id", f"{shorten(str(record_id))!r} is not {error}.") from error


def require_as_in_url(model: type[models.Model], key: Any, in_body: Any) -> None:
    if in_body is not None and parse_record_id(model, in_body) != key:
        raise invalid("id", "This differs from the id in the URL. A record's id cannot change.")


def id_taken(model: type[models.Model]) -> Exception:
    """Return the error for an id that belongs to a row out of the caller's reach."""
    if isinstance(id_field(model), models.AutoField):  # The same answer as if nobody held it.
        problem = "The server assigns the ids of this collection. POST the record without one."
        return invalid("id", problem)
    return Refusal(403, "You may not write a record with this id.")


def may_replace_deleted(collection: Collection, key: Any, body: Any) -> bool:
    """Whether the caller may create a record under the id of a soft-deleted one.

    That destroys a record which could be restored, and takes its children. So the caller must be
    one who could have read it, and then overwritten or deleted it.
    """
    hooks = collection.hooks
    action = "update" if hooks.offers("update") else "destroy"
    reading = hooks.ask("retrieve", key, StopAfter.GUARDS, Purpose.DELETED_ROW)
    writing = hooks.ask(action, key, StopAfter.GUARDS, Purpose.DELETED_ROW, body)
    return reading.is_allowed() and writing.is_allowed()


def stop_if_about_deleted_row(collection: Collection) -> None:
    """Answer ``may_replace_deleted()``, if that is why this write's handler runs.

    Someone whom the row was only shared with cannot make it anew, in a scope of their own.
    """
    if context_of(collection.request).purpose is not Purpose.DELETED_ROW:
        return
    row = collection.writable_row()
    if collection.writable.field and not collection.writable.in_scope(row):
        raise id_taken(collection.model)
    raise Stop


def claim_id(collection: Collection, key: Any, deleted: StoredRow | None) -> int | None:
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
            raise id_taken(collection.model)
    require_addressable(key)
    try:
        value_field(key_field).run_validators(key)
    except ValidationError as error:
        raise invalid("id", error.messages[0]) from error
    return tombstone_stamp


def supply_id(serializer: Any, model: type[models.Model], key: Any) -> None:
    """Give the record's id to the serializer's field for it, before validation."""
    if key is None:
        return
    for name, field in fields_writing(serializer, id_field(model)).items():
        # A primary key that is a relation takes the other model's sync_key, which this is not.
        if not isinstance(field, PublicIdField):
            serializer.initial_data.setdefault(name, key if isinstance(key, int) else str(key))


def set_new_id(serializer: Any, model: type[models.Model], key: Any) -> None:
    """Add the record's id to the validated data."""
    if key is None:
        return
    _require_same_id(serializer, model, key)
    field = id_field(model)
    if field.name not in serializer.validated_data:
        serializer.validated_data[field.attname] = key


def inherit_primary_key(serializer: Any, model: type[models.Model], deleted: StoredRow) -> None:
    """Add the deleted row's primary key to the validated data, so that references to it hold."""
    validated = serializer.validated_data
    validated.update(inherited_key(model, deleted.pk, validated))


def require_same_keys(serializer: Any, row: models.Model) -> None:
    """Refuse validated data that changes a key: ``save()`` would write another row."""
    model = type(row)
    _require_same_id(serializer, model, id_of(row))
    if validated_value(serializer, model._meta.pk, row.pk) != row.pk:
        raise invalid(model._meta.pk.name, "This is the row's primary key, which cannot change.")


def _require_same_id(serializer: Any, model: type[models.Model], key: Any) -> None:
    if validated_value(serializer, id_field(model), key) != key:
        raise invalid("id", "This differs from the record's id, which cannot change.")


# Uniqueness: only the database can decide a race, so its refusals are explained afterwards


def unique_keys(model: type[models.Model]) -> Iterator[tuple[Sequence[str], models.Q | None]]:
    """Yield each set of fields that the table keeps unique, with its condition."""
    meta = concrete(model)._meta
    for field in meta.fields:
        if field.unique:
            yield [field.name], None
    for names in meta.unique_together:
        yield names, None
    for constraint in meta.constraints:
        if isinstance(constraint, models.UniqueConstraint) and constraint.fields:
            yield constraint.fields, constraint.condition


def drop_unique_validators(serializer: Any, model: type[models.Model]) -> None:
    """Remove the uniqueness validators that a database constraint backs.

    With them DRF would answer 400 before the write, where the constraint gives a 409.
    """
    backed = {frozenset(names) for names, _ in unique_keys(model)}
    if has_sync_key(model):  # No lock is taken on it, and save() would overwrite that row.
        backed.discard(frozenset([model._meta.pk.name]))

    def is_backed_together(check: Any) -> bool:
        if type(check) is not UniqueTogetherValidator:
            return False
        return frozenset(serializer.fields[name].source for name in check.fields) in backed

    for field in serializer.fields.values():
        if not field.read_only and frozenset([field.source]) in backed:
            field.validators = [check for check in field.validators if not _is_exact_unique(check)]
    serializer.validators = [
        check for check in serializer.validators if not is_backed_together(check)
    ]


def _is_exact_unique(check: Any) -> bool:
    return type(check) is UniqueValidator and check.lookup == "exact"


def explain_integrity_error(collection: Collection, error: IntegrityError) -> Exception:
    """Return the error that says why the database refused a write. Call this after the rollback."""
    row = getattr(error, "refused_instance", None)
    if isinstance(row, concrete(collection.model)):
        public = _public_names(collection)
        explanation = (
            _duplicate(collection, row, public)
            or _missing_value(row, public)
            or _broken_constraint(collection, row)
        )
        if explanation:
            return explanation
    reason = str(error).partition("\n")[0]
    if "check constraint" in reason.lower():
        return Refusal(400, f"The database refused a value: {reason[:200]}.")
    return Refusal(
        409,
        "This write conflicts with other data, or refers to a record that has just been deleted.",
    )


def _public_names(collection: Collection) -> dict[str, str]:
    """Map the model's field names to those that records use."""
    public = {}
    for name, field in collection.hooks.get_serializer().fields.items():
        target = model_field_of(collection.model, field.source)
        if target:
            public[target.name] = name
    public[id_field(collection.model).name] = "id"
    return public


def _duplicate(collection: Collection, row: Any, public: dict[str, str]) -> Exception | None:
    model = collection.model
    scope = getattr(scope_field(model), "name", None)
    for names, condition in unique_keys(model):
        duplicate = rivals(model, row, names, condition, collection.feed.using).first()
        if duplicate is None:
            continue
        distinguishing = [name for name in names if name != scope] or list(names)
        shown = [public[name] for name in distinguishing if name in public]
        *others, last = shown or distinguishing
        details = {"field": last, "existing": collection.readable(id_of(duplicate))}
        if not others:
            return Refusal(409, f"Another record has this {last}.", **details)
        problem = f"Another record has this {', '.join(others)} and {last}."
        return Refusal(409, problem, fields=[*others, last], **details)
    return None


def _missing_value(row: Any, public: dict[str, str]) -> Exception | None:
    for field in row._meta.fields:
        is_required = not (field.null or field.generated or field.primary_key)
        if is_required and getattr(row, field.attname) is None:
            return invalid(public.get(field.name, field.name), "This field is required.")
    return None


def _broken_constraint(collection: Collection, row: Any) -> Exception | None:
    for constraint in concrete(collection.model)._meta.constraints:
        try:
            constraint.validate(collection.model, row, using=collection.feed.using)
        except ValidationError as violation:
            status = 409 if isinstance(constraint, models.UniqueConstraint) else 400
            return Refusal(status, violation.messages[0])
    return None
