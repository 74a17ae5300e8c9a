"""Waits for a slow client under daphne, whose ``send`` never does: it buffers without limit.

Other ASGI servers make ``send`` itself wait, and there this does nothing.
"""

from __future__ import annotations

import asyncio
from typing import Any


class Gate:
    """A Twisted push producer: the transport says when its buffer is full, and when it has drained."""

    def __init__(self, send: Any) -> None:
        self.open = asyncio.Event()
        self.open.set()
        # Daphne's send is a partial whose one argument is the connection's protocol.
        protocol: Any = next(iter(getattr(send, "args", ())), None)
        self._consumer: Any = protocol if type(protocol).__module__.startswith("daphne.") else None
        if self._consumer is not None and hasattr(protocol, "sendMessage"):
            self._consumer = protocol.transport
            self._consumer.unregisterProducer()  # The HTTP channel that was upgraded.
        if self._consumer is not None and getattr(self._consumer, "channel", True):
            self._consumer.registerProducer(self, True)
        else:
            self._consumer = None

    def release(self) -> None:
        if getattr(self._consumer, "producer", None) is self and getattr(self._consumer, "channel", True):
            self._consumer.unregisterProducer()

    def pauseProducing(self) -> None:
        self.open.clear()

    def resumeProducing(self) -> None:
        self.open.set()

    def stopProducing(self) -> None:
        self.open.set()


def paced(send: Any) -> Any:
    """Make a streamed response wait for its reader. One of known length is in memory already."""
    gate: Gate | None = None

    async def send_paced(message: Any) -> None:
        nonlocal gate
        if message["type"] == "http.response.start":
            sized = any(name.lower() == b"content-length" for name, _ in message.get("headers", ()))
            gate = None if sized else Gate(send)
        elif gate and not message.get("more_body"):
            gate.release()
        await send(message)
        if gate and message.get("more_body"):
            await gate.open.wait()

    return send_paced
