"""Creates several records at once, for a batch whose requests differ only in their data."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from django.db import models

from django_fieldspace.api.collection import Collection
from django_fieldspace.api.fastpath import inserts
from django_fieldspace.api.write import fields, keys, orphaned_files, validation
from django_fieldspace.api.write.submission import Submission
from django_fieldspace.api.write.writer import Outcome, Terms, Writer
from django_fieldspace.backends.transactions import tracker_for, writing
from django_fieldspace.declarations import id_field, label_of
from django_fieldspace.feed.primary import reading_primary
from django_fieldspace.models import deletion


class Unusual(Exception):
    """One of the requests asks for more than a new row."""


def create_records(collection: Collection, wanted: Sequence[validation.New]) -> list[Outcome]:
    """The outcomes of all, or of the first alone. Any error leaves nothing written."""
    if not all(_has_only_fields(new.sent) for new in wanted):
        raise Unusual("a request has permissions or a stamp")
    using = collection.feed.using
    writer = Writer(collection)
    with reading_primary(), orphaned_files.removed_on_failure(), writing(using):
        _claim(collection, [new.key for new in wanted if new.key is not None])
        drafts = validation.validate_all_new(collection, wanted)
        for new, draft in zip(wanted, drafts, strict=True):
            if fields.read_only_part(draft.serializer, new.sent.fields or {}):
                raise Unusual("a request has a read-only field")
        values = [draft.serializer.validated_data for draft in drafts]
        rows = inserts.insert(collection.model, values, using)
        outcomes = []
        for new, draft, row in zip(wanted, drafts, rows, strict=False):
            draft.serializer.instance = row
            outcomes.append(writer.finish_new(draft, new.sent, Terms()))
        return outcomes


def _has_only_fields(sent: Submission) -> bool:
    return sent.permissions is None and sent.last_modified is None


def _claim(collection: Collection, ids: list[Any]) -> None:
    """Look before locking, so that no id is locked whose row the caller may not write."""
    if not ids:
        return
    if isinstance(id_field(collection.model), models.AutoField) or len(set(ids)) < len(ids):
        raise Unusual("an id is not a new one")
    _require_vacant(collection, ids)
    tracker_for(collection.feed.using).lock_records(label_of(collection.model), map(str, ids))
    _require_vacant(collection, ids)
    for key in ids:
        keys.claim(collection, key, None)


def _require_vacant(collection: Collection, ids: list[Any]) -> None:
    holders = deletion.by_ids(collection.model, ids, collection.feed.using)
    if any(rows.exists() for rows in holders):
        raise Unusual("an id is not a new one")
