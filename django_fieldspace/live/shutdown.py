"""Ends a process's streams when its server is told to stop.

Most servers wait for open responses to end, and ASGI tells the application only afterwards. So we
listen for the signal too, and pass it on to the server's own handler.
"""

from __future__ import annotations

import asyncio
import signal
import threading
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from types import FrameType

#: A server may go on accepting for a while. A stream that opens then has this long to catch up.
LATE_STREAM_SECONDS = 1

_stopping = threading.Event()
_deadlines: dict[asyncio.Timeout, asyncio.AbstractEventLoop] = {}


class Relay:
    """A signal handler in front of the server's."""

    def __init__(self, handler: Callable[[int, FrameType | None], object]) -> None:
        self._handler = handler

    def __call__(self, number: int, frame: FrameType | None) -> None:
        _stopping.set()
        for loop in set(_deadlines.values()):
            with suppress(RuntimeError):  # The loop has closed.
                loop.call_soon_threadsafe(_end_streams, loop)
        self._handler(number, frame)


def listen_for_signals() -> None:
    """Unless no server handles SIGTERM, which then ends the process by itself."""
    handler = signal.getsignal(signal.SIGTERM)
    if not callable(handler) or isinstance(handler, Relay):
        return
    if threading.current_thread() is not threading.main_thread():
        return
    for number in (signal.SIGTERM, signal.SIGINT):
        handler = signal.getsignal(number)
        if callable(handler):
            signal.signal(number, Relay(handler))


@asynccontextmanager
async def until_shutdown() -> AsyncIterator[None]:
    """Cancel the block when the server is told to stop, and go on after it."""
    deadline = asyncio.timeout(None)
    try:
        async with deadline:
            loop = asyncio.get_running_loop()
            _deadlines[deadline] = loop
            if _stopping.is_set():
                deadline.reschedule(loop.time() + LATE_STREAM_SECONDS)
            yield
    except TimeoutError:
        if not deadline.expired():
            raise
    finally:
        _deadlines.pop(deadline, None)


def _end_streams(loop: asyncio.AbstractEventLoop) -> None:
    for deadline, its_loop in list(_deadlines.items()):
        if its_loop is loop and not deadline.expired():
            deadline.reschedule(loop.time())
