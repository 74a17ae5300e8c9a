"""Finds the rows that refer to given rows, for soft deletion and its undoing."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from typing import Any, TypeAlias

from django.db import models
from django.dispatch import Signal

from django_fieldspace.declarations import id_field, with_id
from django_fieldspace.tracking.transactions import join_queue

#: Primary keys, by concrete model.
KeysByModel: TypeAlias = dict[type[models.Model], set[Any]]
#: What ``delete()`` or ``restore()`` was called on.
Origin: TypeAlias = "models.Model | models.QuerySet[Any]"

BATCH = 900


def batches(keys: Collection[Any]) -> Iterator[list[Any]]:
    """Keys in order, so that row locks are taken in order, and few enough for one statement."""
    ordered = sorted(keys)
    return (ordered[start : start + BATCH] for start in range(0, len(ordered), BATCH))


def by_keys(
    model: type[models.Model], keys: Collection[Any], using: str
) -> Iterator[models.QuerySet[Any]]:
    return (model._base_manager.using(using).filter(pk__in=batch) for batch in batches(keys))


def keys_of(rows: models.QuerySet[Any], *, lock: bool) -> set[Any]:
    return _values_of(rows, "pk", lock=lock)


def by_ids(
    model: type[models.Model], ids: Collection[Any], using: str
) -> Iterator[models.QuerySet[Any]]:
    """As ``by_keys()``, for records' ids."""
    rows = model._base_manager.using(using)
    return (rows.filter(with_id(model, batch, "in")) for batch in batches(ids))


def ids_of(rows: models.QuerySet[Any], *, lock: bool) -> set[Any]:
    return _values_of(rows, id_field(rows.model).attname, lock=lock)


def _values_of(rows: models.QuerySet[Any], column: str, *, lock: bool) -> set[Any]:
    if lock:
        join_queue(rows)
        rows = rows.select_for_update(no_key=True, of=["self"])
    return set(rows.order_by("pk").values_list(column, flat=True))


def keys_to(model: type[models.Model]) -> list[models.ForeignKey[Any, Any]]:
    """The foreign keys that point at the model, or at a proxy of it."""
    return [
        relation.field
        for relation in model._meta.get_fields(include_hidden=True)
        if isinstance(relation, models.ManyToOneRel)
    ]


def referring(
    key: models.ForeignKey[Any, Any], targets: list[Any], using: str
) -> models.QuerySet[Any]:
    return key.model._base_manager.using(using).filter(**{f"{key.name}__pk__in": targets})


def generic_children(
    model: type[models.Model], keys: list[Any], using: str
) -> Iterator[models.QuerySet[Any]]:
    for field in model._meta.private_fields:
        if hasattr(field, "bulk_related_objects"):
            yield field.bulk_related_objects([model(pk=key) for key in keys], using)


def on_delete_of(key: models.ForeignKey[Any, Any]) -> Any:
    """The key's rule, with the database-level rules of Django 6.1 as their Python twins."""
    rule = key.remote_field.on_delete
    twins = {
        "CASCADE": models.CASCADE,
        "SET NULL": models.SET_NULL,
        "SET DEFAULT": models.SET_DEFAULT,
    }
    return twins.get(getattr(rule, "operation", ""), rule)


def send_for_each(signal: Signal, rows: KeysByModel, using: str, origin: Origin) -> None:
    """Only the rows of a model that has receivers are loaded."""
    for model, keys in rows.items():
        if not signal.has_listeners(model):
            continue
        for batch in by_keys(model, keys, using):
            for instance in batch.order_by("pk"):
                signal.send(model, instance=instance, using=using, origin=origin)


def counted(rows: KeysByModel) -> tuple[int, dict[str, int]]:
    """What Django's ``delete()`` returns: a total, and a count for each model."""
    counts = {model._meta.label: len(keys) for model, keys in rows.items() if keys}
    return sum(counts.values()), counts
