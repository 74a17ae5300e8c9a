"""Reads a change once for all the streams that are up to date, and routes it to each.

The streams that one audience's change has woken are served together, from one snapshot. Each is
then asked whether its caller still has the same access. A stream for which any of this does not
work is told to read for itself, from its cursor.
"""

from __future__ import annotations

import asyncio
import contextvars
import logging
import time
from collections import Counter, defaultdict, deque
from collections.abc import Awaitable, Callable, Hashable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, field

from django_fieldspace.api.http import errors
from django_fieldspace.backends import operations_for
from django_fieldspace.feed.activity import ClockKey, Clocks, read_clocks
from django_fieldspace.feed.audience import Visibility
from django_fieldspace.feed.head import note_streamed
from django_fieldspace.feed.primary import reading_primary
from django_fieldspace.live.deliveries import Alone, Routed, Snapshot
from django_fieldspace.live.followers import Follower, Users, load_users
from django_fieldspace.live.scheduler import CallerKey, FairScheduler, worker_job

logger = logging.getLogger("django_fieldspace")

#: A batch gives up its worker after this long, and what it has found so far is sent.
TURN_SECONDS = 0.025
#: The most streams, scopes and principals in a batch. Each is a value in its statements.
MOST_VALUES = 10_000
#: A batch of more streams than this gives way to other work, for at most this long for each stream.
SMALL = 20
GIVING_WAY_SECONDS = 0.0005
PAUSE_SECONDS = 0.002


@dataclass(eq=False, slots=True)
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
        #: How many ordinary requests and small batches are under way.
        self._urgent = 0

    @contextmanager
    def going_first(self) -> Iterator[None]:
        """Have large batches give way to the block. Threads share one interpreter."""
        self._urgent += 1
        try:
            yield
        finally:
            self._urgent -= 1

    def route(
        self, follower: Follower, clocks: Clocks, caller: CallerKey
    ) -> Awaitable[Routed | Alone]:
        audience = caller.audience
        if audience not in self._waiting:
            self._waiting[audience] = []
            # With an empty context, it carries nothing of the request that happened to start it.
            task = asyncio.create_task(self._serve(audience), context=contextvars.Context())
            self._tasks.add(task)
            task.add_done_callback(self._tasks.discard)
        waiter = Waiter(follower, clocks, caller)
        self._waiting[audience].append(waiter)
        return waiter.outcome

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
        batch = Batch(waiters, lambda: self._urgent > 0)
        try:
            with self.going_first() if len(waiters) <= SMALL else nullcontext():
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

    def __init__(self, waiters: list[Waiter], is_in_the_way: Callable[[], bool]) -> None:
        self._waiters = waiters
        self._is_in_the_way = is_in_the_way
        self._patience = len(waiters) * GIVING_WAY_SECONDS if len(waiters) > SMALL else 0
        self._turn_ends = 0.0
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
        self._turn_ends = time.monotonic() + TURN_SECONDS
        if self._found is None:
            self._give_way()
            if time.monotonic() >= self._turn_ends:
                return []
            self._found = deque(self._read())
        ready: list[tuple[Waiter, Routed | Alone]] = []
        while self._found and (not ready or time.monotonic() < self._turn_ends):
            self._give_way()
            waiter, outcome = self._found.popleft()
            if not waiter.outcome.done():  # Otherwise its stream has ended.
                ready.append((waiter, self._confirm(waiter, outcome)))
        if not self._found:
            for key, readers in self._confirmed.items():
                note_streamed(list(readers.values()), self._clocks[key])
        return ready

    def _give_way(self) -> None:
        while self._patience > 0 and self._is_in_the_way() and time.monotonic() < self._turn_ends:
            time.sleep(PAUSE_SECONDS)
            self._patience -= PAUSE_SECONDS

    def _read(self) -> list[tuple[Waiter, Routed | Alone]]:
        alike = self._take_waiters()
        streams = [(first.follower, first.clocks) for first, *_ in alike]
        databases = {using for _, clocks in streams for using, _ in clocks}
        with ExitStack() as stack:
            for using in databases:
                stack.enter_context(operations_for(using).snapshot())
            self._clocks = read_clocks(databases)
            snapshot = Snapshot(self._clocks, streams)
            outcomes = [snapshot.outcome_for(*stream) for stream in streams]
        found: list[tuple[Waiter, Routed | Alone]] = []
        for waiters, outcome in zip(alike, outcomes, strict=True):
            if outcome is None:
                self.postponed += waiters
            else:
                found += [(waiter, outcome) for waiter in waiters]
        # Whoever has joined a large team must not wait behind the members who hear of that.
        found.sort(key=lambda pair: pair[1] is not Alone.READ_AND_CHECK)
        self._turn_ends = time.monotonic() + TURN_SECONDS
        self._give_way()
        self._users = load_users(waiter.follower for waiter, _ in found)
        return found

    def _take_waiters(self) -> list[list[Waiter]]:
        """Return as many as one batch takes, with those together that are to be sent the same."""
        alike: dict[Hashable, list[Waiter]] = {}
        members: set[str] = set()
        for count, waiter in enumerate(self._waiters):
            if count + len(members) >= MOST_VALUES:
                self.postponed = self._waiters[count:]
                break
            if waiter.outcome.done():
                continue
            waiters = alike.setdefault((waiter.follower.likeness, *waiter.clocks.values()), [])
            if not waiters:
                for visibility in waiter.follower.audiences:
                    members.update(visibility.audiences or ())
            waiters.append(waiter)
        return list(alike.values())

    def _confirm(self, waiter: Waiter, outcome: Routed | Alone) -> Routed | Alone:
        """Ask about a caller's access, now that the snapshot is in the past."""
        follower = waiter.follower
        if isinstance(outcome, Alone):
            return outcome if follower.holds(self._users, ()) else Alone.READ_AND_CHECK
        if not outcome.deliveries:
            return outcome
        moved = []
        if follower.needs_asking:
            # Not only those with changes: a transaction can give a scope, and write in it too.
            before, now = waiter.clocks, outcome.clocks
            asked = (item for item in follower.collections if item.needs_asking)
            moved = [item for item in asked if now[item.clock] > before[item.clock]]
        if not follower.holds(self._users, moved):
            return Alone.READ_AND_CHECK
        for place in outcome.deliveries:
            item = follower.collections[place]
            if item.visibility.reader and item.visibility.has_history:
                self._confirmed[item.clock][item.visibility.reader] = item.visibility
        return outcome
