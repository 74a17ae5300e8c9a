"""Soft deletion: marks rows and their cascade as deleted, hides them, and restores them."""

from __future__ import annotations

import ast
import re
import uuid
from collections import defaultdict, deque
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias
from uuid import UUID

from django.apps import apps
from django.core.exceptions import FieldDoesNotExist
from django.db import connections, models
from django.dispatch import Signal

from django_fieldspace.backends.transactions import join_queue, writing
from django_fieldspace.declarations import concrete, id_field, is_soft, with_id
from django_fieldspace.models.tables import ClearedLink
from django_fieldspace.signals import post_restore, post_soft_delete

#: Primary keys, by concrete model.
KeysByModel: TypeAlias = dict[type[models.Model], set[Any]]
#: What ``delete()`` or ``restore()`` was called on.
Origin: TypeAlias = "models.Model | models.QuerySet[Any]"

BATCH = 900
#: How 0.2.0 wrote a UUID that is part of a composite key.
UUID_CALL = re.compile(r"UUID\(('[0-9a-f-]+')\)")

#: Relations, each from the model that the one before it reaches.
Path = Sequence[Any]


def batches(keys: Collection[Any]) -> Iterator[list[Any]]:
    """Return the keys in batches that fit a statement, and in order, as row locks must be."""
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
    """Return ``by_keys()`` for records' ids."""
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
    """Return the foreign keys that point at the model, or at a proxy of it."""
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
    """Return the key's rule, with Django 6.1's database-level rules as their Python equivalents."""
    rule = key.remote_field.on_delete
    equivalents = {
        "CASCADE": models.CASCADE,
        "SET NULL": models.SET_NULL,
        "SET DEFAULT": models.SET_DEFAULT,
    }
    return equivalents.get(getattr(rule, "operation", ""), rule)


def send_for_each(signal: Signal, rows: KeysByModel, using: str, origin: Origin) -> None:
    """Send the signal for each row. Only the rows of a model that has receivers are loaded."""
    for model, keys in rows.items():
        if not signal.has_listeners(model):
            continue
        for batch in by_keys(model, keys, using):
            for instance in batch.order_by("pk"):
                signal.send(model, instance=instance, using=using, origin=origin)


def counted(rows: KeysByModel) -> tuple[int, dict[str, int]]:
    """Return a total and a count for each model, as Django's ``delete()`` does."""
    counts = {model._meta.label: len(keys) for model, keys in rows.items() if keys}
    return sum(counts.values()), counts


# Deleting


class Deletion:
    """What soft-deleting some rows would do. Making one changes nothing.

    The ``on_delete`` functions are called as Django calls them, with this in the collector's place.
    """

    def __init__(self, roots: models.QuerySet[Any], using: str, *, lock: bool = False) -> None:
        self.using = using
        self.lock = lock
        self.rows: KeysByModel = defaultdict(set)
        self.protected: set[models.Model] = set()
        self._restricted: list[models.QuerySet[Any]] = []
        self._updates: list[tuple[models.ForeignKey[Any, Any], Any, models.QuerySet[Any]]] = []
        self._queue: deque[tuple[type[models.Model], list[Any]]] = deque()
        model = concrete(roots.model)
        # The roots are read apart from the lock: DISTINCT or an aggregate would bar taking it.
        root_keys = set(roots.using(using).values_list("pk", flat=True))
        for rows in by_keys(model, root_keys, using):
            self.collect(rows)
        while self._queue:
            self._follow(*self._queue.popleft())
        self.restricted: set[models.Model] = set()
        for rows in self._restricted:
            self.restricted.update(row for row in rows if not self._includes(row))

    def collect(self, rows: models.QuerySet[Any], **kwargs: Any) -> None:
        model = concrete(rows.model)
        if is_soft(model):
            found = keys_of(rows.filter(deleted=False), lock=self.lock) - self.rows[model]
            self.rows[model] |= found
            self._queue.extend((model, batch) for batch in batches(found))

    def add_field_update(
        self, field: models.ForeignKey[Any, Any], value: Any, rows: models.QuerySet[Any]
    ) -> None:
        if isinstance(value, models.Model):
            value = value.pk
        self._updates.append((field, value, rows))

    def add_restricted_objects(
        self, field: models.ForeignKey[Any, Any], rows: models.QuerySet[Any]
    ) -> None:
        self._restricted.append(rows)

    def add_dependency(self, *args: Any, **kwargs: Any) -> None:
        """Do nothing: no row is removed, so their order does not matter."""

    def cleared(self) -> Iterator[tuple[models.ForeignKey[Any, Any], Any, dict[Any, Any]]]:
        """Yield each key that gets a new value, that value, and its old one in rows that stay."""
        for field, value, rows in self._updates:
            if self.lock:
                join_queue(rows)
                rows = rows.select_for_update(no_key=True, of=["self"])
            gone = self.rows.get(concrete(field.model), set())
            # Django cannot lock rows whose composite key is selected as "pk".
            names = [part.attname for part in field.model._meta.pk_fields]
            found = rows.order_by("pk").values_list(*names, field.attname)
            held = {tuple(key) if key[1:] else key[0]: target for *key, target in found}
            yield field, value, {key: target for key, target in held.items() if key not in gone}

    def _includes(self, row: models.Model) -> bool:
        return row.pk in self.rows.get(concrete(type(row)), ())

    def _follow(self, model: type[models.Model], keys: list[Any]) -> None:
        for children in generic_children(model, keys, self.using):
            self.collect(children)
        for key in keys_to(model):
            rule = on_delete_of(key)
            children = referring(key, keys, self.using)
            if rule is models.CASCADE:
                self.collect(children)
                continue
            if rule in (models.PROTECT, models.RESTRICT) and is_soft(key.model):
                children = children.filter(deleted=False)
            if rule is not models.DO_NOTHING and children.exists():
                try:
                    rule(self, key, children, self.using)
                except models.ProtectedError as error:
                    self.protected.update(error.protected_objects)


