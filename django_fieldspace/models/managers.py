"""The queryset and managers of synced models."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

from asgiref.sync import sync_to_async
from django.db import models

from django_fieldspace.backends.transactions import join_queue, writing
from django_fieldspace.compat import (
    conditions_of,
    copy_as,
    database_of,
    field_required_false,
    forget_results,
    with_conditions,
)
from django_fieldspace.declarations import (
    AnyField,
    has_sync_key,
    id_field,
    is_soft,
    is_synced,
    placing_field,
    with_id,
)
from django_fieldspace.models import deletion, stamps
from django_fieldspace.models.constraints import refuse_as_conflict_target
from django_fieldspace.models.deletion import restore, soft_delete, vacate

ModelT = TypeVar("ModelT", bound=models.Model)
MethodT = TypeVar("MethodT")
Counts = tuple[int, dict[str, int]]

Model = type[models.Model]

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
    """Return the same rows and their deleted peers. Unlike ``all_objects``, it keeps filters."""
    clone = rows.all()  # The result must share no node of its WHERE with the original.
    return with_conditions(clone, _other_conditions(clone))


def filter_first(rows: models.QuerySet[ModelT], *conditions: models.Q) -> models.QuerySet[ModelT]:
    """Return ``rows.filter(*conditions)``, with these written before those that it has.

    Of several bounds on one side of a column, SQLite seeks by the first and only tests the others.
    """
    count = len(conditions_of(rows))
    narrowed = rows.filter(*conditions)
    every = conditions_of(narrowed)
    return with_conditions(narrowed, [*every[count:], *every[:count]])


def _other_conditions(rows: models.QuerySet[Any]) -> list[Any]:
    """Return the queryset's conditions, apart from ``deleted=False``."""
    others = []
    for condition in conditions_of(rows):
        field = field_required_false(rows, condition)
        if getattr(field, "sync_role", None) != "deleted":
            others.append(condition)
    return others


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
        return deletion.counted(rows)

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
        return deletion.counted(rows)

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
        """Let a new row replace a deleted one with its key. ``update_or_create()`` calls this."""
        with _replacing_deleted(self, kwargs, defaults or {}) as completed:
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

    @alters_data
    def create(self, **kwargs: Any) -> ModelT:
        with showing_deleted(True):  # An INSERT has no use for the filter, which is slow to build.
            rows = self.get_queryset()
        return rows.create(**kwargs)


# Putting a new row in the place of a soft-deleted one


@contextmanager
def _replacing_deleted(
    rows: models.QuerySet[Any], lookup: Mapping[str, Any], defaults: Mapping[str, Any]
) -> Iterator[Mapping[str, Any]]:
    """Surround ``get_or_create()``, and give it its defaults.

    If it fails, the deleted row that had the key is kept.
    """
    using = database_of(rows)
    values = {**lookup, **defaults}
    holder = rows.none()
    if is_soft(rows.model) and hides_deleted(rows):
        holder = deleted_holder(rows.model, values, using)
    if not holder.exists():
        yield defaults
        return
    with writing(using):
        join_queue(holder)
        key = holder.select_for_update().values_list("pk", flat=True).first()
        wanted = rows.using(using).filter(**lookup)
        if key is not None and not wanted.exists():
            is_wanted = with_deleted(wanted).filter(pk=key).exists()
            if is_wanted or keeps_scope(holder, values):
                vacate(rows.model, key, using)
                defaults = {**defaults, **inherited_key(rows.model, key, values)}
        yield defaults


def deleted_holder(
    model: type[models.Model], values: Mapping[str, Any], using: str
) -> models.QuerySet[Any]:
    """Return the soft-deleted row, if any, that has the primary key or id among these values."""
    deleted = model._base_manager.using(using).filter(deleted=True)
    key = values.get("pk", _value_for(model._meta.pk, values))
    if key is None and has_sync_key(model):
        record_id = _value_for(id_field(model), values)
        if record_id is not None and not callable(record_id):
            return deleted.filter(with_id(model, record_id))
    if key is None or callable(key):
        return deleted.none()
    if isinstance(key, models.Model):
        return deleted.filter(**{model._meta.pk.name: key})
    return deleted.filter(pk=key)


def inherited_key(model: type[models.Model], pk: Any, values: Mapping[str, Any]) -> dict[str, Any]:
    """Return what a row made of these values lacks to have a deleted one's primary key.

    Other rows refer to that, and not to the ``sync_key`` that the two rows share.
    """
    field = model._meta.pk
    if not has_sync_key(model) or values.get("pk", _value_for(field, values)) is not None:
        return {}
    return {field.attname: pk}


