"""What a follower is owed because their audience has changed since their cursor.

The rows of a gained member (a scope or a principal) are sent whatever their positions. Those of a
lost member are sent as tombstones, unless one was written after the reader last looked: its id may
be a secret to them.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection
from typing import Any

from django.core.exceptions import ValidationError
from django.db import models

from django_fieldspace.declarations import label_of, with_id
from django_fieldspace.feed.audience import Visibility
from django_fieldspace.feed.cursor import ResyncRequired
from django_fieldspace.feed.head import ReaderState
from django_fieldspace.feed.readers import EVERY_SCOPE, Membership, history_of, members_of
from django_fieldspace.feed.tombstones import as_tombstones, live_rows, visible_tombstones
from django_fieldspace.models.tables import Clock, Horizon


class AccessChange:
    """The change from the audiences that a reader has had since a position, to their own now."""

    def __init__(self, visibility: Visibility, standing: ReaderState, since: int) -> None:
        history = history_of(visibility.model, visibility.using, standing.reader)
        # The history can have moved on since the head was read.
        if history is None or since < history.oldest:
            raise ResyncRequired("access_changed")
        self.visibility = visibility
        memberships = history.memberships
        members = set(members_of(visibility))
        unknown = Membership(last_gained=standing.joined)
        own = {member: memberships.get(member, unknown) for member in members}
        self._gained = {
            member for member, membership in own.items() if membership.last_gained > since
        }
        self._kept = members - self._gained
        #: The follower cannot hold a row that left these before ``_arrival``.
        self._new = {
            member for member, membership in own.items() if membership.first_gained > since
        }
        self._arrival = min((own[member].first_gained for member in self._new), default=0)
        #: Each lost member, and how far the reader is known to have seen it.
        self._lost: dict[str, int] = {}
        if EVERY_SCOPE in members:
            self._new = set()
            self._kept |= {name for name in history.held if memberships[name].last_gained <= since}
            return
        for member, membership in memberships.items():
            was_held = membership.first_gained <= standing.joined and membership.last_lost > since
            if was_held and member not in members:
                self._lost[member] = max(membership.seen, standing.streamed)

    def gained_rows(self) -> models.Q | None:
        """Return a condition for the rows that the follower lacks though unchanged, if any."""
        if not self._gained:
            return None
        if EVERY_SCOPE in self._gained:
            return ~self._part(self._kept).rows()
        gained = self._part(self._gained).rows()
        if self.visibility.principals or self.visibility.comparison:  # Members can overlap.
            return gained & ~self._part(self._kept).rows()
        return gained

    def tombstones(self) -> models.QuerySet[Any]:
        """Return ``visible_tombstones()`` for each member whose rows the follower can hold."""
        return visible_tombstones(self.visibility.model, self.visibility, self._marks())

    def lost_rows(self, after: int) -> models.QuerySet[Any]:
        """Return the live rows that only a lost member shows, and that no later tombstone drops."""
        return as_tombstones(self._rows_lost_with(self._lost, after))

    def require_known(self, after: int) -> None:
        """Raise ``ResyncRequired`` if a lost member has changed since the reader saw it.

        Ask after fetching too. A row that changes in between moves out of the span that is read.
        """
        by_position = defaultdict(list)
        for member, seen in self._lost.items():
            by_position[seen].append(member)
        if len(by_position) > 1 and not self._has_changed(self._lost, min(by_position), after):
            return
        for seen, members in by_position.items():
            if self._has_changed(members, seen, after):
                raise ResyncRequired("access_changed")

    def require_unpurged(self, after: int) -> None:
        using = self.visibility.using
        label = label_of(self.visibility.model)
        later = Horizon.objects.using(using).filter(model=label, position__gt=after)
        if later.filter(self._marks()).exists():
            raise ResyncRequired("purged")
        # A purge can put the model's floor in the place of a horizon.
        if Clock.objects.using(using).filter(model=label, floor__gt=after).exists():
            raise ResyncRequired("reset")

    def _has_changed(self, members: Collection[str], seen: int, after: int) -> bool:
        """Whether a row of these members was written or deleted after ``seen``.

        Rows come first, because one that is deleted in the meantime is then a tombstone.
        """
        if self._rows_lost_with(members, after).filter(sync_position__gt=seen).exists():
            return True
        left = self.tombstones().filter(self._part(members).tombstones())
        return left.filter(position__gt=max(seen, after)).exists()

    def _rows_lost_with(self, members: Collection[str], after: int) -> models.QuerySet[Any]:
        model = self.visibility.model
        rows = live_rows(model, self.visibility.using)
        if not members:
            return rows.none()
        dropped = self.tombstones().filter(position__gt=after).values("key")
        rows = rows.filter(self._part(members).rows()).exclude(self.visibility.rows())
        return rows.exclude(with_id(model, dropped, "in"))

    def _marks(self) -> models.Q:
        """Return a condition for the tombstones and horizons that concern the follower."""
        if self.visibility.audiences is None:
            return models.Q()
        earlier = {*self.visibility.audiences, *self._lost} - self._new
        since_arrival = self._part(self._new).tombstones() & models.Q(position__gt=self._arrival)
        return self._part(earlier).tombstones() | since_arrival

    def _part(self, members: Collection[str]) -> Visibility:
        """Return the visibility of just these members, or raise ``ResyncRequired``.

        A member from before a migration, or of a custom field, may not read back as a value.
        """
        try:
            part = self.visibility.with_members(members)
        except (ValidationError, ValueError) as error:
            raise ResyncRequired("access_changed") from error
        if set(members_of(part)) != set(members):
            raise ResyncRequired("access_changed")
        return part
