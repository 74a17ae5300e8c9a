"""The process's one hub: wakes the streams that a change concerns, and reads once for each group of them.

Streams pull. One that is slow simply reads later, and then gets each record's latest state, so the hub
queues nothing for anyone.
"""

from __future__ import annotations

import asyncio
import contextvars
import logging
import weakref
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from django.db import close_old_connections

from django_fieldspace.feed.activity import audiences_changed
from django_fieldspace.live.admission import Rechecks
from django_fieldspace.live.sources import Source, Update
from django_fieldspace.live.watcher import Watcher
from django_fieldspace.tracking.layout import label_of

logger = logging.getLogger("django_fieldspace")
ResultT = TypeVar("ResultT")

#: With the watcher's, these are all the threads and connections that streams use.
_workers = ThreadPoolExecutor(2, "fieldspace-reader")
#: Below this many groups, waking them all costs less than finding out which to wake.
FEW_GROUPS = 3


async def in_worker(job: Callable[..., ResultT], *args: Any) -> ResultT:
    def run() -> ResultT:
        close_old_connections()
        try:
            return job(*args)
        finally:
            close_old_connections()

    submitted = _workers.submit(run)
    try:
        return await asyncio.wrap_future(submitted)
    except asyncio.CancelledError:
        # Cancelling drops a job that is queued, but cannot stop one that has begun. Waiting for it keeps
        # the event loop from ending while the job holds locks in the database.
        while not submitted.cancel() and not submitted.done():
            with suppress(Exception, asyncio.CancelledError):
                await asyncio.wrap_future(submitted)
        raise


class Member(Protocol):
    def wake(self) -> None: ...


@dataclass
class SharedRead:
    task: asyncio.Task[Update]
    waiting: int = 0


class Group:
    """The streams that follow equal sources."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.audiences = source.feed.view.audiences
        self.members: set[Member] = set()
        self._reads: dict[Hashable, SharedRead] = {}

    def wake(self) -> None:
        self._reads = {}  # A read that began before the change may have missed it.
        for member in self.members:
            member.wake()

    async def read(self, place: Hashable) -> Update:
        reads = self._reads
        if (shared := reads.get(place)) is None:
            shared = reads[place] = SharedRead(detached(in_worker(self.source.read, place)))
        shared.waiting += 1
        try:
            return await asyncio.shield(shared.task)
        finally:
            shared.waiting -= 1
            if not shared.waiting:
                del reads[place]
                shared.task.cancel()


class Watch:
    """The groups of one database, and the watcher that serves them."""

    def __init__(self, using: str) -> None:
        self.using, self._loop = using, asyncio.get_running_loop()
        self.groups: defaultdict[str, dict[Hashable, Group]] = defaultdict(dict)
        self._heads: dict[str, int] = {}
        self._reported = asyncio.Event()
        self._task, self._watcher = detached(self._dispatch()), Watcher(using, self._report)
        self._watcher.start()

    def stop(self) -> None:
        self._watcher.stopping.set()
        self._task.cancel()

    def _report(self, heads: dict[str, int]) -> None:
        self._heads = heads
        with suppress(RuntimeError):  # The loop has closed.
            self._loop.call_soon_threadsafe(self._reported.set)

    async def _dispatch(self) -> None:
        seen: dict[str, int] = {}
        while True:
            await self._reported.wait()
            self._reported.clear()
            before, seen = seen, self._heads
            for label in [label for label in self.groups if before.get(label) != seen.get(label)]:
                changed = await self._audiences(label, before.get(label), seen.get(label))
                for group in self.groups.get(label, {}).values():
                    if changed is None or group.audiences is None or not changed.isdisjoint(group.audiences):
                        group.wake()

    async def _audiences(self, label: str, after: int | None, until: int | None) -> set[str] | None:
        narrow = [group for group in self.groups.get(label, {}).values() if group.audiences is not None]
        if len(narrow) <= FEW_GROUPS or after is None or until is None or until < after:
            return None
        try:
            return await in_worker(audiences_changed, narrow[0].source.feed.model, self.using, after, until)
        except Exception as error:
            logger.warning("Waking every stream of %s, because its changes could not be read: %s", label, error)
            return None


class Hub:
    def __init__(self) -> None:
        self._watches: dict[str, Watch] = {}
        self.rechecks = Rechecks()
        self.streams_by_caller: Counter[str] = Counter()

    def join(self, source: Source, member: Member) -> Group:
        using = source.feed.using
        watch = self._watches.get(using) or self._watches.setdefault(using, Watch(using))
        groups = watch.groups[label_of(source.feed.model)]
        group = groups.get(source.key) or groups.setdefault(source.key, Group(source))
        group.members.add(member)
        return group

    def leave(self, group: Group, member: Member) -> None:
        group.members.discard(member)
        if group.members:
            return
        feed = group.source.feed
        watch, label = self._watches[feed.using], label_of(feed.model)
        del watch.groups[label][group.source.key]
        if not watch.groups[label]:
            del watch.groups[label]
        if not watch.groups:
            self._watches.pop(feed.using).stop()


_hubs: weakref.WeakKeyDictionary[asyncio.AbstractEventLoop, Hub] = weakref.WeakKeyDictionary()


def get_hub() -> Hub:
    loop = asyncio.get_running_loop()
    return _hubs.get(loop) or _hubs.setdefault(loop, Hub())


def detached(coroutine: Any) -> asyncio.Task[Any]:
    """A task that carries nothing of the request that happened to start it."""
    return asyncio.get_running_loop().create_task(coroutine, context=contextvars.Context())
