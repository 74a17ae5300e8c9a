"""The process's one hub: hears that clocks have moved, and wakes the streams that are concerned.

Streams pull. One that is slow simply reads later, and then gets each record's latest state, so the
hub queues nothing for anyone.
"""

from __future__ import annotations

import asyncio
import contextvars
import logging
import weakref
from collections import Counter
from collections.abc import Hashable, Iterable
from contextlib import suppress
from typing import NamedTuple, Protocol

from django.apps import apps

from django_fieldspace.feed.activity import Clocks, audiences_changed, clock_key, names_of
from django_fieldspace.feed.audience import Visibility
from django_fieldspace.feed.readers import EVERY_SCOPE
from django_fieldspace.feed.routing import is_one_users
from django_fieldspace.live.admission import Openings, Rechecks
from django_fieldspace.live.router import Router
from django_fieldspace.live.scheduler import WORKERS, CallerKey, FairScheduler, Job, worker_job
from django_fieldspace.live.sources import Source, Update
from django_fieldspace.live.watcher import Watcher, read_heads

logger = logging.getLogger("django_fieldspace")

#: The caller for whom the hub's own reads are scheduled.
HUB = CallerKey()
#: How often a worker reads the clocks while the watcher cannot.
FALLBACK_POLL_SECONDS = 0.2


class News(NamedTuple):
    """Why a stream is woken."""

    #: Streams that are woken for the same audience are served together.
    audience: str = ""
    #: The clocks before the change. The hub has told of all that concerned the stream until then.
    before: Clocks = {}


class Subscriber(Protocol):
    def hear(self, news: News) -> None: ...


class Topic(NamedTuple):
    using: str
    label: str
    #: An audience's or a reader's, or ``EVERY_SCOPE``.
    name: str


def topics_of(audiences: Iterable[Visibility]) -> frozenset[Topic]:
    topics: set[Topic] = set()
    for visibility in audiences:
        names = names_of(visibility)
        # Even an audience with no member must hear of a reset.
        for name in [EVERY_SCOPE] if names is None else names or [""]:
            topics.add(Topic(*clock_key(visibility), name))
    return frozenset(topics)


class DatabaseWatch:
    """The streams of one database, and the watcher that serves them."""

    def __init__(self, using: str, scheduler: FairScheduler) -> None:
        self.using = using
        #: By model label and then by topic name, so that a write costs the others nothing.
        self.subscribers: dict[str, dict[str, set[Subscriber]]] = {}
        #: The clocks that the hub has begun to tell of.
        self.reached: Clocks = {}
        self._scheduler = scheduler
        self._loop = asyncio.get_running_loop()
        self._heads: dict[str, int] = {}
        self._reported = asyncio.Event()
        self._watcher = Watcher(using, self._report)
        self._watcher.start()
        # With an empty context, it carries nothing of the request that happened to start it.
        self._task = asyncio.create_task(self._dispatch(), context=contextvars.Context())

    def stop(self) -> None:
        self._watcher.stopping.set()
        self._task.cancel()

    def _report(self, heads: dict[str, int]) -> None:
        self._heads = heads
        with suppress(RuntimeError):  # The loop has closed.
            self._loop.call_soon_threadsafe(self._reported.set)

    async def _dispatch(self) -> None:
        while True:
            heads = await self._next_heads()
            before = self.reached
            self.reached = {(self.using, label): head for label, head in (heads or {}).items()}
            changed = {}
            for label in list(self.subscribers):
                after, until = (
                    clocks.get((self.using, label)) for clocks in (before, self.reached)
                )
                # With no clocks, each stream finds out for itself whether it can still read.
                if heads is None or after != until:
                    changed[label] = await self._names(label, after, until)
            for label, names in changed.items():
                self._wake(label, names, before)

    def _wake(self, label: str, names: set[str] | None, before: Clocks) -> None:
        by_name = self.subscribers.get(label, {})
        concerned = by_name.keys() if names is None else by_name.keys() & {EVERY_SCOPE, *names}
        # A stream goes by the first news that it hears, and so joins its largest audience.
        for name in sorted(concerned, key=lambda name: -len(by_name[name])):
            # A row that is shared with many users is still read once.
            is_apart = names is not None and name != EVERY_SCOPE and not is_one_users(name)
            news = News(name if is_apart else label, before)
            for subscriber in by_name[name]:
                subscriber.hear(news)

    async def _next_heads(self) -> dict[str, int] | None:
        """Wait for the clocks' next positions. Return None if they cannot be read."""
        while not self._reported.is_set():
            with suppress(TimeoutError):
                async with asyncio.timeout(FALLBACK_POLL_SECONDS):
                    await self._reported.wait()
            if not self._reported.is_set() and self._watcher.is_deaf:
                try:
                    return await worker_job(self._scheduler, read_heads, self.using).result(HUB)
                except Exception:
                    return None
        self._reported.clear()
        return self._heads

    async def _names(self, label: str, after: int | None, until: int | None) -> set[str] | None:
        """Return the audiences and readers that changed, or None if every stream is to be woken."""
        followed = self.subscribers.get(label, {}).keys()
        if followed <= {EVERY_SCOPE} or after is None or until is None or until < after:
            return None
        arguments = (apps.get_model(label), self.using, after, until, list(followed))
        try:
            return await worker_job(self._scheduler, audiences_changed, *arguments).result(HUB)
        except Exception as error:
            message = "Waking every stream of %s, because its changes could not be read: %s"
            logger.warning(message, label, error)
            return None


