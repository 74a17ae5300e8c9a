"""One open stream, whatever carries it: follows its source, and has its access checked again."""

from __future__ import annotations

import asyncio
import enum
import json
import logging
import random
import time
from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import Any, Protocol

from django_fieldspace.api.http import errors
from django_fieldspace.conf import get_settings
from django_fieldspace.live.admission import Application, Message, Verdict
from django_fieldspace.live.backpressure import Gate
from django_fieldspace.live.hub import get_hub, worker_job
from django_fieldspace.live.rechecks import address_of
from django_fieldspace.live.sources.base import Source, Subscription, Update
from django_fieldspace.live.turns import Party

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
