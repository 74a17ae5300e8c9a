"""Checks on the models that inherit a mixin."""

from collections.abc import Iterator, Sequence
from typing import Any

from django.apps import AppConfig, apps
from django.core.checks import CheckMessage, Error, Warning
from django.db import models

from django_fieldspace.models import LastModifiedMixin, ShareableMixin, SoftDeleteMixin, SyncQuerySet, UniqueAmongLive
from django_fieldspace.models.managers import hides_deleted
from django_fieldspace.models.relations import is_soft
from django_fieldspace.tracking.layout import is_synced, scope_field, value_field

Model = type[models.Model]
#: Python and both databases write these as the same text, which is how a tombstone names its scope.
SCOPE_TYPES = (models.IntegerField, models.CharField, models.TextField, models.UUIDField)


def models_of(app_configs: Sequence[AppConfig] | None) -> list[Model]:
    configs = apps.get_app_configs() if app_configs is None else app_configs
    return [model for config in configs for model in config.get_models()]


def uses_mixin(model: Model) -> bool:
    return issubclass(model, LastModifiedMixin | SoftDeleteMixin)


def check_models(app_configs: Sequence[AppConfig] | None = None, **kwargs: Any) -> list[CheckMessage]:
    return [message for model in models_of(app_configs) for message in check_model(model)]


def check_model(model: Model) -> Iterator[CheckMessage]:
    if not is_soft(model) and any(isinstance(item, UniqueAmongLive) for item in model._meta.constraints):
        hint = "Inherit SoftDeleteMixin or SyncModel, or use a plain UniqueConstraint."
        yield Error("UniqueAmongLive is on a model with no soft deletion.", hint, model, "fieldspace.E108")
    if issubclass(model, ShareableMixin) and not issubclass(model, LastModifiedMixin):
        yield Error("Only a synced model can be shared.", "Inherit SyncModel too.", model, "fieldspace.E110")
    if not uses_mixin(model):
        return
    if structure := list(_structure(model)):
        yield from structure
        return
    if is_soft(model):
        yield from _managers(model)
    if is_soft(model) and not model._meta.proxy:
        yield from _uniqueness(model)
    if is_synced(model):
        yield from _scope(model)
        yield from _through_models(model)


def _structure(model: Model) -> Iterator[CheckMessage]:
    meta = (model._meta.concrete_model or model)._meta
    if meta.parents:
        hint = "A write to the other table would not be stamped. Use an abstract base class or a OneToOneField."
        yield Error("Multi-table inheritance is not supported.", hint, model, "fieldspace.E103")
        return
    if isinstance(meta.pk, models.CompositePrimaryKey):
        hint = "A record has one id. Add a key column, and keep the combination unique with a constraint."
        yield Error("A composite primary key is not supported.", hint, model, "fieldspace.E105")
    present = {field.name: type(field) for field in meta.fields}
    for mixin in (LastModifiedMixin, SoftDeleteMixin):
        for field in mixin._meta.fields if issubclass(model, mixin) else ():
            if not issubclass(present.get(field.name, object), type(field)):
                hint = "Rename your own field first, in a migration of its own."
                message = f"The field {field.name!r} replaces that of {mixin.__name__}."
                yield Error(message, hint, model, "fieldspace.E106")


def _managers(model: Model) -> Iterator[CheckMessage]:
    hint = "Subclass LiveManager, or use LiveManager.from_queryset() with a subclass of SyncQuerySet."
    everyday = {
        manager.name: manager for manager in (model._default_manager, getattr(model, "objects", None)) if manager
    }
    for name, manager in everyday.items():
        try:
            rows = manager.get_queryset()
        except Exception:  # It needs a request or a tenant, so it cannot be examined here.
            continue
        if not hides_deleted(rows) and "deleted" not in str(rows.query.where):
            yield Error(f"The manager {name!r} shows deleted rows.", hint, model, "fieldspace.E102")
        elif not isinstance(rows, SyncQuerySet):
            yield Error(
                f"delete() through the manager {name!r} removes rows for good.",
                hint,
                model,
                "fieldspace.E102",
            )
    if model._meta.base_manager_name and hides_deleted(model._base_manager.get_queryset()):
        hint = "Remove Meta.base_manager_name, or set it to 'all_objects'. Saving and restoring need every row."
        yield Error("The base manager hides deleted rows.", hint, model, "fieldspace.E107")


def _uniqueness(model: Model) -> Iterator[CheckMessage]:
    meta = model._meta
    keys: list[Sequence[str]] = [[field.name] for field in meta.fields if field.unique and not field.primary_key]
    keys += meta.unique_together
    keys += [
        item.fields or [item.name]
        for item in meta.constraints
        if isinstance(item, models.UniqueConstraint) and "deleted" not in str(item.condition)
    ]
    for fields in keys:
        message = f"Deleted rows keep their unique {', '.join(fields)}, so a client cannot use the value again."
        hint = f"Replace it with UniqueAmongLive(fields={list(fields)}, name=...) in Meta.constraints."
        yield Warning(message, hint, model, "fieldspace.W101")


def _scope(model: Model) -> Iterator[CheckMessage]:
    name, field = getattr(model, "sync_scope", None), scope_field(model)
    if name != getattr(model._meta.concrete_model, "sync_scope", None):
        hint = "A proxy shares its model's feed. Set sync_scope on the concrete model."
        yield Error("A proxy model changes sync_scope.", hint, model, "fieldspace.E104")
    elif name is not None and field is None:
        hint = "Name a column of this model. To scope by a related row's field, copy it into one."
        yield Error(f"sync_scope names {name!r}, which is not a field.", hint, model, "fieldspace.E104")
    elif field and not isinstance(field.related_model, str) and not isinstance(value_field(field), SCOPE_TYPES):
        hint = "Use a foreign key, or an integer, text or UUID field."
        yield Error(f"{name!r} is of a type that cannot be a scope.", hint, model, "fieldspace.E104")


def _through_models(model: Model) -> Iterator[CheckMessage]:
    for field in model._meta.local_many_to_many:
        through = field.remote_field.through
        if isinstance(through, type) and is_soft(through):
            message = f"The through model of {field.name!r} is soft-deletable, so removed links still show."
            yield Warning(message, f"Give {through.__name__} LastModifiedMixin alone.", model, "fieldspace.W109")
