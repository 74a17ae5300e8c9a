"""One open stream: follows its source at its client's pace, and has its access checked again."""

from __future__ import annotations

import asyncio
import enum
import json
import logging
import random
import time
from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from typing import Any, Protocol

from django_fieldspace import compat
from django_fieldspace.api.http import errors
from django_fieldspace.api.sync.reader import are_current
from django_fieldspace.conf import get_settings
from django_fieldspace.feed import Feed
from django_fieldspace.live.admission import (
    Application,
    Message,
    Verdict,
    address_of,
    without_headers,
)
from django_fieldspace.live.hub import Group, get_hub, worker_job
from django_fieldspace.live.scheduler import Party
from django_fieldspace.live.sources import (
    Source,
    Subscription,
    SyncChanges,
    SyncSubscription,
    SyncTopic,
    Update,
)

# Waits for a slow client under daphne, whose ``send`` never does: it buffers without limit.
#
# Other ASGI servers make ``send`` itself wait, and there this does nothing.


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


# One open stream, whatever carries it: follows its source, and has its access checked again.

logger = logging.getLogger("django_fieldspace")

RETRY_SECONDS = 1


class Closed(Exception):
    """The stream must end, with this error envelope."""

    def __init__(self, status: int, body: dict[str, Any]) -> None:
        self.status = status
        self.body = body

    @classmethod
    def of(cls, problem: errors.Problem) -> Closed:
        return cls(problem.status, problem.body())

    @classmethod
    def by(cls, verdict: Verdict) -> Closed:
        try:
            return cls(verdict.status, {"error": json.loads(verdict.body)["error"]})
        except (ValueError, LookupError, TypeError):
            # Middleware answered, with a redirect to log in, say.
            message = "The request for this stream was refused."
            return cls.of(errors.Problem(max(verdict.status, 403), message))


class Transport(Protocol):
    application: Application

    async def deliver(self, update: Update) -> None: ...

    async def beat(self) -> None: ...


class Chore(enum.Enum):
    READ = enum.auto()
    BEAT = enum.auto()
    CHECK = enum.auto()


