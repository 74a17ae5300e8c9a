"""What the triggers need to know about a synced model.

A layout is read from fields alone, so the historical models of a migration give one too.
"""

from __future__ import annotations

import functools
import hashlib
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

from django.apps.registry import Apps
from django.conf import settings
from django.db import models, router
from django.db.backends.base.base import BaseDatabaseWrapper

if TYPE_CHECKING:
    AnyField: TypeAlias = models.Field[Any, Any]
else:
    AnyField = models.Field

PREFIX = "fieldspace_"
#: A tombstone's audience is this and the scope's value as text, or empty when there is no scope.
SCOPE_AUDIENCE = "scope:"
#: The audience of a grant, and of the tombstone that its end leaves, is this and the principal.
PRINCIPAL_AUDIENCE = "principal:"


@dataclass(frozen=True)
class Column:
    name: str
    type: str
    #: Django alters a column's type to change these too, which PostgreSQL refuses under a trigger.
    options: tuple[str | None, ...]


@dataclass(frozen=True)
class SoftTarget:
    """The soft-deletable far side of a many-to-many field. Deleting a row there hides its links."""

    table: str
    key: Column
    deleted: str
    link_column: str


@dataclass(frozen=True)
class Link:
    """The through table of a many-to-many field that the synced model declares."""

    name: str
    label: str
    table: str
    column: str
    owner_key: Column
    target: SoftTarget | None


@dataclass(frozen=True)
class Layout:
    label: str
    table: str
    key: Column
    stamp: str
    position: str
    scope: Column | None
    deleted: str | None
    permissions: str | None
    links: tuple[Link, ...]
    #: What stored tombstones depend on. When it changes, no cursor can be trusted.
    addressing: str

    @property
    def prefix(self) -> str:
        return prefix_for(self.label)

    def columns(self) -> Iterator[tuple[str, str]]:
        """Every table and column that the triggers name."""
        scope = self.scope and self.scope.name
        for name in (self.key.name, self.stamp, self.position, scope, self.deleted, self.permissions):
            if name:
                yield self.table, name
        for link in self.links:
            yield link.table, link.column
            if link.target:
                yield link.table, link.target.link_column
                yield link.target.table, link.target.key.name
                yield link.target.table, link.target.deleted


def digest(text: str, length: int) -> str:
    return hashlib.sha256(text.encode(errors="surrogatepass")).hexdigest()[:length]


def prefix_for(label: str) -> str:
    """How the names of a model's triggers begin. Short enough for PostgreSQL's 63 bytes."""
    return f"{PREFIX}{re.sub('[^a-z0-9]', '_', label)[:20]}_{digest(label, 8)}_"


def concrete(model: type[models.Model]) -> type[models.Model]:
    return model._meta.concrete_model or model


def label_of(model: type[models.Model]) -> str:
    """The name of the model's clock, which its proxies share."""
    return concrete(model)._meta.label_lower


def field_with_role(model: type[models.Model], role: str) -> AnyField | None:
    return _field_with_role(model, role)


@functools.lru_cache(maxsize=4096)
def _field_with_role(model: Any, role: str) -> AnyField | None:
    fields = concrete(model)._meta.local_fields
    return next((field for field in fields if getattr(field, "sync_role", None) == role), None)


def is_synced(model: type[models.Model]) -> bool:
    return bool(field_with_role(model, "stamp") and field_with_role(model, "position"))


def is_shareable(model: type[models.Model]) -> bool:
    return field_with_role(model, "permissions") is not None


def scope_field(model: type[models.Model]) -> AnyField | None:
    name = getattr(field_with_role(model, "position"), "scope", None)
    return name and next((field for field in model._meta.fields if name in (field.name, field.attname)), None)


def is_owner(scope: AnyField | None) -> bool:
    """Whether a scope field is a foreign key to the user model."""
    if not isinstance(scope, models.ForeignKey):
        return False
    return concrete(scope.remote_field.model)._meta.label_lower == settings.AUTH_USER_MODEL.lower()


