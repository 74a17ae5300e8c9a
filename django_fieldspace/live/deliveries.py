"""Works out from one snapshot what each of many streams is to send."""

from __future__ import annotations

import bisect
import contextvars
import enum
import logging
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from django.utils.functional import cached_property

from django_fieldspace.api.http import errors, media
from django_fieldspace.api.http.messages import tombstone
from django_fieldspace.backends.deadlines import OutOfTime
from django_fieldspace.feed.activity import ClockKey, Clocks, clock_key
from django_fieldspace.feed.audience import Visibility
from django_fieldspace.feed.declared_scopes import ScopeSource
from django_fieldspace.feed.routing import Mark, RecentChanges, can_route
from django_fieldspace.live.followers import Follower
from django_fieldspace.live.outputs import SharedOutput
from django_fieldspace.live.sources import Update

logger = logging.getLogger("django_fieldspace")

#: After this long a snapshot reads no more outputs. Streams that need others wait for the next.
READING_SECONDS = 0.25


@dataclass(frozen=True)
class Delivery:
    """One collection's changes as JSON, the oldest first."""

    positions: Sequence[int]
    texts: Sequence[bytes]
    #: The audience's head. It is later than the last change if the filters left that out.
    head: int

    @property
    def records(self) -> media.EncodedList:
        return media.EncodedList(self.texts)

    @cached_property
    def size(self) -> int:
        return sum(map(len, self.texts))

    def after(self, position: int) -> Delivery:
        start = bisect.bisect_right(self.positions, position)
        return Delivery(self.positions[start:], self.texts[start:], self.head) if start else self

    def pages(self, limit: int) -> Iterator[Delivery]:
        """Yield it in parts. A cursor cannot point between two changes at one position."""
        rest = self
        while len(rest.texts) > limit and rest.positions[limit - 1] < rest.positions[-1]:
            last = rest.positions[limit - 1]
            end = bisect.bisect_right(rest.positions, last)
            yield Delivery(rest.positions[:end], rest.texts[:end], last)
            rest = rest.after(last)
        yield rest


@dataclass(frozen=True)
class Routed:
    """What brings a stream to a new checkpoint."""

    #: How far it has then read each model.
    clocks: Clocks
    #: By the collection's place among the follower's.
    deliveries: dict[int, Delivery]
    #: What a collection's own stream has made of it. Others that have it send the same.
    updates: list[Update] = field(default_factory=list)


class Alone(enum.Enum):
    """What a stream must do for itself."""

    READ = enum.auto()
    #: Its caller's access may have changed, too.
    READ_AND_CHECK = enum.auto()


class Snapshot:
    """The changes that some streams lack. Each part is read when the first of them needs it."""

    def __init__(self, clocks: Clocks, streams: Sequence[tuple[Follower, Clocks]]) -> None:
        self._clocks = clocks
        self._end = time.monotonic() + READING_SECONDS
        self._records: dict[SharedOutput, dict[str, bytes] | None] = {}
        self._deliveries: dict[tuple[SharedOutput, tuple[str, ...]], Delivery | None] = {}
        self._marks: dict[tuple[ClockKey, tuple[str, ...]], list[Mark]] = {}
        self._changes = self._read_changes(
            (item.visibility, reached[item.clock])
            for follower, reached in streams
            for item in follower.collections
            if item.is_routed
        )
        self._scope_changes = self._read_changes(
            (source.visibility, source.position)
            for follower, _ in streams
            for source in follower.sources
        )

    def _read_changes(
        self, wanted: Iterable[tuple[Visibility, int]]
    ) -> dict[ClockKey, RecentChanges]:
        """Read what each model has for these audiences, each after its position."""
        audiences = defaultdict(list)
        starts: dict[ClockKey, int] = {}
        for visibility, after in wanted:
            key = clock_key(visibility)
            if after < self._clocks.get(key, 0):
                audiences[key].append(visibility)
                starts[key] = min(after, starts.get(key, after))
        return {
            key: RecentChanges(audiences[key], after, self._clocks[key])
            for key, after in starts.items()
        }

    def _has_other_scopes(self, source: ScopeSource) -> bool:
        """Whether the caller may have gained or lost one of the rows that are their scopes."""
        visibility = source.visibility
        key = clock_key(visibility)
        until = self._clocks.get(key, 0)
        if until == source.position:
            return False
        if until < source.position or not can_route(visibility.model, visibility.using):
            return True
        changes = self._scope_changes[key]
        if not changes.is_whole_for(visibility, source.position):
            return True
        marks = changes.marks(changes.changed_members(visibility))
        later = (mark for mark in marks if mark.position > source.position)
        return any(not (mark.is_live and mark.id in source.ids) for mark in later)

    def outcome_for(self, follower: Follower, reached: Clocks) -> Routed | Alone | None:
        """Return what a stream is to send or do. None if it has to wait for another snapshot."""
        if any(map(self._has_other_scopes, follower.sources)):
            return Alone.READ_AND_CHECK
        concerned = {}
        for place, item in enumerate(follower.collections):
            after = reached[item.clock]
            until = self._clocks.get(item.clock, 0)
            if until == after:
                continue
            if until < after or not item.is_routed:
                return Alone.READ
            changes = self._changes[item.clock]
            if not changes.is_whole_for(item.visibility, after):
                return Alone.READ
            members = changes.changed_members(item.visibility)
            if members and self._marks_of(item.clock, members)[-1].position > after:
                if item.output is None or item.output.has_failed:
                    return Alone.READ
                concerned[place] = (item.output, members)
        is_unread = any(output not in self._records for output, _ in concerned.values())
        if is_unread and self._records and time.monotonic() > self._end:
            return None
        deliveries = {}
        for place, key in concerned.items():
            clock = follower.collections[place].clock
            if key not in self._deliveries:
                self._deliveries[key] = self._delivery(clock, *key)
            delivery = self._deliveries[key]
            if delivery is None:
                return Alone.READ
            deliveries[place] = delivery.after(reached[clock])
        return Routed({key: self._clocks[key] for key in reached}, deliveries)

    def _marks_of(self, clock: ClockKey, members: tuple[str, ...]) -> list[Mark]:
        if (clock, members) not in self._marks:
            self._marks[clock, members] = self._changes[clock].marks(members)
        return self._marks[clock, members]

    def _delivery(
        self, clock: ClockKey, output: SharedOutput, members: tuple[str, ...]
    ) -> Delivery | None:
        if output not in self._records:
            self._records[output] = _read_output(output, self._changes[clock])
        records = self._records[output]
        if records is None:
            return None
        marks = self._marks_of(clock, members)
        sent = [mark for mark in marks if mark.id in records]
        # A row that has left these members can be live for others.
        texts = [
            records[mark.id]
            if mark.is_live
            else media.dumps(tombstone(mark.id, mark.last_modified))
            for mark in sent
        ]
        return Delivery([mark.position for mark in sent], texts, marks[-1].position)


def _read_output(output: SharedOutput, changes: RecentChanges) -> dict[str, bytes] | None:
    try:
        records = contextvars.copy_context().run(output.read, changes)
    except Exception as error:
        if errors.describe(error).status == 503 and not isinstance(error, OutOfTime):
            raise
        output.failures += 1
        if not isinstance(error, OutOfTime):
            message = "Streams of %s read for themselves, as a shared read failed: %r"
            logger.warning(message, output.viewset.__name__, error)
        return None
    output.failures = 0
    return records
