"""One model's changes, as one audience sees them."""

from __future__ import annotations

import heapq
from collections.abc import Callable, Collection
from dataclasses import dataclass
from itertools import islice
from typing import Any, Generic, TypeVar

from django.db import models
from django.utils.functional import cached_property

from django_fieldspace.feed.audience import ALL_SCOPES, Audience, View
from django_fieldspace.feed.cursor import Cursor, ResyncRequired
from django_fieldspace.feed.head import Head, read_head
from django_fieldspace.feed.tombstones import live_rows, stored_tombstones, tombstones_of, visible_tombstones
from django_fieldspace.models.managers import database_of, hides_deleted, narrows
from django_fieldspace.models.relations import batches, is_soft
from django_fieldspace.tracking.layout import is_shareable, is_synced, label_of, scope_field
from django_fieldspace.tracking.transactions import stamp_now, tracker_for

ModelT = TypeVar("ModelT", bound=models.Model)


@dataclass(frozen=True)
class Change(Generic[ModelT]):
    """A record's latest state: its row, or None when it has left the audience."""

    id: Any
    last_modified: int
    position: int
    row: ModelT | None = None

    @property
    def deleted(self) -> bool:
        return self.row is None

    @classmethod
    def of(cls, row: Any) -> Change[Any]:
        return cls(row.pk, row.last_modified, row.sync_position, row)


@dataclass(frozen=True)
class Page(Generic[ModelT]):
    changes: list[Change[ModelT]]
    #: Store this once the changes are applied, and pass it as ``after`` next time.
    cursor: str
    has_more: bool


@dataclass(frozen=True)
class Selection:
    """The part of a feed that a follower with filters wants."""

    rows: models.QuerySet[Any]
    #: Whether ``rows`` is narrower than the feed, so that a row can change its way out of it.
    evicts: bool
    tombstones: Callable[[models.QuerySet[Any]], models.QuerySet[Any]]
    #: A follower who starts from nothing has no use for what left before they began.
    skips_old_tombstones: bool


