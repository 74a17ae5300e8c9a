"""Who is reading a feed, and which rows of a table they may see."""

from __future__ import annotations

import enum
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Final, Literal, TypeAlias

from django.db import connections, models
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.models.expressions import RawSQL
from django.db.models.functions import Substr
from django.db.models.lookups import In
from django.db.models.sql.compiler import SQLCompiler
from django.utils.functional import cached_property

from django_fieldspace.backends import comparison_of, operations_for
from django_fieldspace.backends.layout import (
    PRINCIPAL_AUDIENCE,
    SCOPE_AUDIENCE,
)
from django_fieldspace.backends.operations import Comparison
from django_fieldspace.backends.sql import quote
from django_fieldspace.crypto import digest
from django_fieldspace.declarations import (
    AnyField,
    field_with_role,
    has_rules,
    id_field,
    is_shareable,
    label_of,
    scope_field,
    value_field,
    with_id,
)
from django_fieldspace.feed.keys import RecordKey, compared_as, equal_to_any
from django_fieldspace.feed.rules import access_given
from django_fieldspace.models.sharing import holders
from django_fieldspace.models.tables import Grant

GRANTED = """SELECT {key} FROM fieldspace_grant
WHERE audience IN ({audiences}) AND model = %s AND position > %s"""

IN_SCOPE = "SELECT {key} FROM {table} AS held WHERE {scope} IN ({scopes})"


class Every(enum.Enum):
    SCOPE = "every scope"


#: In place of a list of scopes: all of them, and the rows whose scope is null.
ALL_SCOPES: Final = Every.SCOPE
Scopes: TypeAlias = Iterable[Any] | Literal[Every.SCOPE]


@dataclass(frozen=True)
class Audience:
    """The scopes that a reader sees, as values of the scope field or instances that it points to.

    They also see what sharing or a model's rules give to their ``principals``.

    Name the ``reader`` when they hold cursors and their scopes can change. The feed then
    remembers their scopes, and brings a cursor from before a change up to date.
    """

    scopes: Scopes
    reader: str | None = None
    principals: Iterable[str] = ()


@dataclass(frozen=True)
class CallersAudience(Audience):
    """Of a reader that a request names. Each ``caller`` has a limited number of those."""

    caller: str = ""
    #: False if any change of audience is to be a resync.
    has_history: bool = True


