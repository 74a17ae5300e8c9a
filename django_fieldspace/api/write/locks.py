"""A write is authorised on the row as it is found, and only then locks it.

So nobody holds, or waits for, a lock on a row that they may not write.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from django.db import models

from django_fieldspace.api.collection import Collection
from django_fieldspace.declarations import is_soft, label_of, with_id
from django_fieldspace.tracking.transactions import tracker_for


class Overtaken(BaseException):
    """The row changed between the check and the lock. No handler should catch this."""


@dataclass(frozen=True)
class Holder:
    """The row that has an id, whether or not the caller may see it."""

    pk: Any
    position: int
    deleted: bool = False


def is_live(holder: Holder | None) -> bool:
    return holder is not None and not holder.deleted


def peek(collection: Collection, key: Any) -> Holder | None:
    return _holder(_own_row(collection, key))


def lock(collection: Collection, key: Any) -> Holder | None:
    """Keep other writers off this id until the commit."""
    tracker_for(collection.feed.using).lock_records(label_of(collection.model), [str(key)])
    return _holder(_own_row(collection, key).select_for_update(no_key=True, of=["self"]))


def _own_row(collection: Collection, key: Any) -> models.QuerySet[Any]:
    rows = collection.model._base_manager.using(collection.feed.using)
    return rows.filter(with_id(collection.model, key)).order_by()


def _holder(rows: models.QuerySet[Any]) -> Holder | None:
    columns = ["sync_position", "deleted"] if is_soft(rows.model) else ["sync_position"]
    return next((Holder(*values) for values in rows.values_list("pk", *columns)), None)
