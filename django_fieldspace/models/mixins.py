"""The abstract models that users inherit."""

from __future__ import annotations

import copy
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

from asgiref.sync import sync_to_async
from django.db import IntegrityError, connections, models, router
from django.db.models.utils import make_model_tuple

from django_fieldspace.access import Rule
from django_fieldspace.backends.layout import layout_of
from django_fieldspace.backends.transactions import tracker_for, writing
from django_fieldspace.compat import forget_fields, unique_in_formsets
from django_fieldspace.declarations import (
    AnyField,
    AwaitsModel,
    BrokenPath,
    follow,
    has_sync_key,
    id_field,
    is_synced,
    label_behind,
    path_column_name,
    scope_field,
    scope_path,
)
from django_fieldspace.models import deletion, fallback_values
from django_fieldspace.models.constraints import claims_of, refuse_id_of_deleted
from django_fieldspace.models.deletion import restore, soft_delete
from django_fieldspace.models.fields import (
    DeletedField,
    DeletionField,
    PositionField,
    StampField,
    remember_deleted,
)
from django_fieldspace.models.managers import (
    AllManager,
    Counts,
    LiveManager,
    alters_data,
    keep_managers,
)
from django_fieldspace.models.stamps import after_write, missing_attribute
from django_fieldspace.tracking import clocks

#: These keep a path's scope column out of forms, serializers and fixtures.
HIDDEN: dict[str, Any] = {"null": True, "blank": True, "editable": False, "serialize": False}


class LastModifiedMixin(models.Model):
    """Puts a model in the change feed. ``sync_scope``, a field or a path, says who sees what."""

    sync_scope: ClassVar[str | None] = None
    #: ``"write"`` is for a PostgreSQL table that cannot bear a second update of each written row.
    sync_stamping: ClassVar[str] = "commit"
    #: Paths to the related columns and rows whose changes restamp the record.
    sync_depends_on: ClassVar[Sequence[str]] = ()
    #: A unique column that is the record's id, where the primary key is not.
    sync_key: ClassVar[str | None] = None
    #: Paths to the users and groups who may read a row, or write it, whatever its scope.
    sync_readers: ClassVar[Sequence[str | Rule]] = ()
    sync_writers: ClassVar[Sequence[str | Rule]] = ()

    last_modified = StampField(default=0, db_default=0, editable=False)
    sync_position = PositionField(default=0, db_default=0, editable=False, serialize=False)

    objects: ClassVar[LiveManager[Self]] = LiveManager()

    if not TYPE_CHECKING:  # A type checker would take any name for an attribute.
        __getattr__ = missing_attribute

    class Meta:
        abstract = True

    @alters_data
    def save_base(self, *args: Any, **kwargs: Any) -> None:
        if kwargs.get("update_fields") is None and not kwargs.get("force_insert"):
            kwargs["update_fields"] = fallback_values.fields_to_save(self)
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
        if fields is not None:
            fields = list(fields)
            if "last_modified" in fields:
                fields.append("sync_position")
        super().refresh_from_db(using, fields, from_queryset)

    @alters_data
    def touch(self, *, last_modified: int | None = None, using: str | None = None) -> None:
        """Give the row a new stamp, so that clients fetch it again.

        ``last_modified`` forces the public stamp, for a record copied from elsewhere. Pollers get
        the row even if that is in the past.
        """
        using = _database_of(self, using)
        with writing(using):
            if not _own_row(self, using).update(sync_position=0):
                raise self.DoesNotExist(
                    f"{self._meta.object_name} {self.pk!r} is not in the database."
                )
            if last_modified is not None:
                force_stamp(type(self), _stored_id(self, using), last_modified, using)
        after_write(self, using)

    @alters_data
    async def atouch(self, *, last_modified: int | None = None, using: str | None = None) -> None:
        await sync_to_async(self.touch)(last_modified=last_modified, using=using)


@unique_in_formsets(claims_of)
class SoftDeleteMixin(models.Model):
    """Makes ``delete()`` hide a row, and ``restore()`` bring it back."""

    deleted = DeletedField(default=False, db_default=False, editable=False)
    sync_deletion = DeletionField(null=True, blank=True, editable=False)

    objects: ClassVar[LiveManager[Self]] = LiveManager()
    all_objects: ClassVar[AllManager[Self]] = AllManager()

    class Meta:
        abstract = True

    @classmethod
    def from_db(cls, *args: Any, **kwargs: Any) -> Self:
        instance = super().from_db(*args, **kwargs)
        remember_deleted(instance)
        return instance

    def refresh_from_db(
        self,
        using: str | None = None,
        fields: Iterable[str] | None = None,
        from_queryset: models.QuerySet[Self] | None = None,
    ) -> None:
        if fields is not None:
            fields = list(fields)
        super().refresh_from_db(using, fields, from_queryset)
        if fields is None or "deleted" in fields:
            remember_deleted(self)

    def validate_unique(self, exclude: Collection[str] | None = None) -> None:
        super().validate_unique(exclude)
        refuse_id_of_deleted(self, exclude or ())

    @alters_data
    def save_base(self, *args: Any, **kwargs: Any) -> None:
        super().save_base(*args, **kwargs)
        update_fields = kwargs.get("update_fields")
        if not update_fields or "deleted" in update_fields:
            remember_deleted(self)

    @alters_data
    def delete(self, using: Any = None, keep_parents: bool = False) -> Counts:
        """Hide the row and its soft-deletable children. Sends ``post_soft_delete`` for each."""
        using = _database_of(self, using)
        token, rows = soft_delete(_own_row(self, using), using, origin=self)
        total, counts = deletion.counted(rows)
        self.deleted = True
        remember_deleted(self)
        if total:
            self.sync_deletion = token
            after_write(self, using)
        else:
            stored = _own_row(self, using).values_list("sync_deletion", flat=True)
            self.sync_deletion = stored.first()
        return total, counts

    @alters_data
    def restore(self, using: str | None = None) -> Counts:
        """Undo the deletion that hid this row, with its cascade and the foreign keys it cleared."""
        using = _database_of(self, using)
        counts = deletion.counted(restore(_own_row(self, using), using, origin=self))
        self.deleted = False
        self.sync_deletion = None
        remember_deleted(self)
        after_write(self, using)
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