class Stream(ABC):
    """Counts against its caller's cap from when it is made until ``close()``."""

    def __init__(
        self, transport: Transport, scope: Message, caller: str | None, greeting: Update | None
    ) -> None:
        self._transport = transport
        self._scope = scope
        self._caller = caller
        self._party = Party(user=self._caller)
        if self._caller is None:
            self._party = Party(address=address_of(scope))
        self._greeting = greeting
        self._checked = time.monotonic()
        self._due: set[Chore] = set()
        self._failing_since: dict[Chore, float] = {}
        self._stirred = asyncio.Event()
        self._timers: dict[Chore, asyncio.TimerHandle] = {}
        self._hub = get_hub()
        self._hub.count_stream(self._caller, +1)

    def wake(self, chore: Chore = Chore.READ) -> None:
        self._due.add(chore)
        self._stirred.set()

    def close(self) -> None:
        for timer in self._timers.values():
            timer.cancel()
        self._hub.count_stream(self._caller, -1)

    async def follow(self, gate: Gate) -> None:
        """Run until cancelled, or raise ``Closed``."""
        settings = get_settings()
        self._later(Chore.BEAT, settings.STREAM_HEARTBEAT_SECONDS)
        self._later(Chore.CHECK, _jittered(settings.STREAM_RECHECK_SECONDS))
        self.wake()
        if self._greeting:
            await self._transport.deliver(self._greeting)
            self._greeting = None
        while True:
            await self._stirred.wait()
            await gate.open.wait()
            self._stirred.clear()
            if self._take(Chore.CHECK):
                await self._check()
            if self._take(Chore.READ):
                await self._read()
            if self._take(Chore.BEAT):
                await self._beat()

    def _take(self, chore: Chore) -> bool:
        is_due = chore in self._due
        self._due.discard(chore)
        return is_due

    def _later(self, chore: Chore, seconds: float) -> None:
        if chore in self._timers:
            self._timers[chore].cancel()
        self._timers[chore] = asyncio.get_running_loop().call_later(seconds, self.wake, chore)

    async def _beat(self) -> None:
        await self._transport.beat()
        self._later(Chore.BEAT, get_settings().STREAM_HEARTBEAT_SECONDS)

    async def _wait_out(self, chore: Chore) -> None:
        """Pause before trying the database again, unless it has been away for too long."""
        now = time.monotonic()
        away = now - self._failing_since.setdefault(chore, now)
        if away >= get_settings().STREAM_OUTAGE_SECONDS:
            message = "The database has been out of reach for too long (STREAM_OUTAGE_SECONDS)."
            raise Closed.of(errors.Problem(503, f"{message} Reconnect shortly."))
        await asyncio.sleep(_jittered(RETRY_SECONDS))
        if self._take(Chore.BEAT):
            await self._beat()

    async def _survive(self, chore: Chore, error: Exception) -> None:
        """Return if the work is worth trying again, and otherwise raise ``Closed``."""
        problem = errors.describe(error)
        if problem.status == 503:
            await self._wait_out(chore)
            return
        if problem.status >= 500:
            logger.error("A stream of %s failed.", self._scope["path"], exc_info=error)
        raise Closed.of(problem) from error

    async def _check(self) -> None:
        """Nothing is read until this has confirmed the caller's access."""
        while not await self._try_check():
            pass
        self._failing_since.pop(Chore.CHECK, None)
        next_check = self._checked + _jittered(get_settings().STREAM_RECHECK_SECONDS)
        self._later(Chore.CHECK, next_check - time.monotonic())

    def _require_same_caller(self, caller: str | None) -> None:
        if caller != self._caller:
            message = "You are no longer logged in as the user who opened this stream."
            raise Closed.of(errors.Problem(401, message))

    @abstractmethod
    async def _read(self) -> None:
        """Deliver what has changed."""

    @abstractmethod
    async def _try_check(self) -> bool:
        """Make the stream's request again. False if it has to be made once more."""


class SourceStream(Stream):
    """Reads one source, on a worker."""

    def __init__(self, transport: Transport, scope: Message, subscription: Subscription) -> None:
        super().__init__(transport, scope, subscription.caller, subscription.greeting)
        self._progress: Hashable = subscription.start
        self._reader = subscription.reader
        self._joined = subscription.joined
        self._group = self._hub.join(subscription.source, self)

    def close(self) -> None:
        self._hub.leave(self._group, self)
        super().close()

    async def _read(self) -> None:
        progress = self._progress
        try:
            update = await self._group.read(progress, self._party)
        except Exception as error:
            await self._survive(Chore.READ, error)
            self.wake()
            return
        self._failing_since.pop(Chore.READ, None)
        if self._take(
            Chore.CHECK
        ):  # The wait has outlasted the access that the read was made with.
            await self._check()
            if self._progress is not progress:
                return
        if self._reader and update.moved.get(self._reader, 0) > self._joined:
            # Another request found that the caller's audience has changed. This one is out of date.
            self.wake(Chore.CHECK)
            self.wake()
            return
        await self._deliver(update)

    async def _deliver(self, update: Update) -> None:
        self._progress = update.progress
        await self._transport.deliver(update)
        if update.has_more:
            self.wake()

    async def _try_check(self) -> bool:
        application = self._transport.application
        # Other streams share a recheck for as long as this one holds it.
        self._recheck = self._hub.rechecks.newer_than(self._checked, application, self._scope)
        verdict = await self._recheck.result(self._party)
        self._checked = self._recheck.began
        if verdict.status == 503:
            await self._wait_out(Chore.CHECK)
            return False
        fresh = verdict.subscription
        if not isinstance(fresh, Subscription):
            raise Closed.by(verdict)
        self._require_same_caller(fresh.caller)
        try:
            is_outdated = await self._is_outdated(fresh)
        except Exception as error:
            await self._survive(Chore.CHECK, error)
            return False
        self._adopt(fresh.source)
        has_moved = fresh.joined != self._joined
        self._joined = fresh.joined
        if is_outdated:
            await self._deliver(fresh.source.restart("access_changed", fresh.joined))
        elif has_moved:
            await self._deliver(fresh.source.catch_up(self._progress, fresh.reader, fresh.joined))
        return True

    async def _is_outdated(self, fresh: Subscription) -> bool:
        """Whether the client has to drop its copy."""
        source = self._group.source
        if fresh.joined == self._joined:
            if fresh.source.key == source.key:
                return False
            return await worker_job(fresh.source.differs_from, source).result(self._party)
        if fresh.reader != self._reader or fresh.joined < self._joined:
            return True
        return not await worker_job(fresh.source.carries_on_from, source).result(self._party)

    def _adopt(self, fresh: Source) -> None:
        previous = self._group
        self._group = self._hub.join(fresh, self)
        if self._group is not previous:
            self._hub.leave(previous, self)
            self.wake()


