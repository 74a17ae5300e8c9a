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
