"""Works out which rows an action would reach, without changing any."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from django.contrib.admin.utils import NestedObjects
from django.db import models, transaction

from django_fieldspace.declarations import concrete
from django_fieldspace.models import relations
from django_fieldspace.models.relations import KeysByModel
from django_fieldspace.models.restoration import restore_quietly
from django_fieldspace.models.tables import ClearedLink


@dataclass(frozen=True)
class Restoration:
    restored: KeysByModel
    #: The rows whose foreign keys are put back.
    relinked: KeysByModel


def of_removal(rows: Iterable[models.Model], using: str) -> KeysByModel:
    """The rows, and all that Django's cascade would remove with them."""
    collector = NestedObjects(using=using)
    collector.collect(list(rows))
    reached: KeysByModel = defaultdict(set)
    for found in collector.model_objs.values():
        for row in found:
            reached[concrete(type(row))].add(row.pk)
    return reached


def of_restoration(row: models.Model, using: str) -> Restoration:
    """Restores the row and takes that back, so that the answer cannot differ from the deed.

    Raises the ``IntegrityError`` that restoring it would.
    """
    with transaction.atomic(using):
        restored = restore_quietly(type(row)._base_manager.filter(pk=row.pk), using)
        transaction.set_rollback(True, using)
    relinked: KeysByModel = defaultdict(set)
    for model, keys in restored.items():
        for batch in relations.by_keys(model, keys, using):
            for holders in _unlinked_from(batch, using):
                relinked[concrete(holders.model)] |= relations.keys_of(holders, lock=False)
    return Restoration(restored, relinked)


def _unlinked_from(deleted: models.QuerySet[Any], using: str) -> Iterator[models.QuerySet[Any]]:
    """The rows whose keys to these were cleared, and have not been given another value since."""
    links = ClearedLink.objects.using(using).filter(deletion__in=deleted.values("sync_deletion"))
    if not links.exists():
        return
    for field in relations.keys_to(deleted.model):
        targets = deleted.values_list(field.target_field.attname, flat=True)
        of_field = links.filter(
            model=field.model._meta.label_lower,
            field=field.name,
            target__in=[str(target) for target in targets],
        )
        record_ids: defaultdict[str | None, list[str]] = defaultdict(list)
        for replacement, record_id in of_field.values_list("replacement", "record_id"):
            record_ids[replacement].append(record_id)
        for replacement, keys in record_ids.items():
            for holders in relations.by_keys(field.model, keys, using):
                yield holders.filter(**{field.attname: replacement})
