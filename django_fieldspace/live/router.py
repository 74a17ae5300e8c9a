"""Reads a change once for all the streams that are up to date, and routes it to each.

The streams that one audience's change has woken are served together, from one snapshot. Each is
then asked whether its caller still has the same access. A stream for which any of this does not
work is told to read for itself, from its cursor.
"""

from __future__ import annotations

import asyncio
import bisect
import contextvars
import enum
import logging
import time
from collections import Counter, defaultdict, deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field

from django.utils.functional import cached_property

from django_fieldspace.api.http import errors, media
from django_fieldspace.api.http.messages import tombstone
from django_fieldspace.backends import operations_for
from django_fieldspace.backends.deadlines import OutOfTime
from django_fieldspace.feed.activity import ClockKey, Clocks, read_clocks
from django_fieldspace.feed.audience import Visibility
from django_fieldspace.feed.head import note_streamed
from django_fieldspace.feed.primary import reading_primary
from django_fieldspace.feed.routing import Mark, RecentChanges
from django_fieldspace.live.followers import Followed, Follower, Users, load_users
from django_fieldspace.live.outputs import SharedOutput
from django_fieldspace.live.scheduler import CallerKey, FairScheduler, worker_job

logger = logging.getLogger("django_fieldspace")

#: A batch gives up its worker after this long, and what it has found so far is sent.
TURN_SECONDS = 0.025
#: After this long a batch reads no more outputs. Streams that need others wait for the next.
READING_SECONDS = 0.25
#: The most streams, scopes and principals in a batch. Each is a value in its statements.
MOST_VALUES = 10_000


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
    deliveries: dict[Followed, Delivery]


class Alone(enum.Enum):
    """What a stream must do for itself."""

    READ = enum.auto()
    #: Its caller's access may have changed, too.
    READ_AND_CHECK = enum.auto()


@dataclass(eq=False)
class Waiter:
    follower: Follower
    #: How far it has read each model.
    clocks: Clocks
    caller: CallerKey
    outcome: asyncio.Future[Routed | Alone] = field(default_factory=asyncio.Future)

    def settle(self, outcome: Routed | Alone) -> None:
        if not self.outcome.done():
            self.outcome.set_result(outcome)


class Router:
    def __init__(self, scheduler: FairScheduler) -> None:
        self._scheduler = scheduler
        #: By the audience that woke them, for as long as that is being served.
        self._waiting: dict[str, list[Waiter]] = {}
        self._tasks: set[asyncio.Task[None]] = set()

    async def route(self, follower: Follower, clocks: Clocks, caller: CallerKey) -> Routed | Alone:
        audience = caller.audience
        if audience not in self._waiting:
            self._waiting[audience] = []
            # With an empty context, it carries nothing of the request that happened to start it.
            task = asyncio.create_task(self._serve(audience), context=contextvars.Context())
            self._tasks.add(task)
            task.add_done_callback(self._tasks.discard)
        waiter = Waiter(follower, clocks, caller)
        self._waiting[audience].append(waiter)
        return await waiter.outcome

    async def _serve(self, audience: str) -> None:
        """Serve an audience's streams in batches. Those that come meanwhile join the next."""
        try:
            while self._waiting[audience]:
                waiters = _in_turns(self._waiting[audience])
                self._waiting[audience] = []
                postponed = await self._serve_batch(waiters, audience)
                self._waiting[audience][:0] = postponed
        finally:
            del self._waiting[audience]

    async def _serve_batch(self, waiters: list[Waiter], audience: str) -> list[Waiter]:
        """Give the waiters their outcomes, and return those that have to wait for another batch."""
        batch = Batch(waiters)
        try:
            while not batch.is_done:
                turn = worker_job(self._scheduler, batch.advance)
                for waiter, outcome in await turn.result(CallerKey(audience=audience)):
                    waiter.settle(outcome)
        except Exception as error:
            if errors.describe(error).status != 503:
                logger.warning("Streams read for themselves, as a shared read failed: %r", error)
            for waiter in waiters:
                waiter.settle(Alone.READ)
            return []
        return batch.postponed


def _in_turns(waiters: list[Waiter]) -> list[Waiter]:
    """Put each caller's first stream before anyone's second."""
    counts: Counter[CallerKey] = Counter()

    def turn(waiter: Waiter) -> int:
        counts[waiter.caller] += 1
        return counts[waiter.caller]

    return sorted(waiters, key=turn)


