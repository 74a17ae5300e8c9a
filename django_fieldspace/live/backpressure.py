"""Waits for a slow client under daphne, whose ``send`` never does: it buffers without limit.

Other ASGI servers make ``send`` itself wait, and there this does nothing.
"""

from __future__ import annotations

import asyncio
from typing import Any

from django_fieldspace import compat


class Gate:
    """A Twisted push producer: the transport says when its buffer is full, and when it drains."""

    def __init__(self, send: Any) -> None:
        self.open = asyncio.Event()
        self.open.set()
        self._output = compat.daphne_output(send)
        if self._output is not None:
            self._output.registerProducer(self, True)

    def release(self) -> None:
        compat.release_daphne_output(self._output, self)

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
            names = [name.lower() for name, _ in message.get("headers", ())]
            gate = None if b"content-length" in names else Gate(send)
        elif gate and not message.get("more_body"):
            gate.release()
        await send(message)
        if gate and message.get("more_body"):
            await gate.open.wait()

    return send_paced
