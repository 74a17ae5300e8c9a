"""Keeps the stored value of a field that a client sends back as it was shown.

Such a value is not validated again. It is compared with what the caller is shown, never with what
is stored, so it reveals nothing.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from django.core import exceptions as django_exceptions
from django.db import models
from rest_framework import exceptions, serializers
from rest_framework.fields import SkipField

from django_fieldspace.api import traits
from django_fieldspace.api.collection import Collection, collection_of
from django_fieldspace.api.http import media
from django_fieldspace.api.http.messages import Record, is_tombstone
from django_fieldspace.api.subrequests import StopAfter
from django_fieldspace.api.write import fields
from django_fieldspace.api.write.fields import is_file_field, model_field_of
from django_fieldspace.api.write.submission import Submission
from django_fieldspace.declarations import id_of
from django_fieldspace.models.documents import same

REFUSALS = (exceptions.ValidationError, django_exceptions.ValidationError)
ROWS = (models.Model, models.Manager, models.QuerySet)
#: Stands for a stored value that cannot be put in the form that its field's validation gives.
UNKNOWN = object()


def keep_unchanged(
    serializer: Any, row: models.Model, shown: Mapping[str, Any], *, is_copy: bool
) -> set[str]:
    """Keep the stored values of the writable fields that were sent back, and return their names.

    Call this before validation. Null can stand for what cannot be shown. Unless it came in a copy
    of the record, it clears that.
    """
    model = type(row)
    sent = serializer.initial_data
    writable = {
        name: field
        for name, field in serializer.fields.items()
        if name in sent and not field.read_only
    }
    unchanged = {
        name
        for name, field in writable.items()
        if name in shown and _is_unchanged(field, row, sent[name], shown[name])
    }
    if not is_copy:
        unchanged -= {
            name for name in unchanged if sent[name] is None and writable[name].allow_null
        }
    if not unchanged:
        return unchanged
    changed = [_target(model, field) for name, field in writable.items() if name not in unchanged]
    for name in unchanged:
        field = writable[name]
        is_overruled = field.source != "*" and _target(model, field) in changed
        # A hook would take a file in the validated data for a new one.
        is_left_out = is_overruled or is_file_field(field, model)
        UnchangedValue(field, row, sent[name], shown, is_left_out).install()
    return unchanged


class UnchangedValue:
    """Replaces a field's validation and its ``validate_<name>()``, to yield the stored value."""

    def __init__(
        self, field: Any, owner: Any, sent: Any, record: Mapping[str, Any], is_left_out: bool
    ) -> None:
        self.field = field
        self.owner = owner
        self.sent = sent
        #: The whole record, as it is shown.
        self.record = record
        self.is_left_out = is_left_out
        self.is_kept = False
        self.method_name = f"validate_{field.field_name}"
        self.validate = field.run_validation
        self.method: Any = getattr(field.parent, self.method_name, None)

    def install(self) -> None:
        vars(self.field)["run_validation"] = self.run_validation
        if self.method is not None:
            vars(self.field.parent)[self.method_name] = self.run_method

    def remove(self) -> None:
        vars(self.field)["run_validation"] = self.validate
        if self.method is not None:
            vars(self.field.parent)[self.method_name] = self.method

    def run_validation(self, data: Any = serializers.empty) -> Any:
        if not same(data, self.sent):  # The serializer's to_internal_value() has replaced it.
            return self.validate(data)
        if self.is_left_out:
            raise SkipField
        if isinstance(self.field, serializers.BaseSerializer) and data is not None:
            self._keep_nested()
            return self.validate(data)
        value = _stored(self.field, self.owner, is_shown_as_null=data is None)
        if value is UNKNOWN:
            return self.validate(data)
        self.is_kept = True
        for validator in self.field.validators:
            if value is not None and getattr(validator, "requires_context", False):
                self._check(validator, value, self.field)
        return value

    def run_method(self, value: Any) -> Any:
        if not self.is_kept:
            return self.method(value)
        if value is not None or self.field.allow_null:
            self._check(self.method, value)
        return value

    def _check(self, check: Callable[..., Any], *arguments: Any) -> None:
        """Run a check, and raise only if new values of other fields are what make it fail."""
        try:
            check(*arguments)
        except REFUSALS:
            if self._passes_unchanged(check, *arguments):
                raise

    def _passes_unchanged(self, check: Callable[..., Any], *arguments: Any) -> bool:
        root = self.field.root
        sent = root.initial_data
        root.initial_data = {**sent, **self.record}
        try:
            check(*arguments)
        except REFUSALS:
            return False
        finally:
            root.initial_data = sent
        return True

    def _keep_nested(self) -> None:
        """Keep nested values too. One child validates every item, so patch it for each in turn."""
        stored = _attribute(self.field, self.owner)
        if stored is None or stored is UNKNOWN:
            return
        child = getattr(self.field, "child", self.field)
        if child is self.field:
            pairs = [(stored, self.sent)]
        else:
            items = list(stored.all() if isinstance(stored, models.Manager) else stored)
            is_in_step = traits.is_stock(type(self.field)) and len(items) == len(self.sent)
            pairs = list(zip(items, self.sent, strict=True)) if is_in_step else []
        if not pairs or not isinstance(child, serializers.Serializer):
            return
        turns = itertools.cycle(pairs)
        validate = self.validate if child is self.field else child.run_validation

        def run_validation(data: Any = serializers.empty) -> Any:
            owner, item = next(turns)
            unchanged = [
                UnchangedValue(field, owner, item[name], self.record, is_left_out=False)
                for name, field in child.fields.items()
                if isinstance(item, Mapping) and name in item and not field.read_only
            ]
            for value in unchanged:
                value.install()
            try:
                return validate(data)
            finally:
                for value in unchanged:
                    value.remove()

        if child is self.field:
            self.validate = run_validation
        else:
            vars(child)["run_validation"] = run_validation