def soft_delete(
    roots: models.QuerySet[Any], using: str, origin: Origin
) -> tuple[uuid.UUID, KeysByModel]:
    """Delete the rows and what cascades, or nothing. Return the deletion's id and its rows."""
    with writing(using):
        deletion = Deletion(roots, using, lock=True)
        if deletion.protected:
            raise models.ProtectedError(
                _refusal(roots, deletion.protected, "protected"), deletion.protected
            )
        if deletion.restricted:
            raise models.RestrictedError(
                _refusal(roots, deletion.restricted, "restricted"), deletion.restricted
            )
        token = uuid.uuid4()
        for field, value, held in deletion.cleared():
            ClearedLink.objects.using(using).bulk_create(
                ClearedLink(
                    model=field.model._meta.label_lower,
                    field=field.name,
                    record_id=_key_as_text(key),
                    deletion=token,
                    target=str(target),
                    replacement=None if value is None else str(value),
                )
                for key, target in held.items()
            )
            for rows in by_keys(field.model, held, using):
                rows.update(**{field.attname: value})
        for model, keys in deletion.rows.items():
            for rows in by_keys(model, keys, using):
                rows.update(deleted=True, sync_deletion=token)
        send_for_each(post_soft_delete, deletion.rows, using, origin)
    return token, deletion.rows


def _key_as_text(key: Any) -> str:
    """Write a primary key as text. A composite one is a tuple of texts."""
    return str(tuple(map(str, key)) if isinstance(key, tuple) else key)


def _key_from(text: str, model: type[models.Model]) -> Any:
    if not isinstance(model._meta.pk, models.CompositePrimaryKey):
        return text
    return ast.literal_eval(UUID_CALL.sub(r"\1", text))


def vacate(model: type[models.Model], key: Any, using: str) -> None:
    """Remove a soft-deleted row and its many-to-many links, for a new row to take its key at once.

    Nothing cascades: the foreign keys of other rows are checked at commit, when the key is back.
    """
    for field in keys_to(model):
        if field.model._meta.auto_created:
            referring(field, [key], using).delete()
    meta = model._meta
    connection = connections[using]
    table = connection.ops.quote_name(meta.db_table)
    column = connection.ops.quote_name(str(meta.pk.column))
    stored_key = meta.pk.get_db_prep_value(key, connection)
    with connection.cursor() as cursor:
        cursor.execute(f"DELETE FROM {table} WHERE {column} = %s", [stored_key])


def _refusal(roots: models.QuerySet[Any], blockers: set[models.Model], how: str) -> str:
    names = ", ".join(sorted({type(row).__name__ for row in blockers}))
    return (
        f"Cannot delete some instances of {roots.model.__name__}: "
        f"rows of {names} refer to them through {how} keys."
    )


# Restoring


def restore(roots: models.QuerySet[Any], using: str, origin: Origin) -> KeysByModel:
    """Bring back the deleted rows among ``roots``, and what was deleted with them, or nothing."""
    with writing(using):
        restored = restore_quietly(roots, using)
        send_for_each(post_restore, restored, using, origin)
    return restored


def restore_quietly(roots: models.QuerySet[Any], using: str) -> KeysByModel:
    """Restore the rows with no signal, for a trial that will be rolled back."""
    model = concrete(roots.model)
    with writing(using):
        asked = set(roots.using(using).values_list("pk", flat=True))
        found: defaultdict[UUID | None, set[Any]] = defaultdict(set)
        for rows in by_keys(model, asked, using):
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
                for rows in by_keys(child, child_keys, using):
                    rows.update(deleted=False, sync_deletion=None)
                if token:
                    _put_links_back(child, child_keys, token, using)
    return restored


