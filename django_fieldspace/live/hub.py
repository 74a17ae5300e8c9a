"""The process's one hub: wakes the streams that a change concerns, and reads once for each group.

Streams pull. One that is slow simply reads later, and then gets each record's latest state, so the
hub queues nothing for anyone.
"""

from __future__ import annotations

import asyncio
import contextvars
import functools
import logging
import weakref
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import Any, Generic, Protocol, TypeVar

from django_fieldspace.declarations import label_of
from django_fieldspace.feed.activity import audiences_changed
from django_fieldspace.live.admission import Rechecks
from django_fieldspace.live.scheduler import WORKERS, CallerKey, FairScheduler, Job, in_worker
from django_fieldspace.live.sources import Source, Topic, Update
from django_fieldspace.live.watcher import Watcher, read_heads

logger = logging.getLogger("django_fieldspace")

#: Below this many groups, waking them all costs less than finding out which to wake.
FEW_GROUPS = 3
#: The caller for whom the hub's own reads are scheduled.
HUB = CallerKey()
#: How often a worker reads the clocks while the watcher cannot.
FALLBACK_POLL_SECONDS = 0.2

ResultT = TypeVar("ResultT")
TopicT = TypeVar("TopicT", bound=Topic)


class Subscriber(Protocol):
    def wake(self) -> None: ...


def worker_job(work: Callable[..., ResultT], *args: Any) -> Job[ResultT]:
    return Job(get_hub().scheduler, functools.partial(in_worker, work, *args))


class Group(Generic[TopicT]):
    """The streams that follow equal sources."""

    def __init__(self, source: TopicT) -> None:
        self.source = source
        self.audiences = source.feed.visibility.audiences
        self.subscribers: set[Subscriber] = set()
        self._reads: dict[Hashable, Job[Update]] = {}

    def wake(self) -> None:
        self._reads = {}  # A read that began before the change may have missed it.
        for subscriber in self.subscribers:
            subscriber.wake()

    async def read(self: Group[Source], progress: Hashable, caller: CallerKey) -> Update:
        """Return what follows ``progress``, in one read for all the streams that are there."""
        reads = self._reads
        if progress not in reads:
            reads[progress] = worker_job(self.source.read, progress)
        shared = reads[progress]
        try:
            return await shared.result(caller)
        finally:
            if not shared.waiting:
                del reads[progress]


class Groups:
    """The groups of one model, found by audience so that a write costs the others nothing."""

    def __init__(self) -> None:
        self.by_key: dict[Hashable, Group[Any]] = {}
        self.by_audience: dict[str, set[Group[Any]]] = {}
        #: Those that see every scope.
        self.unrestricted: set[Group[Any]] = set()

    def add(self, group: Group[Any]) -> None:
        self.by_key[group.source.key] = group
        if group.audiences is None:
            self.unrestricted.add(group)
        for audience in group.audiences or ():
            self.by_audience.setdefault(audience, set()).add(group)

    def remove(self, group: Group[Any]) -> None:
        del self.by_key[group.source.key]
        self.unrestricted.discard(group)
        for audience in group.audiences or ():
            self.by_audience[audience].discard(group)
            if not self.by_audience[audience]:
                del self.by_audience[audience]

    def concerned_by(self, changed: set[str] | None) -> set[Group[Any]]:
        """Return the groups that follow any of the audiences. None stands for every audience."""
        if changed is None:
            return set(self.by_key.values())
        return self.unrestricted.union(*(self.by_audience.get(name, ()) for name in changed))


