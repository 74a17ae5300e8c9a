"""Runs streams' database work on a few threads, shared fairly between callers."""

from __future__ import annotations

import asyncio
import contextvars
import time
from collections.abc import Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, Generic, NamedTuple, TypeVar

from django.db import close_old_connections

# Shares a few threads between callers, so that one caller's slow streams delay only their own.

ResultT = TypeVar("ResultT")


class Party(NamedTuple):
    """Who takes a turn: a user, an anonymous address, or with neither, the hub itself."""

    user: str | None = None
    address: str | None = None


class Turns:
    """Parties go in rotation, one job at a time each. The anonymous share half the places."""

    def __init__(self, places: int) -> None:
        self._places = places
        self._running: set[Party] = set()
        #: Both the parties and their jobs are in the order in which they will be served.
        self._queues: dict[Party, dict[Job[Any], None]] = {}

    def enqueue(self, job: Job[Any], party: Party) -> None:
        job.parties.add(party)
        self._queues.setdefault(party, {})[job] = None
        self._start_jobs()

    def withdraw(self, job: Job[Any]) -> None:
        for party in job.parties:
            del self._queues[party][job]
            if not self._queues[party]:
                del self._queues[party]
        job.parties.clear()

    def _start_jobs(self) -> None:
        while len(self._running) < self._places:
            party = self._next_party()
            if party is None:
                return
            self._start(party)

    def _next_party(self) -> Party | None:
        anonymous = [party for party in self._running if party.address is not None]
        takes_anonymous = len(anonymous) < self._places // 2
        for party in self._queues:
            if party not in self._running and (takes_anonymous or party.address is None):
                return party
        return None

    def _start(self, party: Party) -> None:
        job = next(iter(self._queues[party]))
        self.withdraw(job)
        self._running.add(party)
        job.start().add_done_callback(lambda _task: self._finish(party))

    def _finish(self, party: Party) -> None:
        self._running.remove(party)
        if party in self._queues:
            self._queues[party] = self._queues.pop(party)  # To the back.
        self._start_jobs()


class Job(Generic[ResultT]):
    """Work that is done once for all who wait for it, on the first turn that any of them gets.

    If they all leave before that, it is not done. Once begun, it keeps its place until it ends, so
    reconnecting gains a caller nothing.
    """

    def __init__(
        self,
        turns: Turns,
        work: Callable[[], Coroutine[Any, Any, ResultT]],
        context: contextvars.Context | None = None,
    ) -> None:
        #: Those in whose queues it stands.
        self.parties: set[Party] = set()
        self.waiting = 0
        self.began = float("inf")
        self._turns = turns
        self._work = work
        self._context = contextvars.Context() if context is None else context
        self._task: asyncio.Task[ResultT] | None = None
        self._ended = asyncio.Event()

    async def result(self, party: Party) -> ResultT:
        self.waiting += 1
        try:
            if self._task is None:
                self._turns.enqueue(self, party)
            await self._ended.wait()
        finally:
            self.waiting -= 1
            if not self.waiting:
                self._turns.withdraw(self)
        assert self._task is not None
        return self._task.result()

    def start(self) -> asyncio.Task[ResultT]:
        self.began = time.monotonic()
        self._task = asyncio.create_task(self._work(), context=self._context)
        self._task.add_done_callback(self._end)
        return self._task

    def _end(self, task: asyncio.Task[ResultT]) -> None:
        if not task.cancelled():
            task.exception()  # With nobody left to hear of a failure, asyncio would log it.
        self._ended.set()


# The threads on which streams read the database.

WORKERS = 4

_workers = ThreadPoolExecutor(WORKERS, "fieldspace-worker")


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
        # Cancelling drops a job that is queued, but cannot stop one that has begun. Waiting for it
        # keeps the event loop from ending while the job holds locks in the database.
        while not submitted.cancel() and not submitted.done():
            with suppress(Exception, asyncio.CancelledError):
                await asyncio.wrap_future(submitted)
        raise


def detached(coroutine: Coroutine[Any, Any, ResultT]) -> asyncio.Task[ResultT]:
    """A task that carries nothing of the request that happened to start it."""
    return asyncio.get_running_loop().create_task(coroutine, context=contextvars.Context())
