"""A follower's cursor in a feed, and the part of the feed that one read covers."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from django.db import models
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.models.sql.compiler import SQLCompiler

from django_fieldspace.backends import operations_for

LAST_POSITION = 2**63 - 1
FORMAT = re.compile(
    r"1\.(\d{1,18})\.(\d{1,18})\.([0-9a-f]{16})(?:\.(\d{1,18})\.(\d{1,18}))?", re.ASCII
)

ModelT = TypeVar("ModelT", bound=models.Model)
Narrow = Callable[[models.QuerySet[Any]], models.QuerySet[Any]]
#: Gives the changes for so many of a queryset's oldest rows. Only their positions are looked at.
Load = Callable[[models.QuerySet[Any], int], list[Any]]


class ResyncRequired(Exception):
    """The feed cannot bring this cursor up to date. Drop the replica and read from the start.

    ``reason`` is ``"purged"``, ``"reset"``, ``"access_changed"`` or ``"ahead"``.
    """

    CAUSES = {
        "purged": "deletions made after it have been purged",
        "reset": "the collection was reset after it",
        "access_changed": "what you may see has changed since it was issued",
        "ahead": "it is later than the server's last change, so the database may have lost some",
    }

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.reason = reason

    def __str__(self) -> str:
        return f"This cursor cannot be brought up to date, because {self.CAUSES[self.reason]}."


@dataclass(frozen=True)
class Cursor:
    position: int
    #: The head when the follower began from nothing. They hold no row that was deleted before it,
    #: so an earlier purge does not stop a first pass that is still behind the horizon.
    began: int
    #: Stands for the audience that the cursor was issued to.
    audience: str
    #: While the follower catches up with a change of audience: the position that they had before
    #: it, and how far they have come through the rows that it gave and took. Otherwise zero.
    before_access_change: int = 0
    filled: int = 0

    @property
    def audience_position(self) -> int:
        """Where the follower's copy was last of one audience. Zero if they hold nothing."""
        if not self.position:
            return 0
        return self.before_access_change or max(self.position, self.began)

    def __str__(self) -> str:
        text = f"1.{self.position}.{self.began}.{self.audience}"
        return (
            f"{text}.{self.before_access_change}.{self.filled}"
            if self.before_access_change
            else text
        )

    @classmethod
    def parse(cls, text: str) -> Cursor:
        match = FORMAT.fullmatch(text)
        if not match:
            raise ValueError(
                f"{text[:60]!r} is not a feed cursor. Pass a page's cursor, a stamp, or 0."
            )
        return cls(int(match[1]), int(match[2]), match[3], int(match[4] or 0), int(match[5] or 0))


@dataclass(frozen=True)
class Selection:
    """The part of a feed that a follower wants."""

    rows: models.QuerySet[Any]
    #: Whether ``rows`` is narrower than the feed, so that a row can change its way out of it.
    evicts: bool = False
    #: Leaves out the tombstones that are not wanted. None if none is.
    narrow_tombstones: Narrow | None = models.QuerySet.all
    #: A follower who starts from nothing has no use for what left before they began.
    skips_old_tombstones: bool = False
    #: Whether the rows will be read in the order of their positions.
    by_position: bool = True
    #: How ``Feed.read()`` fetches rows, if not as model instances.
    load: Load | None = None


@dataclass(frozen=True)
class Span:
    """The positions after one, up to and including another."""

    after: int
    #: None for rows as they are now, with no bound.
    until: int | None
    #: The follower must miss no tombstone after this position.
    trusted: int
    #: Where the follower's audience is taken from, if not from ``trusted``.
    before_access_change: int = 0
    #: How far they have come through the rows that a change of audience gave and took.
    filled: int = 0


@dataclass(frozen=True)
class Window:
    """A selection's changes within a span."""

    rows: models.QuerySet[Any]
    #: Each has ``key``, ``last_modified`` and the position ``at``.
    departures: list[models.QuerySet[Any]]
    #: ``PageBounds.narrow()`` for these rows.
    narrow_to_page: Callable[..., models.QuerySet[Any] | None] | None = None


def between(
    rows: models.QuerySet[ModelT], position: str, after: int, until: int
) -> models.QuerySet[ModelT]:
    return rows.filter(**{f"{position}__gt": after, f"{position}__lte": until})


class Unindexed(models.Func):
    """A column, in a condition that must not decide which index is used."""

    def as_sql(self, compiler: SQLCompiler, connection: BaseDatabaseWrapper, **extra: Any) -> Any:  # type: ignore[override]
        sql, params = compiler.compile(self.get_source_expressions()[0])
        return operations_for(connection).unindexed_sql.format(sql), params
