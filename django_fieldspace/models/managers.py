"""The queryset and default manager of both mixins."""

from __future__ import annotations

from typing import Any, TypeVar

from asgiref.sync import sync_to_async
from django.db import models, router
from django.db.models.expressions import Col
from django.db.models.lookups import Exact

from django_fieldspace.models import relations
from django_fieldspace.models.deletion import soft_delete
from django_fieldspace.models.restoration import restore
from django_fieldspace.tracking.layout import is_synced

ModelT = TypeVar("ModelT", bound=models.Model)
MethodT = TypeVar("MethodT")
Counts = tuple[int, dict[str, int]]


def alters_data(method: MethodT) -> MethodT:
    """Keep templates from calling the method."""
    method.alters_data = True  # type: ignore[attr-defined]
    return method


def queryset_only(method: MethodT) -> MethodT:
    """Keep the method off managers, as Django does with ``delete()``."""
    method.queryset_only = True  # type: ignore[attr-defined]
    return alters_data(method)


def database_of(rows: models.QuerySet[Any]) -> str:
    """The database that the rows are written to: the one chosen with ``using()``, else the router's."""
    return rows._db or router.db_for_write(rows.model, **rows._hints)  # type: ignore[attr-defined]


def hides_deleted(rows: models.QuerySet[Any]) -> bool:
    return len(_other_conditions(rows)) < len(rows.query.where.children)


def narrows(rows: models.QuerySet[Any]) -> bool:
    """Whether the queryset can leave out rows other than deleted ones."""
    return bool(_other_conditions(rows))


def with_deleted(rows: models.QuerySet[ModelT]) -> models.QuerySet[ModelT]:
    """The same rows and their deleted peers. Unlike ``all_objects``, this keeps a manager's own filters."""
    rows = rows.all()
    rows.query.where.children = _other_conditions(rows)
    return rows


def _other_conditions(rows: models.QuerySet[Any]) -> list[Any]:
    where = rows.query.where

    def means_live(node: Any) -> bool:
        column = node.lhs if isinstance(node, Exact) and node.rhs is False else None
        is_flag = isinstance(column, Col) and getattr(column.target, "sync_role", None) == "deleted"
        return is_flag and node.lhs.alias == rows.query.base_table

    plain = not where.negated and (where.connector == "AND" or len(where.children) == 1)
    return [node for node in where.children if not (plain and means_live(node))]


class SyncQuerySet(models.QuerySet[ModelT]):
    """Base your own queryset on this one, and build its manager with ``LiveManager.from_queryset()``."""

    @queryset_only
    def delete(self) -> Counts:
        """Soft-delete the rows. On a model without ``SoftDeleteMixin``, remove them."""
        if not relations.is_soft(self.model):
            return super().delete()
        if self.query.is_sliced:
            raise TypeError("Cannot use 'limit' or 'offset' with delete().")
        _, rows = soft_delete(self, database_of(self))
        self._result_cache = None
        return relations.counted(rows)

    @queryset_only
    def hard_delete(self) -> Counts:
        """Remove the rows for good, with Django's usual cascade and signals."""
        return super().delete()

    @alters_data
    def restore(self) -> Counts:
        """Undo the deletion of each deleted row. Start from ``all_objects``: ``objects`` holds none."""
        if not relations.is_soft(self.model):
            raise TypeError(f"{self.model.__name__} has no SoftDeleteMixin, so there is nothing to restore.")
        rows = restore(self, database_of(self))
        self._result_cache = None
        return relations.counted(rows)

    @alters_data
    def touch(self) -> int:
        """Give the rows new stamps, so that clients fetch them again."""
        if not is_synced(self.model):
            raise TypeError(f"{self.model.__name__} has no LastModifiedMixin, so there is no stamp to renew.")
        return self.update(sync_position=0)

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
    """Hides soft-deleted rows. As the default manager, it hides them in relations and prefetches too."""

    def get_queryset(self) -> SyncQuerySet[ModelT]:
        rows: SyncQuerySet[ModelT] = super().get_queryset()
        return rows.filter(deleted=False) if relations.is_soft(self.model) else rows

    @alters_data
    def create(self, **kwargs: Any) -> ModelT:
        """Spares a new row the building of a filter that it has no use for."""
        stock = type(self).get_queryset is LiveManager.get_queryset
        return (super().get_queryset() if stock else self.get_queryset()).create(**kwargs)