class Feed(Generic[ModelT]):
    """The feed of a model, or of a queryset. Rows that the queryset leaves out come as deletions.

    Everything is read from the database that the model is written to: a lagging replica could show a
    head without the rows behind it.
    """

    def __init__(self, source: type[ModelT] | models.QuerySet[ModelT], audience: Audience | None = None) -> None:
        queryset = source if isinstance(source, models.QuerySet) else source._default_manager.all()
        self.model: type[ModelT] = queryset.model
        if not is_synced(self.model):
            raise TypeError(f"{self.model.__name__} has no feed: it does not inherit LastModifiedMixin.")
        if audience is None and (scope_field(self.model) or is_shareable(self.model)):
            raise TypeError(f"{self.model.__name__} is scoped: pass Audience([...]) or Audience(ALL_SCOPES).")
        self.using = database_of(queryset)
        self.view = View(audience or Audience(ALL_SCOPES), self.model, self.using)
        self.source, self.narrowed = queryset, narrows(queryset)

    def changes(self, after: str | int = 0, *, limit: int = 1000) -> Page[ModelT]:
        """The oldest changes after a cursor, a stamp, or 0 for the start. Each record comes once.

        Raises ``ResyncRequired`` when the changes since ``after`` are no longer all known.
        """
        if limit < 1:
            raise ValueError(f"limit must be at least 1, not {limit}.")
        audience = self.view.fingerprint[:16]
        cursor = Cursor.parse(after) if isinstance(after, str) else Cursor(after, 0, audience)
        if cursor.audience != audience:
            raise ResyncRequired("access_changed")
        changes, reached, has_more = self.read(cursor, limit)
        return Page(changes, str(reached), has_more)

    # The rest is for this package's own adapters, and can change between releases.

    @cached_property
    def queryset(self) -> models.QuerySet[ModelT]:
        """The source's live rows, in every scope."""
        rows = self.source.using(self.using)
        return rows.filter(deleted=False) if is_soft(self.model) and not hides_deleted(rows) else rows

    def read(
        self, cursor: Cursor, limit: int, selection: Selection | None = None
    ) -> tuple[list[Change[ModelT]], Cursor, bool]:
        head = self.head()
        began = cursor.began if cursor.position else head.position
        head.require(trusted := max(cursor.position, began))
        found: list[Change[ModelT]] = []
        if cursor.position < head.position:
            kept = selection.rows if selection else self.rows(cursor.position, head)
            rows = between(kept, "sync_position", cursor.position, head.position)
            streams = [[Change.of(row) for row in rows.order_by("sync_position")[: limit + 1]]]
            after = trusted if selection and selection.skips_old_tombstones else cursor.position
            for gone in self.departures(after, head.position, kept if selection and selection.evicts else None, head):
                gone = selection.tombstones(gone) if selection else gone
                values = gone.order_by("at").values_list("key", "last_modified", "at")[: limit + 1]
                streams.append([Change(*value) for value in values])
            found = list(islice(heapq.merge(*streams, key=lambda change: change.position), limit + 1))
            if head.departed > trusted:
                self.head().require(trusted)  # A purge may have committed since the first look.
        has_more = len(found) > limit
        reached = found[limit - 1].position if has_more else max(head.position, cursor.position)
        return found[:limit], Cursor(reached, began if began > reached else 0, cursor.audience), has_more

    def head(self) -> Head:
        return read_head(self.model, self.view)

    def rows(self, after: int = 0, head: Head | None = None) -> models.QuerySet[ModelT]:
        """The rows that the audience sees. What the caller knows of ``after`` and ``head`` makes it cheaper."""
        seen = self.view.rows(after) if head is None or head.shared else self.view.scoped()
        return self.queryset.filter(seen) if seen else self.queryset.all()

    def find(self, key: Any) -> ModelT | None:
        """The row with this key, if the audience sees it."""
        rows = self.queryset.filter(pk=key).order_by()
        if not self.view.principals:
            return next(iter(rows.filter(self.view.scoped())[:1]), None)
        return next((row for row in rows[:1] if self.view.reads(row)), None)

    def departures(
        self, after: int, until: int, kept: models.QuerySet[ModelT] | None = None, head: Head | None = None
    ) -> list[models.QuerySet[Any]]:
        """What the audience must drop, as querysets with ``key``, ``last_modified`` and the position ``at``.

        A changed row in its scopes is dropped if it is not among ``kept``, or by default among ``rows()``.
        A ``head`` that is no older than ``until`` can show that there is nothing to look for.
        """
        excludes = kept is not None or self.narrowed
        if head and head.departed <= after and not excludes:
            return []
        sources = [visible_tombstones(self.model, self.view).annotate(at=models.F("position"))]
        if excludes:
            same = (self.queryset if kept is None else kept).filter(pk=models.OuterRef("pk"))
            excluded = self._scope_rows(after).filter(~models.Exists(same))
            sources.append(excluded.annotate(key=models.F("pk"), at=models.F("sync_position")))
        return [between(source, "at", after, until) for source in sources]

    def last_stamps(self, keys: Collection[Any]) -> dict[Any, int]:
        """The public stamp of the audience's last news of each record, whether a row or a tombstone."""
        stamp_now(self.using)
        news: list[tuple[int, Any, int]] = []
        for batch in batches(keys):
            rows = live_rows(self.model, self.using).filter(pk__in=batch)
            news += [(row.sync_position, row.pk, row.last_modified) for row in rows if self.view.reads(row)]
            gone = tombstones_of(self.model, batch, self.using).filter(self.view.tombstones())
            news += gone.values_list("position", "key", "last_modified")
        return {key: stamp for _, key, stamp in sorted(news)}

    def changed_before_own_writes(self, after: int) -> bool:
        """Whether the audience saw a change after a head, before this transaction's stamps."""
        until = tracker_for(self.using).head_before_stamping(label_of(self.model))
        if until is None or until <= after:
            return False
        tombstones = stored_tombstones(self.model, self.using).filter(self.view.tombstones())
        return (
            between(self._scope_rows(after), "sync_position", after, until).exists()
            or between(tombstones, "position", after, until).exists()
        )

    def _scope_rows(self, after: int) -> models.QuerySet[Any]:
        return live_rows(self.model, self.using).filter(self.view.rows(after))


def between(rows: models.QuerySet[ModelT], position: str, after: int, until: int) -> models.QuerySet[ModelT]:
    return rows.filter(**{f"{position}__gt": after, f"{position}__lte": until})
