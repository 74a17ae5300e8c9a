"""The abstract models that users inherit."""

from __future__ import annotations

import weakref
from collections.abc import Iterable
from typing import Any, ClassVar, Self

from asgiref.sync import sync_to_async
from django.db import IntegrityError, connections, models, router, transaction

from django_fieldspace.models import relations
from django_fieldspace.models.deletion import soft_delete
from django_fieldspace.models.fields import (
    UNREAD,
    DeletedField,
    PositionField,
    StampField,
    in_passing,
    is_unread,
    read_stamp,
)
from django_fieldspace.models.managers import AllManager, Counts, LiveManager, alters_data
from django_fieldspace.models.restoration import restore
from django_fieldspace.tracking import clocks
from django_fieldspace.tracking.layout import is_synced, layout_of, scope_field
from django_fieldspace.tracking.transactions import stamps_are_pending, tracker_for, writing


class LastModifiedMixin(models.Model):
    """Puts a model in the change feed. Set ``sync_scope`` to the field that partitions who sees what."""

    sync_scope: ClassVar[str | None] = None

    last_modified = StampField(default=0, db_default=0, editable=False)
    sync_position = PositionField(default=0, db_default=0, editable=False, serialize=False)

    objects: ClassVar[LiveManager[Self]] = LiveManager()

    class Meta:
        abstract = True

    @alters_data
    def save_base(self, *args: Any, **kwargs: Any) -> None:
        try:
            super().save_base(*args, **kwargs)
        except IntegrityError as error:
            # Whoever catches this may not have the instance, if a serializer built it.
            error.__dict__.setdefault("refused_instance", self)
            raise

    def refresh_from_db(
        self,
        using: str | None = None,
        fields: Iterable[str] | None = None,
        from_queryset: models.QuerySet[Self] | None = None,
    ) -> None:
        if fields is not None and "last_modified" in (fields := list(fields)):
            fields.append("sync_position")
        with in_passing():
            super().refresh_from_db(using, fields, from_queryset)

    def full_clean(self, *args: Any, **kwargs: Any) -> None:
        with in_passing():
            super().full_clean(*args, **kwargs)

    @alters_data
    def touch(self, *, last_modified: int | None = None, using: str | None = None) -> None:
        """Give the row a new stamp, so that clients fetch it again.

        ``last_modified`` forces the public stamp, for a record copied from elsewhere. Pollers get the
        row even if that is in the past.
        """
        using = _database_of(self, using)
        with writing(using):
            if not _own_row(self, using).update(sync_position=0):
                raise self.DoesNotExist(f"{self._meta.object_name} {self.pk!r} is not in the database.")
            if last_modified is not None:
                force_stamp(type(self), self.pk, last_modified, using)
        _after_write(self, using)

    @alters_data
    async def atouch(self, *, last_modified: int | None = None, using: str | None = None) -> None:
        await sync_to_async(self.touch)(last_modified=last_modified, using=using)


class SoftDeleteMixin(models.Model):
    """Makes ``delete()`` hide a row, and ``restore()`` bring it back."""

    deleted = DeletedField(default=False, db_default=False, editable=False)
    #: Shared by the rows that one ``delete()`` took.
    sync_deletion = models.UUIDField(null=True, blank=True, editable=False)

    objects: ClassVar[LiveManager[Self]] = LiveManager()
    all_objects: ClassVar[AllManager[Self]] = AllManager()

    class Meta:
        abstract = True

    @alters_data
    def delete(self, using: str | None = None, keep_parents: bool = False) -> Counts:
        """Hide the row and its soft-deletable children. No delete signal is sent: nothing is removed."""
        using = _database_of(self, using)
        token, rows = soft_delete(_own_row(self, using), using)
        total, counts = relations.counted(rows)
        if total:
            self.deleted, self.sync_deletion = True, token
            _after_write(self, using)
        else:
            stored = _own_row(self, using).values_list("sync_deletion", flat=True)
            self.deleted, self.sync_deletion = True, stored.first()
        return total, counts

    @alters_data
    def restore(self, using: str | None = None) -> Counts:
        """Undo the deletion that hid this row, with its cascade and the foreign keys that it cleared."""
        using = _database_of(self, using)
        counts = relations.counted(restore(_own_row(self, using), using))
        self.deleted, self.sync_deletion = False, None
        _after_write(self, using)
        return counts

    @alters_data
    def hard_delete(self, using: str | None = None, keep_parents: bool = False) -> Counts:
        """Remove the row for good, with Django's usual cascade and signals."""
        return super().delete(using, keep_parents)

    @alters_data
    async def arestore(self, using: str | None = None) -> Counts:
        return await sync_to_async(self.restore)(using)

    @alters_data
    async def ahard_delete(self, using: str | None = None, keep_parents: bool = False) -> Counts:
        return await sync_to_async(self.hard_delete)(using, keep_parents)


class SyncModel(SoftDeleteMixin, LastModifiedMixin):
    """A synced model whose deletions can be undone."""

    objects: ClassVar[LiveManager[Self]]

    class Meta:
        abstract = True


def force_stamp(model: type[models.Model], key: Any, last_modified: int, using: str) -> None:
    """Replace the public stamp of a record that the open transaction has written or deleted."""
    tracker = tracker_for(using)
    layout = layout_of(model, tracker.connection)
    assert layout is not None
    clocks.force(tracker, layout, model._meta.pk.get_db_prep_value(key, connections[using]), last_modified)


def _database_of(instance: models.Model, using: str | None) -> str:
    if instance.pk is None:
        raise ValueError(f"This {instance._meta.object_name} has not been saved: its primary key is None.")
    return using or router.db_for_write(type(instance), instance=instance)


def _own_row(instance: models.Model, using: str) -> models.QuerySet[Any]:
    return type(instance)._base_manager.using(using).filter(pk=instance.pk)


def _after_write(instance: models.Model, using: str, **kwargs: Any) -> None:
    """Keep ``last_modified`` right. Inside a PostgreSQL transaction it is fetched when read, or at commit."""
    if not is_synced(type(instance)):
        return
    instance.__dict__["sync_position"] = UNREAD
    if not stamps_are_pending(using):
        read_stamp(instance)
    elif connections[using].in_atomic_block:
        reference = weakref.ref(instance)

        def read_if_wanted() -> None:
            if (alive := reference()) is not None and is_unread(alive):
                read_stamp(alive)

        transaction.on_commit(read_if_wanted, using, robust=True)


def _prepare(sender: type[models.Model], **kwargs: Any) -> None:
    if not issubclass(sender, LastModifiedMixin) or not is_synced(sender):
        return
    # Connected as the class is made, so ahead of the user's receivers, which may read the stamp.
    models.signals.post_save.connect(_after_write, sender=sender)
    if sender._meta.proxy:
        return
    keys = [["sync_position"]]
    if scope := scope_field(sender):
        keys += [[scope.name, "sync_position"], [scope.name, "last_modified"]]
    else:
        keys += [["last_modified"]]
    declared = [index.fields for index in sender._meta.indexes]
    indexes = [models.Index(fields=fields) for fields in keys if fields not in declared]
    for index in indexes:
        index.set_name_with_model(sender)
    # Meta cannot hold these: they depend on the scope, and a user's own Meta would replace them.
    sender._meta.indexes = sender._meta.original_attrs["indexes"] = [*sender._meta.indexes, *indexes]


models.signals.class_prepared.connect(_prepare)
