"""Streams as server-sent events."""

from __future__ import annotations

import asyncio

from django_fieldspace.api import media
from django_fieldspace.live.admission import Answer, Application, Message, Receive, Send, ask
from django_fieldspace.live.sources import Update, event
from django_fieldspace.live.stream import Closed, Stream, over_the_cap

RECONNECT = b"retry: 2000\n\n"


class EventStream(Stream):
    async def write(self, chunk: bytes) -> None:
        await self.send({"type": "http.response.body", "body": chunk, "more_body": True})

    async def deliver(self, update: Update) -> None:
        if update.events:
            await self.write(update.events)

    async def beat(self) -> None:
        await self.write(b": heartbeat\n\n")

    async def run(self) -> None:
        try:
            await self.write(RECONNECT)
            await self.follow()
        except Closed as closed:
            await self.send({"type": "http.response.body", "body": event("closed", closed.body)})


async def serve_events(application: Application, scope: Message, receive: Receive, send: Send) -> None:
    answer = await ask(application, scope, opening=True)
    if answer.subscription and (problem := over_the_cap(answer.subscription)):
        own = {"Content-Type": media.CONTENT_TYPE, **problem.headers}
        headers = [*_without(answer, b"content-type"), *((name.encode(), text.encode()) for name, text in own.items())]
        answer = Answer(problem.status, headers, media.dumps(problem.body()))
    if answer.subscription is None:
        await send({"type": "http.response.start", "status": answer.status, "headers": answer.headers})
        await send({"type": "http.response.body", "body": answer.body})
        return
    stream, headers = EventStream(application, scope, send, answer.subscription), _without(answer, b"etag")
    del answer  # It holds the request, which an idle stream has no use for.
    try:
        await send({"type": "http.response.start", "status": 200, "headers": headers})
        async with asyncio.TaskGroup() as tasks:
            running, listening = tasks.create_task(stream.run()), tasks.create_task(_disconnection(receive))
            running.add_done_callback(lambda _: listening.cancel())
            listening.add_done_callback(lambda _: running.cancel())
    finally:
        stream.close()


def _without(answer: Answer, name: bytes) -> list[tuple[bytes, bytes]]:
    return [pair for pair in answer.headers if pair[0].lower() not in (name, b"content-length")]


async def _disconnection(receive: Receive) -> None:
    while (await receive())["type"] != "http.disconnect":
        pass
