"""Decides where a write may put a row: under which id, and in which scope."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from django.core.exceptions import ValidationError
from django.db import models
from rest_framework import serializers

from django_fieldspace.api.errors import Refusal, invalid
from django_fieldspace.api.records import RESERVED_IDS
from django_fieldspace.api.submission import model_field_of
from django_fieldspace.models.deletion import vacate
from django_fieldspace.models.relations import is_soft
from django_fieldspace.tracking.layout import AnyField, is_owner, value_field

if TYPE_CHECKING:
    from django_fieldspace.api.resource import Resource


NOT_BORROWED = object()


class Placement:
    def __init__(self, view: Resource) -> None:
        self.view, self.model, self.audience = view, view.model, view.feed.view
        self.key_field, self.scope_field = self.model._meta.pk, self.audience.field
        self._left_to_hooks = False
        #: The scope of a row that the caller writes only because it is shared with them.
        self._borrowed: Any = NOT_BORROWED

    def claim(self, key: Any, *, is_held: bool) -> int | None:
        """Clear the way for a new record under an id that the caller sees no record under.

        Return the stamp of the caller's tombstone for it, if that had to be looked up. Looking takes
        the transaction's stamps, which a batch puts off for as long as it can.
        """
        feed, previous = self.view.feed, None
        held: Any = self.model._base_manager.using(feed.using).filter(pk=key).first() if is_held else None
        if held is not None and is_soft(self.model) and held.deleted and self._could_create(held):
            previous = feed.last_stamps([key]).get(key, held.last_modified)
            vacate(self.model, key, feed.using)
            return previous
        if isinstance(self.key_field, models.AutoField):
            previous = feed.last_stamps([key]).get(key) if held is None else None
            if previous is None:  # The same answer whether or not someone else holds it.
                raise invalid("id", "The server assigns the ids of this collection. POST the record without one.")
        if held is not None:
            raise self.taken()
        self.check_id(key)
        try:
            value_field(self.key_field).run_validators(key)
        except ValidationError as error:
            raise invalid("id", error.messages[0]) from error
        return previous

    def taken(self) -> Refusal:
        return Refusal(403, "You may not write a record with this id.")

    def check_id(self, key: Any) -> None:
        if (text := str(key)) in (*RESERVED_IDS, ".", "..") or "/" in text or not text.strip():
            raise invalid(
                "id",
                f"An id is required, has no slash, and is none of: {', '.join(RESERVED_IDS)}, '.', '..'.",
            )

    def prepare(self, serializer: Any, fields: dict[str, Any], key: Any, row: Any) -> None:
        """Before validation: the id comes from the URL, and a scope that can be inferred is optional."""
        if key is None and self.scope_field is None:
            return
        for name, field in serializer.fields.items():
            target = None if field.read_only else model_field_of(self.model, field)
            if target is self.key_field and key is not None and row is None:
                fields.setdefault(name, key if isinstance(key, int) else str(key))
            elif target is self.key_field and row is not None:
                field.required, field.default = False, serializers.empty
            elif target is not None and target is self.scope_field:
                if row is not None:
                    field.required, field.default = False, serializers.empty
                elif self._own_scope() is not None:
                    field.required = False
                    field.default = serializers.empty if field.default is None else field.default

    def complete(self, serializer: Any, key: Any, row: Any) -> None:
        """After validation: add the id and the scope to what is saved, or check those that were sent."""
        validated = serializer.validated_data
        if key is not None:
            if _given(validated, self.key_field, key) != key:
                raise invalid("id", "This differs from the record's id, which cannot change.")
            if row is None and self.key_field.name not in validated:
                validated[self.key_field.attname] = key
        if (field := self.scope_field) is None:
            return
        if row is not None and not self._in_scope(row):
            self._borrowed = getattr(row, field.attname)
            sent = any(
                item.source in (field.name, field.attname)
                for name, item in serializer.fields.items()
                if name in serializer.initial_data
            )
            if sent and _given(validated, field, self._borrowed) != self._borrowed:
                raise Refusal(403, f"This record is only shared with you: its {field.name} stays.", field=field.name)
            for name in (field.name, field.attname):
                validated.pop(name, None)
        elif field.name in validated or field.attname in validated:
            if not self.audience.includes(_given(validated, field, None)):
                raise self._foreign_scope()
        elif row is None and (scope := self._own_scope()) is not None:
            # Under the field's name, so that a hook's save(owner=...) replaces it.
            if isinstance(field, models.ForeignKey) and not isinstance(scope, models.Model):
                targets = field.target_field.model._base_manager
                scope = targets.filter(**{field.target_field.attname: scope}).first()
            validated[field.name] = scope
        elif row is None and self.audience.values == frozenset():
            raise self._foreign_scope()
        else:
            self._left_to_hooks = row is None

    def keep_owner(self, row: Any) -> None:
        """Undo a hook's ``save(owner=request.user)`` on a shared row."""
        field = self.scope_field
        if field and self._borrowed is not NOT_BORROWED and getattr(row, field.attname) != self._borrowed:
            setattr(row, field.attname, self._borrowed)
            row.save(update_fields=[field.name])

    def check_scope(self, row: Any) -> None:
        """After the write, since a hook or ``save()`` can set the scope too."""
        if self._in_scope(row) or self._borrowed is not NOT_BORROWED:
            return
        if self._left_to_hooks and self.scope_field:
            raise invalid(self.scope_field.name, "This field is required, because you have more than one.")
        raise self._foreign_scope()

    def _in_scope(self, row: Any) -> bool:
        return self.scope_field is None or self.audience.in_scope(row)

    def _could_create(self, row: Any) -> bool:
        return self.audience.in_scope(row) if self.scope_field else self.audience.writes(row)

    def _own_scope(self) -> Any:
        """Where a new row goes when the client does not say: the caller's own scope, or their only one."""
        user, scopes = self.view.request.user, self.audience.values
        if is_owner(self.scope_field) and isinstance(user, models.Model) and self.audience.includes(user):
            return user
        return next(iter(scopes)) if scopes and len(scopes) == 1 else None

    def _foreign_scope(self) -> Refusal:
        name = getattr(self.scope_field, "name", "")
        return Refusal(403, f"You may not place a record in this {name}.", field=name)


def _given(validated: dict[str, Any], field: AnyField, default: Any) -> Any:
    value = validated.get(field.name, validated.get(field.attname, default))
    if isinstance(field, models.ForeignKey) and isinstance(value, models.Model):
        return getattr(value, field.target_field.attname)
    return value
