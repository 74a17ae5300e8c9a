"""Finds a model's recent changes once for many audiences, and tells which are for each."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from django.db import models

from django_fieldspace.backends import comparison_of
from django_fieldspace.backends.layout import PRINCIPAL_AUDIENCE
from django_fieldspace.declarations import id_field, label_of, scope_field
from django_fieldspace.feed.activity import (
    READER,
    audience_columns,
    audiences_of,
    interruptions,
)
from django_fieldspace.feed.audience import ALL_SCOPES, Audience, Visibility
from django_fieldspace.feed.cursor import between
from django_fieldspace.feed.head import Head
from django_fieldspace.feed.keys import RecordKey
from django_fieldspace.feed.readers import EVERY_SCOPE, members_of
from django_fieldspace.feed.tombstones import live_rows, stored_tombstones
from django_fieldspace.models.tables import Grant

#: More rows or tombstones than this are left for each follower to page through.
MOST_ROUTED = 10_000


class Mark(NamedTuple):
    """A record's last write, or the last time that it left an audience."""

    position: int
    is_live: bool
    id: str
    last_modified: int


def can_route(model: type[models.Model], using: str) -> bool:
    """Whether Python can tell whose a row is. It cannot if a scope or an id has other spellings."""
    fields = filter(None, (scope_field(model), id_field(model)))
    return not any(comparison_of(field, using) for field in fields)


def is_one_users(audience: str) -> bool:
    return audience.startswith((READER, f"{PRINCIPAL_AUDIENCE}user:"))


class RecentChanges:
    """What happened to some audiences between two positions. Read it inside a snapshot."""

    def __init__(self, audiences: Sequence[Visibility], after: int, until: int) -> None:
        self.after = after
        self.until = until
        self._union = _union(audiences)
        self._granted = {audience for visibility in audiences for audience in visibility.granted}
        self._marks: defaultdict[str, list[Mark]] = defaultdict(list)
        self._interrupted: dict[str | None, int] = {}
        model, using = self._union.model, self._union.using
        for name, position in interruptions(model, using, after, until):
            is_purge = name is not None and not name.startswith(READER)
            for key in (name, EVERY_SCOPE) if is_purge else (name,):
                self._interrupted[key] = max(position, self._interrupted.get(key, 0))
        counts = (self._read_rows(), self._read_tombstones())
        self.count = sum(counts)
        self._has_tombstones = counts[1] > 0
        if max(counts) > MOST_ROUTED:
            self._interrupted[None] = until

    def is_whole_for(self, visibility: Visibility, after: int) -> bool:
        """Whether these changes are all that an audience lacks, after a position.

        They are not if it was reset or purged, if its reader has another audience by now, or if
        there were too many.
        """
        if not self._interrupted:
            return True
        names = (None, f"{READER}{visibility.reader}", *members_of(visibility))
        return all(self._interrupted.get(name, 0) <= after for name in names)

    def changed_members(self, visibility: Visibility) -> tuple[str, ...]:
        """Return the audience's members that have changes. Equal results mean equal ``marks()``."""
        return tuple(member for member in members_of(visibility) if member in self._marks)

    def marks(self, members: Iterable[str]) -> list[Mark]:
        """Return one mark for each record, the oldest first. A live row beats its tombstones."""
        every = [mark for member in members for mark in self._marks[member]]
        every.sort(key=lambda mark: (mark.is_live, mark.position))
        return sorted({mark.id: mark for mark in every}.values())

    def audience(self) -> Audience:
        """Return the least audience that has all the changes."""
        union = self._union
        if union.values is None:
            return Audience(ALL_SCOPES)
        scopes = [value for value in union.values if union.audience_of(value) in self._marks]
        principals = [name for name in union.principals if PRINCIPAL_AUDIENCE + name in self._marks]
        return Audience(scopes, principals=principals)

    def head(self) -> Head:
        """Return a head up to which that audience's feed can be read."""
        departed = self.until if self._has_tombstones else 0
        return Head(self.until, {}, self.until, shared=self._union.has_grants, departed=departed)

    def _read_rows(self) -> int:
        model, using = self._union.model, self._union.using
        rows = live_rows(model, using).filter(self._union.rows(self.after)).order_by()
        key = id_field(model).attname
        columns = dict.fromkeys([*audience_columns(model), key, "sync_position", "last_modified"])
        written = between(rows, "sync_position", self.after, self.until)
        found: list[Any] = list(written.values_list(*columns, named=True)[: MOST_ROUTED + 1])
        granted = self._read_grants() if found and self._union.has_rules else {}
        for row, audiences in zip(found, audiences_of(model, using, found), strict=True):
            mark = Mark(row.sync_position, True, str(getattr(row, key)), row.last_modified)
            for member in (EVERY_SCOPE, *audiences, *granted.get(row.sync_position, ())):
                self._marks[member].append(mark)
        return len(found)

    def _read_grants(self) -> dict[int, list[str]]:
        """Return the audiences that each written row is granted to, by the row's position."""
        union = self._union
        grants = Grant.objects.using(union.using).filter(model=label_of(union.model))
        grants = between(grants, "position", self.after, self.until)
        grants = grants.filter(audience__in=self._granted)
        found = defaultdict(list)
        for position, audience in grants.values_list("position", "audience"):
            found[position].append(audience)
        return found

    def _read_tombstones(self) -> int:
        model = self._union.model
        own = stored_tombstones(model, self._union.using).filter(self._union.tombstones())
        gone = between(own, "position", self.after, self.until).annotate(key=RecordKey(model))
        found = gone.values_list("audience", "position", "key", "last_modified")[: MOST_ROUTED + 1]
        for audience, position, key, last_modified in found:
            for member in (EVERY_SCOPE, audience):
                self._marks[member].append(Mark(position, False, str(key), last_modified))
        return len(found)


def _union(audiences: Sequence[Visibility]) -> Visibility:
    scopes: set[Any] = set()
    principals: set[str] = set()
    for visibility in audiences:
        if visibility.values is None:
            return visibility
        scopes |= visibility.values
        principals |= visibility.principals
    first = audiences[0]
    return Visibility(Audience(scopes, principals=principals), first.model, first.using)
