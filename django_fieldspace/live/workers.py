"""The threads on which streams read the database."""

from __future__ import annotations

import asyncio
import contextvars
from collections.abc import Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, TypeVar

from django.db import close_old_connections

ResultT = TypeVar("ResultT")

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
