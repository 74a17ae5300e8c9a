"""Runs streams' database work on a few threads, shared fairly.

One caller's slow streams delay only their own, and one team's many streams only that team's.
"""

from __future__ import annotations

import asyncio
import contextvars
import functools
import time
from collections.abc import Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, Generic, NamedTuple, TypeVar

from django.db import close_old_connections

ResultT = TypeVar("ResultT")

#: How many threads read the database for streams.
WORKERS = 4

_workers = ThreadPoolExecutor(WORKERS, "fieldspace-worker")


class CallerKey(NamedTuple):
    """Whom a job is run for: a user, an anonymous address, a whole audience, or the hub itself."""

    user: str | None = None
    address: str | None = None
    #: The audience whose change has caused the work, if any has.
    audience: str = ""

    @property
    def owner(self) -> CallerKey:
        """The one who may have only one job running."""
        return self if self.user is None and self.address is None else CallerKey(*self[:2])


class FairScheduler:
    """Serves audiences in rotation, and likewise the callers of each.

    A caller has one job running at a time. Anonymous ones share half the slots.
    """

    def __init__(self, slots: int) -> None:
        self._slots = slots
        self._running: set[CallerKey] = set()
        #: Audiences, their callers and those callers' jobs, each in the order of being served.
        self._queues: dict[str, dict[CallerKey, dict[Job[Any], None]]] = {}

    @property
    def waiting_callers(self) -> int:
        return sum(map(len, self._queues.values()))

    def enqueue(self, job: Job[Any], caller: CallerKey) -> None:
        job.callers.add(caller)
        self._queues.setdefault(caller.audience, {}).setdefault(caller, {})[job] = None
        self._start_jobs()

    def withdraw(self, job: Job[Any]) -> None:
        for caller in job.callers:
            callers = self._queues[caller.audience]
            del callers[caller][job]
            if not callers[caller]:
                del callers[caller]
            if not callers:
                del self._queues[caller.audience]
        job.callers.clear()

    def _start_jobs(self) -> None:
        while len(self._running) < self._slots and (caller := self._next_caller()) is not None:
            job = next(iter(self._queues[caller.audience][caller]))
            self.withdraw(job)
            _move_to_end(self._queues, caller.audience)
            self._running.add(caller.owner)
            job.start().add_done_callback(functools.partial(self._finish, caller))

    def _next_caller(self) -> CallerKey | None:
        anonymous = [caller for caller in self._running if caller.address is not None]
        takes_anonymous = len(anonymous) < self._slots // 2
        for callers in self._queues.values():
            for caller in callers:
                if caller.owner not in self._running and (
                    takes_anonymous or caller.address is None
                ):
                    return caller
        return None

    def _finish(self, caller: CallerKey, _task: object) -> None:
        self._running.remove(caller.owner)
        _move_to_end(self._queues.get(caller.audience, {}), caller)
        self._start_jobs()


def _move_to_end(queue: dict[Any, Any], key: object) -> None:
    if key in queue:
        queue[key] = queue.pop(key)


class NoTurn(Exception):
    """A job has waited too long to begin."""


class Job(Generic[ResultT]):
    """Work that is done once for all who wait for it, on the first turn that any of them gets.

    If they all leave before that, it is not done. Once begun, it keeps its slot until it ends, so
    reconnecting gains a caller nothing.
    """

    def __init__(
        self,
        scheduler: FairScheduler,
        work: Callable[[], Coroutine[Any, Any, ResultT]],
        context: contextvars.Context | None = None,
    ) -> None:
        #: The callers in whose queues it waits.
        self.callers: set[CallerKey] = set()
        self.waiting = 0
        self.began = float("inf")
        self._scheduler = scheduler
        self._work = work
        self._context = contextvars.Context() if context is None else context
        self._task: asyncio.Task[ResultT] | None = None
        self._ended = asyncio.Event()

    async def result(self, caller: CallerKey, patience: float | None = None) -> ResultT:
        """Wait for the work. Raise ``NoTurn`` if it has not begun within ``patience`` seconds."""
        self.waiting += 1
        try:
            if self._task is None:
                self._scheduler.enqueue(self, caller)
            if patience is not None:
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._ended.wait(), patience)
                if self._task is None:
                    raise NoTurn
            await self._ended.wait()
        finally:
            self.waiting -= 1
            if not self.waiting:
                self._scheduler.withdraw(self)
        assert self._task is not None
        return self._task.result()

    def add_caller(self, caller: CallerKey) -> None:
        """Let it begin on this caller's turn too, if it is still queued."""
        if self.callers:
            self._scheduler.enqueue(self, caller)

    def start(self) -> asyncio.Task[ResultT]:
        self.began = time.monotonic()
        self._task = asyncio.create_task(self._work(), context=self._context)
        self._task.add_done_callback(self._end)
        return self._task

    def _end(self, task: asyncio.Task[ResultT]) -> None:
        if not task.cancelled():
            task.exception()  # With nobody left to hear of a failure, asyncio would log it.
        self._ended.set()


def worker_job(scheduler: FairScheduler, work: Callable[..., ResultT], *args: Any) -> Job[ResultT]:
    return Job(scheduler, functools.partial(in_worker, work, *args))


async def in_worker(job: Callable[..., ResultT], *args: Any) -> ResultT:
    """Run a function on a worker thread, handling its connections as a request would."""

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
        # Cancelling drops a job that is queued, but cannot stop one that has begun. Waiting for it
        # keeps the event loop from ending while the job holds locks in the database.
        while not submitted.cancel() and not submitted.done():
            with suppress(Exception, asyncio.CancelledError):
                await asyncio.wrap_future(submitted)
        raise