class DatabaseWatch:
    """The groups of one database, and the watcher that serves them."""

    def __init__(self, using: str) -> None:
        self.using = using
        #: By model label.
        self.groups: defaultdict[str, Groups] = defaultdict(Groups)
        self._loop = asyncio.get_running_loop()
        self._heads: dict[str, int] = {}
        self._reported = asyncio.Event()
        # With an empty context, it carries nothing of the request that happened to start it.
        self._task = asyncio.create_task(self._dispatch(), context=contextvars.Context())
        self._watcher = Watcher(using, self._report)
        self._watcher.start()

    def stop(self) -> None:
        self._watcher.stopping.set()
        self._task.cancel()

    def _report(self, heads: dict[str, int]) -> None:
        self._heads = heads
        with suppress(RuntimeError):  # The loop has closed.
            self._loop.call_soon_threadsafe(self._reported.set)

    async def _dispatch(self) -> None:
        before: dict[str, int] = {}
        while True:
            now = await self._next_heads()
            if now is None:  # Each stream finds out for itself whether it can still read.
                moved = list(self.groups)
                now = {}
            else:
                moved = [label for label in self.groups if before.get(label) != now.get(label)]
            for label in moved:
                changed = await self._audiences(label, before.get(label), now.get(label))
                for group in self.groups.get(label, Groups()).concerned_by(changed):
                    group.wake()
            before = now

    async def _next_heads(self) -> dict[str, int] | None:
        """Wait for the clocks' next positions. Return None if they cannot be read."""
        while not self._reported.is_set():
            with suppress(TimeoutError):
                async with asyncio.timeout(FALLBACK_POLL_SECONDS):
                    await self._reported.wait()
            if not self._reported.is_set() and self._watcher.is_deaf:
                try:
                    return await worker_job(read_heads, self.using).result(HUB)
                except Exception:
                    return None
        self._reported.clear()
        return self._heads

    async def _audiences(self, label: str, after: int | None, until: int | None) -> set[str] | None:
        """Return the audiences that changed, or None if every group is to be woken."""
        groups = self.groups.get(label, Groups())
        restricted = len(groups.by_key) - len(groups.unrestricted)
        if restricted <= FEW_GROUPS or after is None or until is None or until < after:
            return None
        model = next(iter(groups.by_key.values())).source.feed.model
        followed = list(groups.by_audience)
        try:
            job = worker_job(audiences_changed, model, self.using, after, until, followed)
            return await job.result(HUB)
        except Exception as error:
            message = "Waking every stream of %s, because its changes could not be read: %s"
            logger.warning(message, label, error)
            return None


class Hub:
    def __init__(self) -> None:
        self._watches: dict[str, DatabaseWatch] = {}
        self.rechecks = Rechecks()
        self.scheduler = FairScheduler(WORKERS)
        #: Open streams by user key. Anonymous ones are under None.
        self.streams_by_caller: Counter[str | None] = Counter()

    def join(self, source: TopicT, subscriber: Subscriber) -> Group[TopicT]:
        using = source.feed.using
        if using not in self._watches:
            self._watches[using] = DatabaseWatch(using)
        groups = self._watches[using].groups[label_of(source.feed.model)]
        if source.key not in groups.by_key:
            groups.add(Group(source))
        group = groups.by_key[source.key]
        group.source = source  # An equal one, but the old would keep its request alive.
        group.subscribers.add(subscriber)
        return group

    def leave(self, group: Group[Any], subscriber: Subscriber) -> None:
        group.subscribers.discard(subscriber)
        if group.subscribers:
            return
        feed = group.source.feed
        label = label_of(feed.model)
        watch = self._watches[feed.using]
        watch.groups[label].remove(group)
        if not watch.groups[label].by_key:
            del watch.groups[label]
        if not watch.groups:
            self._watches.pop(feed.using).stop()

    def count_stream(self, caller: str | None, change: int) -> None:
        self.streams_by_caller[caller] += change
        if not self.streams_by_caller[caller]:
            del self.streams_by_caller[caller]


_hubs: weakref.WeakKeyDictionary[asyncio.AbstractEventLoop, Hub] = weakref.WeakKeyDictionary()


def get_hub() -> Hub:
    loop = asyncio.get_running_loop()
    if loop not in _hubs:
        _hubs[loop] = Hub()
    return _hubs[loop]
