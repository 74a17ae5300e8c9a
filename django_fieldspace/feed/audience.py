"""Who is reading: the scopes that they may see."""

from __future__ import annotations

import enum
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Final, Literal, TypeAlias

from django.db import connections, models
from django.utils.functional import cached_property

from django_fieldspace.feed.keys import RecordKey
from django_fieldspace.models.sharing import holders
from django_fieldspace.models.tables import Grant
from django_fieldspace.tracking.layout import (
    PRINCIPAL_AUDIENCE,
    SCOPE_AUDIENCE,
    digest,
    is_shareable,
    label_of,
    scope_field,
    value_field,
)


class Every(enum.Enum):
    SCOPE = "every scope"


#: In place of a list of scopes: all of them, and the rows whose scope is null.
ALL_SCOPES: Final = Every.SCOPE
Scopes: TypeAlias = Iterable[Any] | Literal[Every.SCOPE]


@dataclass(frozen=True)
class Audience:
    """The scopes that a reader sees, as values of the scope field or as instances that it points to.

    On a shareable model they also see what is shared with their ``principals``.

    Name the ``reader`` when they hold integer cursors and their scopes can change. The feed then
    remembers their scopes, and refuses the cursors from before a change.
    """

    scopes: Scopes
    reader: str | None = None
    principals: Iterable[str] = ()


class View:
    """An audience in the terms of one model's table and of its tombstones."""

    def __init__(self, audience: Audience, model: type[models.Model], using: str) -> None:
        self.model, self.using, self.shareable = model, using, is_shareable(model)
        self.field = scope_field(model)
        partitioned = self.field is not None or self.shareable
        self.reader = digest(audience.reader, 64) if audience.reader is not None and partitioned else None
        self.principals = frozenset(audience.principals if self.shareable and audience.scopes is not ALL_SCOPES else ())
        #: The audiences of the principals' grants and tombstones.
        self.granted = sorted(PRINCIPAL_AUDIENCE + principal for principal in self.principals)
        #: The scope values, or None for no restriction.
        self.values: frozenset[Any] | None = None
        if audience.scopes is not ALL_SCOPES:
            if self.field is None and (audience.scopes or not self.shareable):
                raise ValueError(f"{model.__name__} has no sync_scope, so its only scopes are ALL_SCOPES.")
            if isinstance(audience.scopes, str | bytes | models.Model):
                raise TypeError(f"Scopes must be a list, not one value: write [{audience.scopes!r}].")
            self.values = frozenset(self.normalise(scope) for scope in audience.scopes) - {None}

    def normalise(self, scope: Any) -> Any:
        assert self.field is not None
        if isinstance(scope, models.Model):
            if not isinstance(self.field, models.ForeignKey) or not isinstance(scope, self.field.target_field.model):
                raise TypeError(f"A {type(scope).__name__} is not a value of the scope field {self.field}.")
            scope = getattr(scope, self.field.target_field.attname)
        return value_field(self.field).to_python(scope)

    @cached_property
    def stored(self) -> dict[str, Any]:
        """Each scope's value as the database takes it, by the audience that its tombstones have."""
        if self.field is None or self.values is None:
            return {}
        values = (self.field.get_db_prep_value(value, connections[self.using]) for value in self.values)
        return {f"{SCOPE_AUDIENCE}{value}": value for value in values}

    @cached_property
    def audiences(self) -> list[str] | None:
        """The audiences of the tombstones that the reader sees, or None for all."""
        return None if self.values is None else [*sorted(self.stored), *self.granted]

    @cached_property
    def fingerprint(self) -> str:
        return digest(repr(self.audiences), 32)

    def includes(self, scope: Any) -> bool:
        return self.values is None or self.normalise(scope) in self.values

    def in_scope(self, row: Any) -> bool:
        return self.values is None or (self.field is not None and self.includes(getattr(row, self.field.attname)))

    def reads(self, row: Any) -> bool:
        return self.in_scope(row) or bool(self.principals and self.principals & holders(row, "read", "write"))

    def writes(self, row: Any) -> bool:
        return self.in_scope(row) or bool(self.principals and self.principals & holders(row, "write"))

    def scoped(self) -> models.Q:
        if self.values is None:
            return models.Q()
        return models.Q(**{f"{self.field.attname if self.field else 'pk'}__in": sorted(self.values)})

    def grants(self) -> models.QuerySet[Grant]:
        return Grant.objects.using(self.using).filter(model=label_of(self.model), audience__in=self.granted)

    def rows(self, after: int = 0, *, writable: bool = False) -> models.Q:
        """The rows in scope or shared. It may leave out those at or before the position ``after``."""
        if not self.principals:
            return self.scoped()
        grants = self.grants().filter(position__gt=after, **({"can_write": True} if writable else {}))
        keys: models.QuerySet[Any, Any] = grants.annotate(key=RecordKey(self.model)).values("key")
        if self.values:  # A union lets each half use its index, where OR would read the whole table.
            own = self.model._base_manager.using(self.using).filter(self.scoped(), sync_position__gt=after)
            keys = own.order_by().values("pk").union(keys, all=True)
        return models.Q(pk__in=keys)

    def tombstones(self) -> models.Q:
        return models.Q() if self.audiences is None else models.Q(audience__in=self.audiences)