class Visibility:
    """An audience in the terms of one model's table and of its tombstones.

    Its *members* are its scopes and principals.
    """

    def __init__(self, audience: Audience, model: type[models.Model], using: str) -> None:
        self.model = model
        self.using = using
        self.shareable = is_shareable(model)
        self.has_rules = has_rules(model)
        self.has_grants = self.shareable or self.has_rules
        self.field = scope_field(model)
        #: Whether audiences can have different rows.
        self.is_partitioned = self.field is not None or self.has_grants
        self.reader: str | None = None
        if audience.reader is not None and self.is_partitioned:
            self.reader = digest(audience.reader, 64)
        #: Empty for a reader that the project's own code names.
        self.caller = ""
        #: Whether a cursor of the reader's earlier audiences can be brought up to date.
        self.has_history = True
        if isinstance(audience, CallersAudience):
            self.caller = digest(audience.caller, 32)
            self.has_history = audience.has_history
        self.principals: frozenset[str] = frozenset()
        if self.has_grants and audience.scopes is not ALL_SCOPES:
            self.principals = frozenset(audience.principals)
        #: The audiences of the principals' grants and tombstones.
        self.granted = sorted(PRINCIPAL_AUDIENCE + principal for principal in self.principals)
        #: Whether each scope that the database was asked about is one of the reader's.
        self._collated_matches: dict[Any, bool] = {}
        #: The scope values, or None for no restriction.
        self.values: frozenset[Any] | None = None
        if audience.scopes is not ALL_SCOPES:
            if self.field is None and (audience.scopes or not self.has_grants):
                raise ValueError(
                    f"{model.__name__} has no sync_scope, so its only scopes are ALL_SCOPES."
                )
            if isinstance(audience.scopes, str | bytes | models.Model):
                raise TypeError(
                    f"Scopes must be a list, not one value: write [{audience.scopes!r}]."
                )
            self.values = frozenset(map(self.normalise, audience.scopes)) - {None}

    def with_members(self, audiences: Iterable[str]) -> Visibility:
        """Return another audience of the same model, from the names that its tombstones have."""
        scopes = []
        principals = []
        for audience in audiences:
            if audience.startswith(SCOPE_AUDIENCE):
                scopes.append(audience.removeprefix(SCOPE_AUDIENCE))
            else:
                principals.append(audience.removeprefix(PRINCIPAL_AUDIENCE))
        return Visibility(Audience(scopes, principals=principals), self.model, self.using)

    def normalise(self, scope: Any) -> Any:
        assert self.field is not None
        if isinstance(scope, models.Model):
            target = None
            if isinstance(self.field, models.ForeignKey):
                target = self.field.target_field
            if target is None or not isinstance(scope, target.model):
                raise TypeError(
                    f"A {type(scope).__name__} is not a value of the scope field {self.field}."
                )
            scope = getattr(scope, target.attname)
        return self._value_field.to_python(scope)

    @cached_property
    def _value_field(self) -> AnyField:
        assert self.field is not None
        return value_field(self.field)

    @cached_property
    def stored(self) -> dict[str, Any]:
        """Each scope's value as the database takes it, by the audience that its tombstones have."""
        if self.field is None or self.values is None:
            return {}
        connection = connections[self.using]
        values = (self.field.get_db_prep_value(value, connection) for value in self.values)
        return {f"{SCOPE_AUDIENCE}{value}": value for value in values}

    def audience_of(self, scope: Any) -> str:
        """Return the audience that a scope's tombstones have."""
        assert self.field is not None
        return f"{SCOPE_AUDIENCE}{self.field.get_db_prep_value(scope, connections[self.using])}"

    @cached_property
    def audiences(self) -> list[str] | None:
        """The audiences of the tombstones that the reader sees, or None for all."""
        if self.values is None:
            return None
        return [*sorted(self.stored), *self.granted]

    @cached_property
    def fingerprint(self) -> str:
        return digest(repr(self.audiences), 32)

    @property
    def in_cursor(self) -> str:
        """What stands for this audience in a cursor."""
        return self.fingerprint[:16]

    @cached_property
    def comparison(self) -> Comparison | None:
        """How the scopes compare, if other spellings of them are the reader's too."""
        if self.field is None or not self.values:
            return None
        return comparison_of(self.field, self.using)

    def includes(self, scope: Any) -> bool:
        if self.values is None:
            return True
        value = self.normalise(scope)
        if value in self.values:
            return True
        if value is None or self.comparison is None:
            return False
        if value not in self._collated_matches:
            found = equal_to_any(self.comparison, self.using, [value], self.values)
            self._collated_matches[value] = bool(found)
        return self._collated_matches[value]

    def in_scope(self, row: Any) -> bool:
        if self.values is None:
            return True
        return self.field is not None and self.includes(getattr(row, self.field.attname))

    def reads(self, row: Any) -> bool:
        return self.in_scope(row) or self._holds(row, "read", "write")

    def writes(self, row: Any) -> bool:
        return self.in_scope(row) or self._holds(row, "write")

    def given_by_rules(self, row: Any) -> set[str]:
        """Return which of ``read`` and ``write`` the rules give, for the row as it is stored."""
        if not (self.has_rules and self.principals):
            return set()
        return access_given(row, self.using, self.principals)

    def _holds(self, row: Any, *permissions: str) -> bool:
        if not self.principals:
            return False
        if self.shareable and not self.principals.isdisjoint(holders(row, *permissions)):
            return True
        return not self.given_by_rules(row).isdisjoint(permissions)

    def scoped(self) -> models.Q:
        if self.values is None:
            return models.Q()
        column = self.field.attname if self.field else "pk"
        return models.Q(**{f"{column}__in": sorted(self.values)})

    def grants(self) -> models.QuerySet[Grant]:
        return Grant.objects.using(self.using).filter(
            model=label_of(self.model), audience__in=self.granted
        )

    def rows(self, after: int = 0, *, writable: bool = False) -> models.Q:
        """Return a condition for the rows that it has. It may omit those up to ``after``."""
        if not self.principals:
            return self.scoped()
        scopes = tuple(self.stored[name] for name in sorted(self.stored))
        keys = SharedIds(self.model, scopes, tuple(self.granted), after, writable)
        return with_id(self.model, keys, "in")

    def tombstones(self) -> models.Q:
        if self.audiences is None:
            return models.Q()
        if self.comparison is None:
            return models.Q(audience__in=self.audiences)
        scope = compared_as(self.comparison, Substr("audience", len(SCOPE_AUDIENCE) + 1))
        in_scope = In(scope, sorted(self.stored.values()))
        of_scopes = models.Q(in_scope, audience__startswith=SCOPE_AUDIENCE)
        return of_scopes | models.Q(audience__in=self.granted)


