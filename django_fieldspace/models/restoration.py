"""Undoes a soft deletion: its rows, its cascade, and the foreign keys that it cleared."""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Iterator
from typing import Any
from uuid import UUID

from django.apps import apps
from django.core.exceptions import FieldDoesNotExist
from django.db import models

from django_fieldspace.declarations import concrete, is_soft
from django_fieldspace.models import relations
from django_fieldspace.models.relations import KeysByModel, Origin
from django_fieldspace.models.tables import ClearedLink
from django_fieldspace.signals import post_restore
from django_fieldspace.tracking.transactions import join_queue, writing


def restore(roots: models.QuerySet[Any], using: str, origin: Origin) -> KeysByModel:
    """Bring back the deleted rows among ``roots``, and what was deleted with them, or nothing."""
    with writing(using):
        restored = restore_quietly(roots, using)
        relations.send_for_each(post_restore, restored, using, origin)
    return restored


def restore_quietly(roots: models.QuerySet[Any], using: str) -> KeysByModel:
    """The same with no signal, for a trial that will be rolled back."""
    model = concrete(roots.model)
    with writing(using):
        asked = set(roots.using(using).values_list("pk", flat=True))
        found: defaultdict[UUID | None, set[Any]] = defaultdict(set)
        for rows in relations.by_keys(model, asked, using):
            join_queue(rows)
            locked = rows.filter(deleted=True).select_for_update(no_key=True).order_by("pk")
            for key, token in locked.values_list("pk", "sync_deletion"):
                found[token].add(key)
        restored: KeysByModel = defaultdict(set)
        # A row that waits for another parent joins its deletion, which may be undone next.
        for token, keys in found.items():
            reached = _cascade(model, keys, token, using)
            if token:
                _leave_to_other_deletions(reached, {model: keys}, token, using)
            for child, child_keys in reached.items():
                restored[child] |= child_keys
                for rows in relations.by_keys(child, child_keys, using):
                    rows.update(deleted=False, sync_deletion=None)
                if token:
                    _put_links_back(child, child_keys, token, using)
    return restored


def _cascade(
    model: type[models.Model], keys: set[Any], token: UUID | None, using: str
) -> KeysByModel:
    """The rows below these that the same deletion took. One made with ``update()`` has no token."""
    reached: KeysByModel = defaultdict(set, {model: set(keys)})
    if not token:
        return reached
    queue = deque((model, batch) for batch in relations.batches(keys))
    while queue:
        for children in _children(*queue.popleft(), using):
            child = concrete(children.model)
            taken = children.filter(deleted=True, sync_deletion=token)
            new = relations.keys_of(taken, lock=True) - reached[child]
            reached[child] |= new
            queue.extend((child, batch) for batch in relations.batches(new))
    return reached


def _children(
    model: type[models.Model], keys: list[Any], using: str
) -> Iterator[models.QuerySet[Any]]:
    every = []
    for key in relations.keys_to(model):
        if relations.on_delete_of(key) is models.CASCADE:
            every.append(relations.referring(key, keys, using))
    every += relations.generic_children(model, keys, using)
    return (rows for rows in every if is_soft(rows.model))


def _leave_to_other_deletions(
    reached: KeysByModel, roots: KeysByModel, token: UUID, using: str
) -> None:
    """Keep a row deleted while another of its parents is, and let it come back with that one."""
    while True:
        waiting = list(_with_deleted_parent(reached, roots, using))
        if not waiting:
            return
        for model, key, other in waiting:
            reached[model].discard(key)
            model._base_manager.using(using).filter(pk=key).update(sync_deletion=other)
            for _, links in _cleared_links(model, {key}, token, using):
                links.update(deletion=other)


def _with_deleted_parent(
    reached: KeysByModel, roots: KeysByModel, using: str
) -> Iterator[tuple[type[models.Model], Any, UUID]]:
    for model, keys in reached.items():
        below_roots = keys - roots.get(model, set())
        for field in _keys_to_soft_parents(model):
            parent = concrete(field.remote_field.model)
            token = f"{field.name}__sync_deletion"
            parent_is_deleted = {f"{field.name}__deleted": True, f"{token}__isnull": False}
            for rows in relations.by_keys(model, below_roots, using):
                orphans = rows.filter(**parent_is_deleted)
                found = orphans.values_list("pk", f"{field.name}__pk", token)
                for key, parent_key, deletion in found:
                    if parent_key not in reached.get(parent, ()):
                        yield model, key, deletion


def _keys_to_soft_parents(model: type[models.Model]) -> Iterator[models.ForeignKey[Any, Any]]:
    for field in model._meta.fields:
        if not isinstance(field, models.ForeignKey):
            continue
        if relations.on_delete_of(field) is models.CASCADE and is_soft(field.remote_field.model):
            yield field


def _cleared_links(
    model: type[models.Model], keys: set[Any], token: UUID, using: str
) -> Iterator[tuple[models.ForeignKey[Any, Any], models.QuerySet[ClearedLink]]]:
    """The keys to these rows that the deletion cleared."""
    links = ClearedLink.objects.using(using).filter(deletion=token)
    if not links.exists():
        return
    for field in relations.keys_to(model):
        of_field = links.filter(model=field.model._meta.label_lower, field=field.name)
        for rows in relations.by_keys(model, keys, using):
            targets = rows.values_list(field.target_field.attname, flat=True)
            yield field, of_field.filter(target__in=[str(target) for target in targets])


def _put_links_back(model: type[models.Model], keys: set[Any], token: UUID, using: str) -> None:
    """A key that was given another value since stays as it is."""
    for field, links in _cleared_links(model, keys, token, using):
        holders: defaultdict[tuple[str, str | None], list[str]] = defaultdict(list)
        for link in links:
            holders[link.target, link.replacement].append(link.record_id)
        for (target, replacement), record_ids in holders.items():
            for rows in relations.by_keys(field.model, record_ids, using):
                rows.filter(**{field.attname: replacement}).update(**{field.attname: target})
        links.delete()


def forget_cleared_links(using: str) -> None:
    """Drop what was kept for deletions that can no longer be undone, as their rows are gone."""
    links = ClearedLink.objects.using(using)
    for label, name in links.values_list("model", "field").distinct():
        stale = links.filter(model=label, field=name)
        try:
            target: Any = apps.get_model(label)._meta.get_field(name).related_model
        except (LookupError, FieldDoesNotExist):
            target = None
        if target and is_soft(target):
            undoable = target._base_manager.using(using).filter(
                deleted=True, sync_deletion__isnull=False
            )
            stale = stale.exclude(deletion__in=undoable.values("sync_deletion"))
        stale.delete()
