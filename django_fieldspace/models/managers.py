"""The queryset and default manager of both mixins."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from asgiref.sync import sync_to_async
from django.db import models

from django_fieldspace.compat import (
    conditions_of,
    database_of,
    field_required_false,
    forget_results,
    with_conditions,
)
from django_fieldspace.declarations import is_soft, is_synced
from django_fieldspace.models import relations, replacement, stamps
from django_fieldspace.models.constraints import refuse_as_conflict_target
from django_fieldspace.models.deletion import soft_delete, vacate
from django_fieldspace.models.restoration import restore
from django_fieldspace.tracking.transactions import join_queue, writing

ModelT = TypeVar("ModelT", bound=models.Model)
MethodT = TypeVar("MethodT")
Counts = tuple[int, dict[str, int]]

_shows_deleted: ContextVar[bool] = ContextVar("shows_deleted", default=False)


@contextmanager
def showing_deleted(shown: bool) -> Iterator[None]:
    """Have every ``LiveManager`` show deleted rows, for code that cannot be given a manager."""
    token = _shows_deleted.set(shown)
    try:
        yield
    finally:
        _shows_deleted.reset(token)


def alters_data(method: MethodT) -> MethodT:
    """Keep templates from calling the method."""
    method.alters_data = True  # type: ignore[attr-defined]
    return method


def queryset_only(method: MethodT) -> MethodT:
    """Keep the method off managers, as Django does with ``delete()``."""
    method.queryset_only = True  # type: ignore[attr-defined]
    return alters_data(method)


def hides_deleted(rows: models.QuerySet[Any]) -> bool:
    return len(_other_conditions(rows)) < len(conditions_of(rows))


def narrows(rows: models.QuerySet[Any]) -> bool:
    """Whether the queryset can leave out rows other than deleted ones."""
    return bool(_other_conditions(rows))


def with_deleted(rows: models.QuerySet[ModelT]) -> models.QuerySet[ModelT]:
    """The same rows and their deleted peers. Unlike ``all_objects``, it keeps other filters."""
    clone = rows.all()  # The result must share no node of its WHERE with the original.
    return with_conditions(clone, _other_conditions(clone))


def _other_conditions(rows: models.QuerySet[Any]) -> list[Any]:
    """The queryset's conditions, apart from ``deleted=False``."""
    others = []
    for condition in conditions_of(rows):
        field = field_required_false(rows, condition)
        if getattr(field, "sync_role", None) != "deleted":
            others.append(condition)
    return others


@contextmanager
def _making_room(
    rows: models.QuerySet[Any], lookup: Mapping[str, Any], defaults: Mapping[str, Any]
) -> Iterator[Mapping[str, Any]]:
    """Surround ``get_or_create()``, and give it its defaults.

    If it fails, the deleted row that had the key is kept.
    """
    using = database_of(rows)
    values = {**lookup, **defaults}
    holder = rows.none()
    if is_soft(rows.model) and hides_deleted(rows):
        holder = replacement.deleted_holder(rows.model, values, using)
    if not holder.exists():
        yield defaults
        return
    with writing(using):
        join_queue(holder)
        key = holder.select_for_update().values_list("pk", flat=True).first()
        wanted = rows.using(using).filter(**lookup)
        if key is not None and not wanted.exists():
            is_wanted = with_deleted(wanted).filter(pk=key).exists()
            if is_wanted or replacement.keeps_scope(holder, values):
                vacate(rows.model, key, using)
                defaults = {**defaults, **replacement.inherited_key(rows.model, key, values)}
        yield defaults