#: The mixins that declare managers.
MANAGED_MIXINS = (LastModifiedMixin, SoftDeleteMixin)


def force_stamp(model: type[models.Model], key: Any, last_modified: int, using: str) -> None:
    """Replace the public stamp of a record that the open transaction has written or deleted."""
    tracker = tracker_for(using)
    layout = layout_of(model, tracker.connection)
    assert layout is not None
    stored_key = id_field(model).get_db_prep_value(key, connections[using])
    clocks.force(tracker, layout, stored_key, last_modified)


def _database_of(instance: models.Model, using: str | None) -> str:
    if instance.pk is None:
        raise ValueError(
            f"This {instance._meta.object_name} has not been saved: its primary key is None."
        )
    return using or router.db_for_write(type(instance), instance=instance)


def _own_row(instance: models.Model, using: str) -> models.QuerySet[Any]:
    return type(instance)._base_manager.using(using).filter(pk=instance.pk)


def _stored_id(instance: models.Model, using: str) -> Any:
    model = type(instance)
    if not has_sync_key(model):
        return instance.pk
    return _own_row(instance, using).values_list(id_field(model).attname, flat=True).get()


def _prepare(sender: type[models.Model], **kwargs: Any) -> None:
    if issubclass(sender, MANAGED_MIXINS):
        keep_managers(sender, MANAGED_MIXINS)
    if not issubclass(sender, LastModifiedMixin) or not is_synced(sender):
        return
    # Connected as the class is made, so ahead of the user's receivers, which may read the stamp.
    models.signals.post_save.connect(after_write, sender=sender)
    if scope_path(sender):
        models.signals.post_save.connect(read_scope, sender=sender)
    if sender._meta.proxy:
        return
    if scope_path(sender):
        _add_scope_column(sender, then=_add_indexes)
    else:
        _add_indexes(sender)


def _add_indexes(sender: type[models.Model]) -> None:
    keys = [["sync_position"]]
    scope = scope_field(sender)
    if scope:
        keys += [[scope.name, "sync_position"], [scope.name, "last_modified"]]
    else:
        keys += [["last_modified"]]
    declared = [index.fields for index in sender._meta.indexes]
    indexes = [models.Index(fields=fields) for fields in keys if fields not in declared]
    for index in indexes:
        index.set_name_with_model(sender)
    # Meta cannot hold these: they depend on the scope, and a user's own Meta would replace them.
    sender._meta.indexes = [*sender._meta.indexes, *indexes]
    sender._meta.original_attrs["indexes"] = sender._meta.indexes


def _add_to_history(model: type[models.Model], name: str, column: AnyField) -> None:
    """Give a new column to the model's django-simple-history model too, if it has one.

    That package copies the fields as the class is made, and later saves all that the model then
    has.
    """
    manager = getattr(model._meta, "simple_history_manager_attribute", None)
    if manager is not None:
        column.contribute_to_class(getattr(model, manager).model, name)


def _add_scope_column(
    model: type[models.Model], then: Callable[[type[models.Model]], None]
) -> None:
    """Add the column in which triggers keep the scope of a model whose scope is a path.

    Its type is that of the path's end, so this waits for the models along the path to load.
    """
    try:
        column = _column_for(follow(model)[-1])
    except AwaitsModel as awaited:
        key = make_model_tuple(awaited.label)
        model._meta.apps.lazy_model_operation(lambda loaded: _add_scope_column(model, then), key)
        return
    except BrokenPath:
        return  # A system check reports it.
    if column is not None:
        name = path_column_name(str(scope_path(model)))
        _add_to_history(model, name, copy.deepcopy(column))
        column.contribute_to_class(model, name)
        forget_fields(model)
        then(model)


def read_scope(instance: models.Model, using: str, **kwargs: Any) -> None:
    """Receive ``post_save``. The triggers have replaced whatever the instance had."""
    column = scope_field(type(instance))
    if column is not None:
        rows = type(instance)._base_manager.using(using).filter(pk=instance.pk)
        setattr(instance, column.attname, rows.values_list(column.attname, flat=True).first())


def _column_for(end: AnyField) -> AnyField | None:
    if isinstance(end, models.ForeignKey):
        return models.ForeignKey(
            label_behind(end),
            models.DO_NOTHING,
            to_field=end.to_fields[0],
            related_name="+",
            db_constraint=False,
            db_index=False,
            **HIDDEN,
        )
    if isinstance(end, models.IntegerField):
        return models.BigIntegerField(**HIDDEN)
    if isinstance(end, models.CharField | models.TextField):
        return models.TextField(db_collation=getattr(end, "db_collation", None), **HIDDEN)
    if isinstance(end, models.UUIDField):
        return models.UUIDField(**HIDDEN)
    return None


models.signals.class_prepared.connect(_prepare)