def _cascade(
    model: type[models.Model], keys: set[Any], token: UUID | None, using: str
) -> KeysByModel:
    """Return the rows below these that the same deletion took. ``update()`` gives no token."""
    reached: KeysByModel = defaultdict(set, {model: set(keys)})
    if not token:
        return reached
    queue = deque((model, batch) for batch in batches(keys))
    while queue:
        for children in _children(*queue.popleft(), using):
            child = concrete(children.model)
            taken = children.filter(deleted=True, sync_deletion=token)
            new = keys_of(taken, lock=True) - reached[child]
            reached[child] |= new
            queue.extend((child, batch) for batch in batches(new))
    return reached


def _children(
    model: type[models.Model], keys: list[Any], using: str
) -> Iterator[models.QuerySet[Any]]:
    every = []
    for key in keys_to(model):
        if on_delete_of(key) is models.CASCADE:
            every.append(referring(key, keys, using))
    every += generic_children(model, keys, using)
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
            for rows in by_keys(model, below_roots, using):
                orphans = rows.filter(**parent_is_deleted)
                found = orphans.values_list("pk", f"{field.name}__pk", token)
                for key, parent_key, deletion in found:
                    if parent_key not in reached.get(parent, ()):
                        yield model, key, deletion


def _keys_to_soft_parents(model: type[models.Model]) -> Iterator[models.ForeignKey[Any, Any]]:
    for field in model._meta.fields:
        if not isinstance(field, models.ForeignKey):
            continue
        if on_delete_of(field) is models.CASCADE and is_soft(field.remote_field.model):
            yield field


def _cleared_links(
    model: type[models.Model], keys: set[Any], token: UUID, using: str
) -> Iterator[tuple[models.ForeignKey[Any, Any], models.QuerySet[ClearedLink]]]:
    """Yield the foreign keys to these rows that the deletion cleared."""
    links = ClearedLink.objects.using(using).filter(deletion=token)
    if not links.exists():
        return
    for field in keys_to(model):
        of_field = links.filter(model=field.model._meta.label_lower, field=field.name)
        for rows in by_keys(model, keys, using):
            targets = rows.values_list(field.target_field.attname, flat=True)
            yield field, of_field.filter(target__in=[str(target) for target in targets])


def _put_links_back(model: type[models.Model], keys: set[Any], token: UUID, using: str) -> None:
    """Set the cleared foreign keys again, unless one has been given another value since."""
    for field, links in _cleared_links(model, keys, token, using):
        holders: defaultdict[tuple[str, str | None], list[Any]] = defaultdict(list)
        for link in links:
            holders[link.target, link.replacement].append(_key_from(link.record_id, field.model))
        for (target, replacement), record_ids in holders.items():
            for rows in by_keys(field.model, record_ids, using):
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


# Hiding deleted rows behind reverse one-to-one accessors


def paths_to_hide(paths: Iterable[Path]) -> set[Path]:
    """Return the beginnings of these paths that end at a soft-deletable reverse one-to-one."""
    found: set[Path] = set()
    for path in paths:
        for length, step in enumerate(path, start=1):
            if isinstance(step, models.OneToOneRel) and is_soft(step.field.model):
                found.add(tuple(path[:length]))
    return found


@contextmanager
def hiding_deleted(row: models.Model, paths: Iterable[Path]) -> Iterator[None]:
    """Make the accessor at the end of each path find no row if its row is soft-deleted.

    Reverse one-to-one accessors use no default manager, so they would otherwise show it.
    """
    hidden = []
    for *way, relation in paths:
        for holder in _reached(row, way):
            related = getattr(holder, relation.get_accessor_name(), None)
            if related is not None and related.deleted:
                relation.set_cached_value(holder, None)
                hidden.append((relation, holder, related))
    try:
        yield
    finally:
        for relation, holder, related in hidden:
            relation.set_cached_value(holder, related)


def _reached(row: models.Model, path: Path) -> list[models.Model]:
    """Return the instances at the end of a path.

    They are cached, so a serializer meets the same ones.
    """
    rows = [row]
    for step in path:
        accessor = step.name
        if isinstance(step, models.ForeignObjectRel):
            accessor = step.get_accessor_name()
        models.prefetch_related_objects(rows, accessor)
        values = [getattr(holder, accessor, None) for holder in rows]
        rows = []
        for value in values:
            if isinstance(value, models.Manager):
                rows += value.all()
            elif value is not None:
                rows.append(value)
    return rows
