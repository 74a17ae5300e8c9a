"""Soft deletion: works out what a deletion reaches, then marks it."""

from __future__ import annotations

import uuid
from collections import defaultdict, deque
from collections.abc import Iterator
from typing import Any

from django.db import connections, models

from django_fieldspace.declarations import concrete, is_soft
from django_fieldspace.models import relations
from django_fieldspace.models.relations import KeysByModel, Origin
from django_fieldspace.models.tables import ClearedLink
from django_fieldspace.signals import post_soft_delete
from django_fieldspace.tracking.transactions import join_queue, writing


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
        for rows in relations.by_keys(model, root_keys, using):
            self.collect(rows)
        while self._queue:
            self._follow(*self._queue.popleft())
        self.restricted: set[models.Model] = set()
        for rows in self._restricted:
            self.restricted.update(row for row in rows if not self._includes(row))

    def collect(self, rows: models.QuerySet[Any], **kwargs: Any) -> None:
        model = concrete(rows.model)
        if is_soft(model):
            found = relations.keys_of(rows.filter(deleted=False), lock=self.lock) - self.rows[model]
            self.rows[model] |= found
            self._queue.extend((model, batch) for batch in relations.batches(found))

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
        """No row is removed, so their order does not matter."""

    def cleared(self) -> Iterator[tuple[models.ForeignKey[Any, Any], Any, dict[Any, Any]]]:
        """Each key that gets a new value, that value, and what it holds in each row that stays."""
        for field, value, rows in self._updates:
            if self.lock:
                join_queue(rows)
                rows = rows.select_for_update(no_key=True, of=["self"])
            gone = self.rows.get(concrete(field.model), set())
            held = rows.order_by("pk").values_list("pk", field.attname)
            yield field, value, {key: target for key, target in held if key not in gone}

    def _includes(self, row: models.Model) -> bool:
        return row.pk in self.rows.get(concrete(type(row)), ())

    def _follow(self, model: type[models.Model], keys: list[Any]) -> None:
        for children in relations.generic_children(model, keys, self.using):
            self.collect(children)
        for key in relations.keys_to(model):
            rule = relations.on_delete_of(key)
            children = relations.referring(key, keys, self.using)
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
                    record_id=str(key),
                    deletion=token,
                    target=str(target),
                    replacement=None if value is None else str(value),
                )
                for key, target in held.items()
            )
            for rows in relations.by_keys(field.model, held, using):
                rows.update(**{field.attname: value})
        for model, keys in deletion.rows.items():
            for rows in relations.by_keys(model, keys, using):
                rows.update(deleted=True, sync_deletion=token)
        relations.send_for_each(post_soft_delete, deletion.rows, using, origin)
    return token, deletion.rows


def vacate(model: type[models.Model], key: Any, using: str) -> None:
    """Remove a soft-deleted row and its many-to-many links, for a new row to take its key at once.

    Nothing cascades: the foreign keys of other rows are checked at commit, when the key is back.
    """
    for field in relations.keys_to(model):
        if field.model._meta.auto_created:
            relations.referring(field, [key], using).delete()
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