def keeps_scope(holder: models.QuerySet[Any], values: Mapping[str, Any]) -> bool:
    """Whether a row made of these values belongs to whoever the deleted one did."""
    scope = placing_field(holder.model)
    if scope is None:
        return True
    value = _value_for(scope, values)
    if callable(value):
        value = value()
    return holder.filter(**{scope.name: value}).exists()


def _value_for(field: AnyField, values: Mapping[str, Any]) -> Any:
    return values.get(field.name, values.get(field.attname))


# The managers of a model's other bases, which a mixin listed before them would replace


@dataclass(frozen=True)
class Displaced:
    """A base's manager, and the mixin's manager that the model has in its place."""

    base: Model
    theirs: models.Manager[Any]
    ours: models.Manager[Any]


def displaced_managers(model: Model, mixins: Collection[Model]) -> Iterator[Displaced]:
    """Yield the bases' managers that lose their name to a manager of one of the mixins."""
    winners: dict[str, tuple[Model, models.Manager[Any]]] = {}
    settled = set()
    for base, manager in _declared_managers(model):
        owner, winner = winners.setdefault(manager.name, (base, manager))
        if owner in mixins and base not in mixins and manager.name not in settled:
            settled.add(manager.name)
            if type(manager) is not models.Manager:
                yield Displaced(base, manager, winner)


def displaced_default(model: Model, mixins: Collection[Model]) -> Displaced | None:
    """Return the manager of another name that would be the default without the mixins."""
    declared = list(_declared_managers(model))
    first_owner, ours = declared[0]
    if first_owner not in mixins or model._meta.default_manager_name:
        return None
    others = [Displaced(base, manager, ours) for base, manager in declared if base not in mixins]
    if not others or type(others[0].theirs) is models.Manager:
        return None
    if others[0].theirs.name in (ours.name, model._default_manager.name):
        return None
    return others[0]


def keep_managers(model: Model, mixins: Collection[Model]) -> None:
    """Give the model managers with the methods of both.

    One that chooses its own rows is left to a check. It would hide rows from the feed, with no
    tombstones, so the project has to decide.
    """
    default_name = model._default_manager.name
    for displaced in list(displaced_managers(model, mixins)):
        if _chooses_rows(type(displaced.theirs)):
            continue
        _combine(displaced).contribute_to_class(model, displaced.ours.name)
        if model._default_manager.name != default_name:
            model._meta.default_manager_name = default_name


def _declared_managers(model: Model) -> Iterator[tuple[Model, models.Manager[Any]]]:
    """Yield each base's managers, in the order in which Django looks for them."""
    for base in model.__mro__:
        if issubclass(base, models.Model) and base is not models.Model:
            for manager in base._meta.local_managers:
                yield base, manager


def _chooses_rows(kind: type[models.Manager[Any]]) -> bool:
    plain = models.Manager
    return kind.get_queryset is not plain.get_queryset or kind.all is not plain.all


def _combine(displaced: Displaced) -> models.Manager[Any]:
    their_class = type(displaced.theirs)
    our_class = type(displaced.ours)
    bases: tuple[type, ...] = (our_class, their_class)
    if issubclass(their_class, our_class):
        bases = (their_class,)
    both: Any = type(their_class.__name__, bases, {})
    queryset_class = _with_sync_methods(type(displaced.theirs.get_queryset()))
    manager: models.Manager[Any] = copy_as(displaced.theirs, both.from_queryset(queryset_class))
    # The mixin's manager is not in migrations, so a model's stay as they are.
    manager.use_in_migrations = False
    return manager


@cache
def _with_sync_methods(theirs: type[models.QuerySet[Any]]) -> type[models.QuerySet[Any]]:
    if issubclass(theirs, SyncQuerySet):
        return theirs
    if theirs is models.QuerySet:
        return SyncQuerySet

    def reduce(rows: models.QuerySet[Any]) -> tuple[Any, ...]:
        """Pickle cannot import a class that is made here."""
        return _unpickle, (theirs,), rows.__getstate__()

    return type(theirs.__name__, (SyncQuerySet, theirs), {"__reduce__": reduce})


def _unpickle(theirs: type[models.QuerySet[Any]]) -> models.QuerySet[Any]:
    return object.__new__(_with_sync_methods(theirs))