class Batch:
    """Streams that are served from one snapshot. All of this runs on workers."""

    def __init__(self, waiters: list[Waiter]) -> None:
        self._waiters = waiters
        self.postponed: list[Waiter] = []
        self._found: deque[tuple[Waiter, Routed | Alone]] | None = None
        self._users: Users = {}
        self._clocks: Clocks = {}
        #: The readers whose access has been confirmed, with an audience of each model.
        self._confirmed: defaultdict[ClockKey, dict[str, Visibility]] = defaultdict(dict)

    @property
    def is_done(self) -> bool:
        return self._found is not None and not self._found

    @reading_primary()
    def advance(self) -> list[tuple[Waiter, Routed | Alone]]:
        """Work for one turn, and return the outcomes that are ready."""
        end = time.monotonic() + TURN_SECONDS
        if self._found is None:
            self._found = deque(self._read())
        ready: list[tuple[Waiter, Routed | Alone]] = []
        while self._found and (not ready or time.monotonic() < end):
            waiter, outcome = self._found.popleft()
            if not waiter.outcome.done():  # Otherwise its stream has ended.
                ready.append((waiter, self._confirm(waiter, outcome)))
        if not self._found:
            for key, readers in self._confirmed.items():
                note_streamed(list(readers.values()), self._clocks[key])
        return ready

    def _read(self) -> list[tuple[Waiter, Routed | Alone]]:
        waiters = self._take_waiters()
        databases = {using for waiter in waiters for using, _ in waiter.clocks}
        with ExitStack() as stack:
            for using in databases:
                stack.enter_context(operations_for(using).snapshot())
            self._clocks = read_clocks(databases)
            snapshot = Snapshot(self._clocks, waiters)
            found = {waiter: snapshot.outcome_for(waiter) for waiter in waiters}
        self._users = load_users(waiter.follower for waiter in waiters)
        self.postponed[:0] = [waiter for waiter, outcome in found.items() if outcome is None]
        return [(waiter, outcome) for waiter, outcome in found.items() if outcome is not None]

    def _take_waiters(self) -> list[Waiter]:
        taken = []
        values: set[object] = set()
        for waiter in self._waiters:
            if waiter.outcome.done():
                continue
            if len(values) >= MOST_VALUES:
                self.postponed.append(waiter)
                continue
            taken.append(waiter)
            values.add(waiter)
            for item in waiter.follower.collections:
                values.update(item.visibility.audiences or ())
        return taken

    def _confirm(self, waiter: Waiter, outcome: Routed | Alone) -> Routed | Alone:
        """Ask about a caller's access, now that the snapshot is in the past."""
        follower = waiter.follower
        moved: list[Followed] = []
        if isinstance(outcome, Routed):
            if not outcome.deliveries:
                return outcome
            # A transaction can give the caller a scope, and write in it too.
            clocks = outcome.clocks
            moved = [
                item
                for item in follower.collections
                if clocks[item.clock] > waiter.clocks[item.clock]
            ]
        if not follower.holds(self._users, moved):
            return Alone.READ_AND_CHECK
        for item in outcome.deliveries if isinstance(outcome, Routed) else ():
            if item.visibility.reader and item.visibility.has_history:
                self._confirmed[item.clock][item.visibility.reader] = item.visibility
        return outcome


class Snapshot:
    """The changes that some streams lack. Each part is read when the first of them needs it."""

    def __init__(self, clocks: Clocks, waiters: Sequence[Waiter]) -> None:
        self._clocks = clocks
        self._end = time.monotonic() + READING_SECONDS
        self._records: dict[SharedOutput, dict[str, bytes] | None] = {}
        self._deliveries: dict[tuple[SharedOutput, tuple[str, ...]], Delivery | None] = {}
        self._marks: dict[tuple[ClockKey, tuple[str, ...]], list[Mark]] = {}
        audiences = defaultdict(list)
        starts: dict[ClockKey, int] = {}
        for waiter in waiters:
            for item in waiter.follower.collections:
                after = waiter.clocks[item.clock]
                if item.is_routed and after < clocks.get(item.clock, 0):
                    audiences[item.clock].append(item.visibility)
                    starts[item.clock] = min(after, starts.get(item.clock, after))
        self._changes = {
            key: RecentChanges(audiences[key], after, clocks[key]) for key, after in starts.items()
        }

    def outcome_for(self, waiter: Waiter) -> Routed | Alone | None:
        """Return what a stream is to send or do. None if it has to wait for another snapshot."""
        concerned = {}
        for item in waiter.follower.collections:
            after = waiter.clocks[item.clock]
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
                concerned[item] = (item.output, members)
        is_unread = any(output not in self._records for output, _ in concerned.values())
        if is_unread and self._records and time.monotonic() > self._end:
            return None
        deliveries = {}
        for item, key in concerned.items():
            if key not in self._deliveries:
                self._deliveries[key] = self._delivery(item.clock, *key)
            delivery = self._deliveries[key]
            if delivery is None:
                return Alone.READ
            deliveries[item] = delivery.after(waiter.clocks[item.clock])
        return Routed({key: self._clocks[key] for key in waiter.clocks}, deliveries)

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
        return output.read(changes)
    except Exception as error:
        if errors.describe(error).status == 503 and not isinstance(error, OutOfTime):
            raise
        output.has_failed = True
        if not isinstance(error, OutOfTime):
            message = "Streams of %s read for themselves, as a shared read failed: %r"
            logger.warning(message, output.viewset.__name__, error)
        return None