def _is_unchanged(field: Any, row: models.Model, sent: Any, shown: Any) -> bool:
    if same(sent, shown):
        return True
    are_lists = isinstance(sent, list) and isinstance(shown, list)
    if not are_lists or not isinstance(field, serializers.ManyRelatedField):
        return False
    # Rows that have no order can come in another each time.
    if sorted(map(media.dumps, sent)) != sorted(map(media.dumps, shown)):
        return False
    return not getattr(field.get_attribute(row), "ordered", True)


def _target(model: type[models.Model], field: Any) -> Any:
    return model_field_of(model, field.source) or field.source


def _stored(field: Any, owner: Any, *, is_shown_as_null: bool) -> Any:
    """Return the stored value as validation would give it, or ``UNKNOWN``."""
    target = model_field_of(type(owner), field.source) if isinstance(owner, models.Model) else None
    if isinstance(field, serializers.ManyRelatedField):
        related = _attribute(field, _without_prefetches(owner) if target else owner)
        return related if related is UNKNOWN else list(related or ())
    if target is not None and not target.many_to_many:
        column = getattr(owner, target.attname)
        if field.source == target.attname or column is None:
            return column
        if isinstance(field, serializers.RelatedField):
            return _related_row(owner, target)
        if is_shown_as_null:  # The row that it points at is hidden, and null would clear the key.
            raise SkipField
        return UNKNOWN
    if field.source == "*" or not traits.is_stock(type(field)):
        return UNKNOWN
    if isinstance(field, serializers.RelatedField):  # Its own get_attribute() gives only the key.
        return _attribute(super(serializers.RelatedField, field), owner)
    value = _attribute(field, owner)
    return UNKNOWN if isinstance(value, ROWS) else value


