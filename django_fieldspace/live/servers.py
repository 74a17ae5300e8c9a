"""Working with ASGI servers: their headers, waiting for slow clients, and hearing of shutdown.

``asgi.py`` needs this before Django is set up, so it must import no model.
"""

from __future__ import annotations

import asyncio
import logging
import signal
import threading
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from types import FrameType
from typing import Any

from django_fieldspace import compat

logger = logging.getLogger("django_fieldspace")

Headers = list[tuple[bytes, bytes]]

#: A server may go on accepting for a while. A stream that opens then has this long to catch up.
LATE_STREAM_SECONDS = 1

_stopping = threading.Event()
_deadlines: dict[asyncio.Timeout, asyncio.AbstractEventLoop] = {}


def without_headers(headers: Headers, *names: bytes) -> Headers:
    return [(bytes(name), bytes(value)) for name, value in headers if name.lower() not in names]


class Backpressure:
    """Tells when a client can take more under daphne, whose ``send`` buffers without limit.

    It is a Twisted push producer: the transport says when its buffer is full, and when it drains.
    Other ASGI servers make ``send`` itself wait, and there this does nothing.
    """

    def __init__(self, send: Any) -> None:
        self.writable = asyncio.Event()
        self.writable.set()
        self._output = compat.daphne_output(send)
        if self._output is not None:
            self._output.registerProducer(self, True)

    def release(self) -> None:
        compat.release_daphne_output(self._output, self)

    def pauseProducing(self) -> None:
        self.writable.clear()

    def resumeProducing(self) -> None:
        self.writable.set()

    def stopProducing(self) -> None:
        self.writable.set()


@contextmanager
def paced(send: Any) -> Iterator[Any]:
    """Yield a ``send`` that makes a streamed response wait for its reader.

    A response of known length is in memory already, and does not wait.

    Any response that fails midway is cut off. Given the error, daphne would leave that one open,
    and never clean up a connection again.
    """
    backpressure: Backpressure | None = None
    is_midway = False

    async def send_paced(message: Any) -> None:
        nonlocal backpressure, is_midway
        is_midway = message["type"] == "http.response.start" or bool(message.get("more_body"))
        if message["type"] == "http.response.start":
            names = [name.lower() for name, _ in message.get("headers", ())]
            backpressure = None if b"content-length" in names else Backpressure(send)
        elif backpressure and not message.get("more_body"):
            backpressure.release()
        await send(message)
        if backpressure and message.get("more_body"):
            await backpressure.writable.wait()

    try:
        yield send_paced
    except Exception:
        output = compat.daphne_output(send) if is_midway else None
        if output is None:
            raise
        output.transport.abortConnection()
        logger.exception("A response failed midway, and was cut off.")


class SignalRelay:
    """A signal handler that ends the streams, and then calls the server's own.

    Most servers wait for open responses to end, and ASGI tells the application only afterwards.
    """

    def __init__(self, handler: Callable[[int, FrameType | None], object]) -> None:
        self._handler = handler

    def __call__(self, number: int, frame: FrameType | None) -> None:
        _stopping.set()
        for loop in set(_deadlines.values()):
            with suppress(RuntimeError):  # The loop has closed.
                loop.call_soon_threadsafe(_end_streams, loop)
        self._handler(number, frame)


def listen_for_signals() -> None:
    """Install the relay, if a server handles SIGTERM. Otherwise the signal ends the process."""
    handler = signal.getsignal(signal.SIGTERM)
    if not callable(handler) or isinstance(handler, SignalRelay):
        return
    if threading.current_thread() is not threading.main_thread():
        return
    for number in (signal.SIGTERM, signal.SIGINT):
        handler = signal.getsignal(number)
        if callable(handler):
            signal.signal(number, SignalRelay(handler))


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