class Group:
    """The streams with equal sources. Those that catch up from one place share their reads."""

    def __init__(self, source: Source, scheduler: FairScheduler) -> None:
        self.source = source
        self._scheduler = scheduler
        self._reads: dict[Hashable, Job[Update]] = {}

    def forget_reads(self) -> None:
        """Call this on a change. A read that began before it may have missed it."""
        if self._reads:
            self._reads = {}

    async def read(self, progress: Hashable, caller: CallerKey) -> Update:
        reads = self._reads
        if progress not in reads:
            reads[progress] = worker_job(self._scheduler, self.source.read, progress)
        shared = reads[progress]
        try:
            return await shared.result(caller)
        finally:
            if not shared.waiting:
                del reads[progress]


class Hub:
    def __init__(self) -> None:
        self._watches: dict[str, DatabaseWatch] = {}
        self._groups = weakref.WeakValueDictionary[Hashable, Group]()
        self.openings = Openings()
        self.rechecks = Rechecks()
        self.scheduler = FairScheduler(WORKERS)
        self.router = Router(self.scheduler)
        #: Open streams by user key. Anonymous ones are under None.
        self.streams_by_caller: Counter[str | None] = Counter()
        self.stream_count = 0

    def join(self, topics: Iterable[Topic], subscriber: Subscriber) -> None:
        for using, label, name in topics:
            if using not in self._watches:
                self._watches[using] = DatabaseWatch(using, self.scheduler)
            by_name = self._watches[using].subscribers.setdefault(label, {})
            by_name.setdefault(name, set()).add(subscriber)

    def leave(self, topics: Iterable[Topic], subscriber: Subscriber) -> None:
        for using, label, name in topics:
            by_label = self._watches[using].subscribers
            by_label[label][name].remove(subscriber)
            if not by_label[label][name]:
                del by_label[label][name]
            if not by_label[label]:
                del by_label[label]
            if not by_label:
                self._watches.pop(using).stop()

    def is_past(self, clocks: Clocks) -> bool:
        """Whether the hub has told of later changes, which a stream that joins now has missed."""
        return any(self._watches[key[0]].reached.get(key, 0) > at for key, at in clocks.items())

    def group_for(self, source: Source) -> Group:
        group = self._groups.setdefault(source.key, Group(source, self.scheduler))
        group.source = source  # An equal one, but the old would keep its request alive.
        return group

    def count_stream(self, caller: str | None, change: int) -> None:
        self.stream_count += change
        self.streams_by_caller[caller] += change
        if not self.streams_by_caller[caller]:
            del self.streams_by_caller[caller]


_hubs: weakref.WeakKeyDictionary[asyncio.AbstractEventLoop, Hub] = weakref.WeakKeyDictionary()


def get_hub() -> Hub:
    loop = asyncio.get_running_loop()
    if loop not in _hubs:
        _hubs[loop] = Hub()
    return _hubs[loop]
