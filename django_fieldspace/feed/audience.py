"""Who is reading: the scopes that they may see."""

from __future__ import annotations

import enum
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Final, Literal, TypeAlias

from django.db import connections, models

from django_fieldspace.tracking.layout import SCOPE_AUDIENCE, digest, scope_field, value_field


class Every(enum.Enum):
    SCOPE = "every scope"


#: In place of a list of scopes: all of them, and the rows whose scope is null.
ALL_SCOPES: Final = Every.SCOPE
Scopes: TypeAlias = Iterable[Any] | Literal[Every.SCOPE]


@dataclass(frozen=True)
class Audience:
    """The scopes that a reader sees, as values of the scope field or as instances that it points to.

    Name the ``reader`` when they hold integer cursors and their scopes can change. The feed then
    remembers their scopes, and refuses the cursors from before a change.
    """

    scopes: Scopes
    reader: str | None = None


class View:
    """An audience in the terms of one model's table and of its tombstones."""

    def __init__(self, audience: Audience, model: type[models.Model], using: str) -> None:
        self.using = using
        self.field = scope_field(model)
        self.reader = digest(audience.reader, 64) if audience.reader is not None and self.field else None
        #: The scope values, or None for no restriction.
        self.values: frozenset[Any] | None = None
        if audience.scopes is not ALL_SCOPES:
            if self.field is None:
                raise ValueError(f"{model.__name__} has no sync_scope, so its only audience is ALL_SCOPES.")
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
    def fingerprint(self) -> str:
        return digest(repr(None if self.values is None else sorted(self.stored)), 32)

    def includes(self, scope: Any) -> bool:
        return self.values is None or self.normalise(scope) in self.values

    def rows(self) -> models.Q:
        if self.field is None or self.values is None:
            return models.Q()
        return models.Q(**{f"{self.field.attname}__in": self.values})

    def tombstones(self) -> models.Q:
        return models.Q() if self.values is None else models.Q(audience__in=self.stored)