def _jittered(seconds: float) -> float:
    """A little under, so that streams that opened together are not all checked together."""
    return seconds * random.uniform(0.7, 1)


# A stream of ``sync``. Each event is the answer to a whole request, made when a feed has moved.
#
# A checkpoint must hold what the caller may see at that moment. Only the viewsets can say that, and
# their code may need all that a request gives it.


class SyncStream(Stream):
    def __init__(
        self, transport: Transport, scope: Message, subscription: SyncSubscription
    ) -> None:
        first = subscription.changes
        super().__init__(transport, scope, subscription.caller, first)
        self._cursor = first.progress
        self._has_more = first.has_more
        self._groups: dict[Hashable, Group[SyncTopic]] = {}
        self._follow_feeds(subscription.places)

    def close(self) -> None:
        for group in self._groups.values():
            self._hub.leave(group, self)
        super().close()

    async def _read(self) -> None:
        """The hub can wake a stream for nothing, and one statement costs less than a request."""
        try:
            is_idle = not self._has_more and await self._is_current()
        except Exception as error:
            await self._survive(Chore.READ, error)
            self.wake()
            return
        self._failing_since.pop(Chore.READ, None)
        if not is_idle:
            await self._check()

    async def _is_current(self) -> bool:
        return await worker_job(are_current, self._places).result(self._party)

    async def _try_check(self) -> bool:
        headers = without_headers(self._scope["headers"], b"last-event-id")
        headers.append((b"last-event-id", self._cursor.encode()))
        scope = {**self._scope, "headers": headers}
        request = self._hub.rechecks.unshared(self._transport.application, scope)
        verdict = await request.result(self._party)
        self._checked = request.began
        if verdict.status == 503:
            await self._wait_out(Chore.CHECK)
            return False
        fresh = verdict.subscription
        if not isinstance(fresh, SyncSubscription):
            raise Closed.by(verdict)
        self._require_same_caller(fresh.caller)
        self._follow_feeds(fresh.places)
        await self._deliver(fresh.changes)
        return True

    async def _deliver(self, changes: SyncChanges) -> None:
        has_moved = (changes.progress, changes.has_more) != (self._cursor, self._has_more)
        self._cursor = changes.progress
        self._has_more = changes.has_more
        if has_moved or changes.data:
            await self._transport.deliver(changes)
        if changes.has_more:
            self.wake()

    def _follow_feeds(self, places: Mapping[Feed[Any], str | None]) -> None:
        self._places = places
        before = self._groups
        topics = [SyncTopic(feed) for feed in places]
        self._groups = {topic.key: self._hub.join(topic, self) for topic in topics}
        for key in before.keys() - self._groups.keys():
            self._hub.leave(before[key], self)
        if self._groups.keys() - before.keys():
            self.wake()  # The hub may have told the new groups of a change already.
