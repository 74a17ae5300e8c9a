"""What a follower asks of a feed, and the part of the feed that they are given."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from django.db import models

ModelT = TypeVar("ModelT", bound=models.Model)
Narrow = Callable[[models.QuerySet[Any]], models.QuerySet[Any]]
#: Gives the changes for so many of a queryset's oldest rows. Only their positions are looked at.
Load = Callable[[models.QuerySet[Any], int], list[Any]]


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
    shifted_from: int = 0
    #: How far they have come through the rows that a change of audience gave and took.
    filled: int = 0


@dataclass(frozen=True)
class Window:
    """A selection's changes within a span."""

    rows: models.QuerySet[Any]
    #: Each has ``key``, ``last_modified`` and the position ``at``.
    departures: list[models.QuerySet[Any]]


def between(
    rows: models.QuerySet[ModelT], position: str, after: int, until: int
) -> models.QuerySet[ModelT]:
    return rows.filter(**{f"{position}__gt": after, f"{position}__lte": until})
