"""A viewset can read with other serializers than it updates with. Their values can come back too.

Each such value is put as the updating serializer shows it, so that it is an echo like any other.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from rest_framework import serializers

from django_fieldspace.api import edits, stock
from django_fieldspace.api.collection import Collection, collection_of
from django_fieldspace.api.http import media
from django_fieldspace.api.http.inner import Goal
from django_fieldspace.api.http.replies import Record, is_tombstone
from django_fieldspace.api.write import read_only
from django_fieldspace.api.write.submission import Submission
from django_fieldspace.declarations import id_of
from django_fieldspace.documents import same


@dataclass(frozen=True)
class Reading:
    """A record as one of the caller's reads shows it."""

    serializer: Any
    record: Record


def translate(collection: Collection, serializer: Any, sent: Submission, before: Record) -> bool:
    """Before validation. Return whether what was sent is a copy of the record, as any read has it.

    A value is compared only with what this caller is shown, so the answer reveals nothing.
    """
    is_copy = sent.is_copy_of(before)
    for reading in _other_readings(collection, serializer):
        is_its_copy = sent.is_copy_of(reading.record)
        is_copy = is_copy or is_its_copy
        for name, value in (sent.fields or {}).items():
            if name not in reading.record:
                continue
            if _is_echo(serializer, reading, name, value, is_copy=is_its_copy):
                _put_back(serializer, name, value, before, is_copy=is_its_copy)
    return is_copy


def _other_readings(collection: Collection, serializer: Any) -> Iterator[Reading]:
    row = serializer.instance
    hooks = collection.hooks
    if not stock.overrides(hooks.viewset, "get_serializer_class", "get_serializer"):
        return
    for action, key in (("retrieve", id_of(row)), ("list", None)):
        visit = hooks.ask(action, key, Goal.AUTHORISATION)
        if not visit.is_allowed():
            continue
        reader = collection_of(visit.view)
        other = reader.hooks.get_serializer(row)
        if type(other) is type(serializer) and other.fields.keys() == serializer.fields.keys():
            continue
        record = _listed(reader, id_of(row)) if key is None else collection.readable(key)
        if record is not None:
            yield Reading(other, media.as_sent(record))


def _listed(reader: Collection, key: Any) -> Record | None:
    """None also if the project's code may edit the list's response, which could hide a field."""
    if edits.can_edit(reader.hooks.viewset):
        return None
    row = reader.feed.find(key)
    if row is None:
        return None
    [record] = reader.page_presenter().present([row])
    return None if is_tombstone(record) else record


def _is_echo(serializer: Any, reading: Reading, name: str, value: Any, *, is_copy: bool) -> bool:
    """What cannot be written is held to the rules of a read-only field."""
    field = serializer.fields.get(name)
    if field is not None and not field.read_only:
        return same(value, reading.record[name])
    model = type(serializer.instance)
    try:
        read_only.require_unchanged(
            reading.serializer, model, {name: value}, reading.record, is_copy=is_copy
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