class SharedIds(models.Expression):
    """The subquery for the ids of the rows that are in an audience's scopes or shared with it.

    It leaves out the rows at or before position ``after``, and beyond ``until``. ``scopes`` are as
    the database has them. A union lets each half use its index, where OR would read the whole
    table.
    """

    def __init__(
        self,
        model: type[models.Model],
        scopes: tuple[Any, ...],
        granted: tuple[str, ...],
        after: int,
        writable: bool,
        until: int | None = None,
    ) -> None:
        super().__init__(value_field(id_field(model)))
        self.model = model
        self.scopes = scopes
        self.granted = granted
        self.after = after
        self.writable = writable
        self.until = until

    def within(self, after: int, until: int) -> SharedIds:
        after = max(after, self.after)
        return SharedIds(self.model, self.scopes, self.granted, after, self.writable, until)

    def as_sql(self, compiler: SQLCompiler, connection: BaseDatabaseWrapper) -> Any:
        key = RecordKey(self.model)
        key.set_source_expressions([RawSQL("record_id", [], models.TextField())])
        key_sql, key_values = compiler.compile(key)
        sql = GRANTED.format(key=key_sql, audiences=_placeholders(self.granted))
        values = (*key_values, *self.granted, label_of(self.model), self.after)
        if self.until is not None:
            sql += " AND position <= %s"
            values += (self.until,)
        if self.writable:
            sql += " AND can_write"
        if self.scopes:
            own, own_values = self._in_scope()
            sql = f"{own} UNION ALL {sql}"
            values = (*own_values, *values)
        if self.until is None:
            return f"({sql})", values
        # These are about a page's worth, which can lie among any number of other people's rows.
        return operations_for(connection).few_values_sql.format(f"({sql})"), values

    def _in_scope(self) -> tuple[str, tuple[Any, ...]]:
        sql = IN_SCOPE.format(
            key=held_column(id_field(self.model)),
            table=quote(self.model._meta.db_table),
            scope=held_column(scope_field(self.model)),
            scopes=_placeholders(self.scopes),
        )
        values = self.scopes
        position = held_column(field_with_role(self.model, "position"))
        if self.after:  # Rows that this transaction has not yet stamped are at 0.
            sql += f" AND {position} > %s"
            values += (self.after,)
        if self.until is not None:
            sql += f" AND {position} <= %s"
            values += (self.until,)
        return sql, values


def held_column(field: AnyField | None) -> str:
    """Return a column of the model's table, where that is named ``held``."""
    assert field is not None
    return f"held.{quote(str(field.column))}"


def _placeholders(values: tuple[Any, ...]) -> str:
    return ", ".join(["%s"] * len(values))