def _without_prefetches(row: models.Model) -> models.Model:
    """Return a bare copy of the row. A prefetch can hide links, which ``set()`` would remove."""
    return type(row).from_db(row._state.db, [row._meta.pk.attname], [row.pk])


def _attribute(field: Any, owner: Any) -> Any:
    try:
        return field.get_attribute(owner)
    except SkipField:
        return UNKNOWN


def _related_row(owner: models.Model, target: Any) -> models.Model:
    """Return the related row, even if a manager or a prefetch hides it. Skip the field if none."""
    related: models.Model | None = target.get_cached_value(owner, None)
    if related is None:
        rows = target.related_model._base_manager.db_manager(hints={"instance": owner})
        key = getattr(owner, target.attname)
        related = rows.filter(**{target.target_field.attname: key}).first()
    if related is None:
        raise SkipField
    return related


# Values that a read showed through another serializer than the updating one


@dataclass(frozen=True)
class ShownRecord:
    """A record as one of the caller's reads shows it."""

    serializer: Any
    record: Record


def translate_other_reads(
    collection: Collection, serializer: Any, sent: Submission, before: Record
) -> bool:
    """Rewrite values that another serializer showed as the updating one shows them.

    Call this before validation, so that they count as unchanged. Return whether what was sent is a
    copy of the record, as any of the caller's reads shows it.
    """
    is_copy = sent.is_copy_of(before)
    for shown in _other_reads(collection, serializer):
        is_its_copy = sent.is_copy_of(shown.record)
        is_copy = is_copy or is_its_copy
        for name, value in (sent.fields or {}).items():
            if name not in shown.record:
                continue
            if _is_sent_back(serializer, shown, name, value, is_copy=is_its_copy):
                _put_back(serializer, name, value, before, is_copy=is_its_copy)
    return is_copy


def _other_reads(collection: Collection, serializer: Any) -> Iterator[ShownRecord]:
    row = serializer.instance
    hooks = collection.hooks
    if not (hooks.traits.get_serializer_class or hooks.traits.get_serializer):
        return
    for action, key in (("retrieve", id_of(row)), ("list", None)):
        read = hooks.ask(action, key, StopAfter.GUARDS)
        if not read.is_allowed():
            continue
        reader = collection_of(read.view)
        other = reader.hooks.get_serializer(row)
        if type(other) is type(serializer) and other.fields.keys() == serializer.fields.keys():
            continue
        record = _listed(reader, id_of(row)) if key is None else collection.readable(key)
        if record is not None:
            yield ShownRecord(other, media.as_sent(record))


def _listed(reader: Collection, key: Any) -> Record | None:
    """Return the record as the list shows it, or None.

    It is also None if the project's code may edit the list's response, which could hide a field.
    """
    if reader.hooks.traits.wraps_list:
        return None
    row = reader.feed.find(key)
    if row is None:
        return None
    [record] = reader.page_presenter().present([row])
    return None if is_tombstone(record) else record


def _is_sent_back(
    serializer: Any, shown: ShownRecord, name: str, value: Any, *, is_copy: bool
) -> bool:
    """Whether the value is as this read showed it. An unwritable one is compared as read-only."""
    field = serializer.fields.get(name)
    if field is not None and not field.read_only:
        return same(value, shown.record[name])
    model = type(serializer.instance)
    try:
        fields.require_unchanged(
            shown.serializer, model, {name: value}, shown.record, is_copy=is_copy
        )
    except serializers.ValidationError:
        return False
    return True


def _put_back(serializer: Any, name: str, value: Any, before: Record, *, is_copy: bool) -> None:
    field = serializer.fields.get(name)
    if value is None and not is_copy and field is not None and field.allow_null:
        return  # On its own, null clears what the read could not show.
    if name in before:
        serializer.initial_data[name] = before[name]
        return
    serializer.initial_data.pop(name, None)
    if field is not None:  # It is write-only, and stays as it is when it is omitted.
        field.required = False
        field.default = serializers.empty