def value_field(field: AnyField) -> AnyField:
    """The field that decides a column's type: for a foreign key, the one it finally points to."""
    while isinstance(field, models.ForeignKey):
        field = field.target_field
    return field


def shape_of(model: type[models.Model]) -> frozenset[tuple[Any, ...]]:
    """What a schema operation can change about every row at once, without firing a trigger."""
    columns = {
        (
            field.name,
            value_field(field).get_internal_type().removeprefix("Big").removeprefix("Small"),
            field.null,
            getattr(field, "decimal_places", None),
            getattr(field, "expression", None),
        )
        for field in model._meta.local_fields
    }
    return frozenset(columns | {(field.name,) for field in model._meta.local_many_to_many})


def layout_of(model: type[models.Model], connection: BaseDatabaseWrapper) -> Layout | None:
    model = concrete(model)
    stamp, position = field_with_role(model, "stamp"), field_with_role(model, "position")
    if stamp is None or position is None or not model._meta.pk.column:
        return None
    scope, deleted = scope_field(model), field_with_role(model, "deleted")
    permissions = field_with_role(model, "permissions")
    addressing = [
        _family(model._meta.pk),
        *([scope.name, _family(scope)] if scope else []),
        *["shared"] * bool(permissions),
    ]
    links = (_link(model, field, connection) for field in model._meta.local_many_to_many)
    return Layout(
        label=label_of(model),
        table=model._meta.db_table,
        key=_column(model._meta.pk, connection),
        stamp=str(stamp.column),
        position=str(position.column),
        scope=_column(scope, connection) if scope else None,
        deleted=deleted.column if deleted else None,
        permissions=permissions.column if permissions else None,
        links=tuple(link for link in links if link),
        addressing=" ".join(addressing),
    )


def synced_models(apps: Apps, alias: str) -> dict[str, type[models.Model]]:
    """The synced models whose tables belong in this database, by label."""
    return {
        label_of(model): model
        for model in apps.get_models()
        if not model._meta.proxy and is_synced(model) and router.allow_migrate_model(alias, model)
    }


def layouts_of(synced: dict[str, type[models.Model]], connection: BaseDatabaseWrapper) -> dict[str, Layout]:
    return {label: layout for label, model in synced.items() if (layout := layout_of(model, connection))}


def _family(field: AnyField) -> str:
    field = value_field(field)
    if isinstance(field, models.IntegerField):
        return "integer"
    if isinstance(field, models.CharField | models.TextField):
        return "text"
    return field.get_internal_type()


def _column(field: AnyField, connection: BaseDatabaseWrapper) -> Column:
    typed = value_field(field)
    options = (getattr(typed, "db_collation", None), field.db_comment, typed.get_internal_type())
    return Column(str(field.column), str(typed.cast_db_type(connection)), options)


def _link(
    model: type[models.Model], field: models.ManyToManyField[Any, Any], connection: BaseDatabaseWrapper
) -> Link | None:
    through, far = field.remote_field.through, field.remote_field.model
    if not isinstance(through, type) or not isinstance(far, type):
        return None
    # Halfway through a migration, relations can point at earlier classes of the same model.
    # So models are compared by label, where Django's own m2m_column_name() compares classes.
    keys = [key for key in through._meta.fields if isinstance(key, models.ForeignKey)]
    if names := field.remote_field.through_fields:
        keys = [key for name in names for key in keys if key.name == name]
    near_key = next((key for key in keys if label_of(key.remote_field.model) == label_of(model)), None)
    far_key = next(
        (key for key in keys if key is not near_key and label_of(key.remote_field.model) == label_of(far)),
        None,
    )
    if near_key is None or far_key is None:
        return None
    target = None
    if deleted := field_with_role(far, "deleted"):
        key = _column(far_key.target_field, connection)
        target = SoftTarget(far._meta.db_table, key, str(deleted.column), str(far_key.column))
    return Link(
        name=digest(field.name, 6),
        label=label_of(through),
        table=through._meta.db_table,
        column=str(near_key.column),
        owner_key=_column(near_key.target_field, connection),
        target=target,
    )