class SyncQuerySet(models.QuerySet[ModelT]):
    """Base your queryset on this one, and its manager on ``LiveManager.from_queryset()``."""

    @queryset_only
    def delete(self) -> Counts:
        """Soft-delete the rows. On a model without ``SoftDeleteMixin``, remove them."""
        if not is_soft(self.model):
            return super().delete()
        if self.query.is_sliced:
            raise TypeError("Cannot use 'limit' or 'offset' with delete().")
        _, rows = soft_delete(self, database_of(self), origin=self)
        forget_results(self)
        return relations.counted(rows)

    @queryset_only
    def hard_delete(self) -> Counts:
        """Remove the rows for good, with Django's usual cascade and signals."""
        return super().delete()

    @alters_data
    def restore(self) -> Counts:
        """Undo each deleted row's deletion. Start from ``all_objects``: ``objects`` holds none."""
        if not is_soft(self.model):
            raise TypeError(
                f"{self.model.__name__} has no SoftDeleteMixin, so there is nothing to restore."
            )
        rows = restore(self, database_of(self), origin=self)
        forget_results(self)
        return relations.counted(rows)

    @alters_data
    def touch(self) -> int:
        """Give the rows new stamps, so that clients fetch them again."""
        if not is_synced(self.model):
            raise TypeError(
                f"{self.model.__name__} has no LastModifiedMixin, so there is no stamp to renew."
            )
        return self.update(sync_position=0)

    @alters_data
    def get_or_create(
        self, defaults: Mapping[str, Any] | None = None, **kwargs: Any
    ) -> tuple[ModelT, bool]:
        """A new row replaces a deleted one that has its key. ``update_or_create()`` calls this."""
        with _making_room(self, kwargs, defaults or {}) as completed:
            row, created = super().get_or_create(completed, **kwargs)
        stamps.read_if_final(row)
        return row, created

    @alters_data
    def update_or_create(
        self,
        defaults: Mapping[str, Any] | None = None,
        create_defaults: Mapping[str, Any] | None = None,
        **kwargs: Any,
    ) -> tuple[ModelT, bool]:
        row, created = super().update_or_create(defaults, create_defaults, **kwargs)
        stamps.read_if_final(row)
        return row, created

    @alters_data
    def bulk_create(
        self,
        objs: Iterable[ModelT],
        batch_size: int | None = None,
        ignore_conflicts: bool = False,
        update_conflicts: bool = False,
        update_fields: Collection[str] | None = None,
        unique_fields: Collection[str] | None = None,
    ) -> list[ModelT]:
        if update_conflicts and unique_fields:
            refuse_as_conflict_target(self.model, unique_fields)
        return super().bulk_create(
            objs, batch_size, ignore_conflicts, update_conflicts, update_fields, unique_fields
        )

    @alters_data
    def bulk_update(
        self, objs: Iterable[ModelT], fields: Iterable[str], batch_size: int | None = None
    ) -> int:
        rows = list(objs)
        count = super().bulk_update(rows, fields, batch_size)
        if is_synced(self.model):
            for row in rows:
                if not row._state.adding:
                    stamps.mark_unread(row)
        return count

    @alters_data
    async def abulk_create(self, objs: Iterable[ModelT], *args: Any, **kwargs: Any) -> list[ModelT]:
        rows = await super().abulk_create(objs, *args, **kwargs)
        await sync_to_async(self._read_stamps)(rows)
        return rows

    @alters_data
    async def abulk_update(self, objs: Iterable[ModelT], *args: Any, **kwargs: Any) -> int:
        rows = await sync_to_async(tuple)(objs)  # It may be a queryset.
        count = await super().abulk_update(rows, *args, **kwargs)
        await sync_to_async(self._read_stamps)(rows)
        return count

    def _read_stamps(self, rows: Iterable[ModelT]) -> None:
        stamps.read_stamps(self.model, rows, database_of(self))

    @queryset_only
    async def ahard_delete(self) -> Counts:
        return await sync_to_async(self.hard_delete)()

    @alters_data
    async def arestore(self) -> Counts:
        return await sync_to_async(self.restore)()

    @alters_data
    async def atouch(self) -> int:
        return await sync_to_async(self.touch)()


AllManager = models.Manager.from_queryset(SyncQuerySet)


class LiveManager(AllManager[ModelT]):
    """Hides soft-deleted rows. As the default manager, it does in relations and prefetches too."""

    def get_queryset(self) -> SyncQuerySet[ModelT]:
        rows: SyncQuerySet[ModelT] = super().get_queryset()
        if is_soft(self.model) and not _shows_deleted.get():
            return rows.filter(deleted=False)
        return rows
