"""One open stream, whatever carries it: follows its source, beats, and has its access checked again."""

from __future__ import annotations

import asyncio
import json
import logging
import random
import time
from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import Any

from django_fieldspace.api import errors
from django_fieldspace.conf import get_settings
from django_fieldspace.live.admission import Answer, Application, Message, Send
from django_fieldspace.live.backpressure import Gate
from django_fieldspace.live.hub import get_hub
from django_fieldspace.live.sources import Subscription, Update

logger = logging.getLogger("django_fieldspace")

RETRY_SECONDS = 1


class Closed(Exception):
    """The stream must end. The argument is the error envelope to send."""

    def __init__(self, status: int, body: dict[str, Any]) -> None:
        self.status, self.body = status, body

    @classmethod
    def of(cls, problem: errors.Problem) -> Closed:
        return cls(problem.status, problem.body())

    @classmethod
    def by(cls, answer: Answer) -> Closed:
        try:
            return cls(answer.status, {"error": json.loads(answer.body)["error"]})
        except (ValueError, LookupError, TypeError):  # Middleware answered, with a redirect to log in, say.
            return cls.of(errors.Problem(max(answer.status, 403), "The request for this stream was refused."))


def over_the_cap(subscription: Subscription) -> errors.Problem | None:
    settings = get_settings()
    if subscription.caller is None or get_hub().streams_by_caller[subscription.caller] < settings.MAX_STREAMS_PER_USER:
        return None
    message = f"You have {settings.MAX_STREAMS_PER_USER} streams open, which is the limit (MAX_STREAMS_PER_USER)."
    return errors.Problem(429, message, headers={"Retry-After": str(settings.RETRY_AFTER_SECONDS)})


class Stream(ABC):
    """Counts against its caller's cap from when it is made until ``close()``."""

    def __init__(self, application: Application, scope: Message, send: Send, subscription: Subscription) -> None:
        self.application, self.scope, self.send = application, scope, send
        self._hub, self._stirred, self._timers = get_hub(), asyncio.Event(), dict[str, asyncio.TimerHandle]()
        self._due: set[str] = set()
        self._checked = time.monotonic()
        self._gate: Gate | None = None
        self._caller, self._greeting = subscription.caller, subscription.greeting
        self._place: Hashable = subscription.start
        self._reader, self._joined = subscription.reader, subscription.joined
        self._group = self._hub.join(subscription.source, self)
        self._hub.streams_by_caller.update([self._caller] if self._caller else [])

    @abstractmethod
    async def deliver(self, update: Update) -> None: ...

    @abstractmethod
    async def beat(self) -> None: ...

    @property
    def is_congested(self) -> bool:
        return self._gate is not None and not self._gate.open.is_set()

    def wake(self, reason: str = "read") -> None:
        self._due.add(reason)
        self._stirred.set()

    def close(self) -> None:
        for timer in self._timers.values():
            timer.cancel()
        self._hub.leave(self._group, self)
        if self._caller:
            self._hub.streams_by_caller[self._caller] -= 1
            if not self._hub.streams_by_caller[self._caller]:
                del self._hub.streams_by_caller[self._caller]

    async def follow(self) -> None:
        """Run until cancelled, or raise ``Closed``."""
        gate, settings = Gate(self.send), get_settings()
        self._gate = gate
        self._later("beat", settings.STREAM_HEARTBEAT_SECONDS)
        self._later("check", _jittered(settings.STREAM_RECHECK_SECONDS))
        self.wake()
        try:
            if self._greeting:
                await self.deliver(self._greeting)
            while True:
                await self._stirred.wait()
                await gate.open.wait()
                self._stirred.clear()
                due, self._due = self._due, set()
                if "check" in due and not await self._check():
                    self._due |= due - {"check", "beat"}  # Nothing more is sent until access is confirmed.
                    await asyncio.sleep(_jittered(RETRY_SECONDS * 2))
                    self.wake("check")
                    due &= {"beat"}
                if "read" in due:
                    await self._read()
                if "beat" in due:
                    await self.beat()
                    self._later("beat", settings.STREAM_HEARTBEAT_SECONDS)
        finally:
            gate.release()

    def _later(self, reason: str, seconds: float) -> None:
        if timer := self._timers.get(reason):
            timer.cancel()
        self._timers[reason] = asyncio.get_running_loop().call_later(seconds, self.wake, reason)

    async def _read(self) -> None:
        try:
            update = await self._group.read(self._place)
        except Exception as error:
            if (problem := errors.describe(error)).status == 503:
                return self._later("read", RETRY_SECONDS)
            logger.error("A stream of %s failed.", self.scope["path"], exc_info=error)
            raise Closed.of(problem) from error
        if self._reader and update.moved.get(self._reader, 0) > self._joined:
            # Another request found that the caller's audience has changed. This one is out of date.
            self.wake("check")
            return self.wake()
        self._place = update.place
        await self.deliver(update)
        if update.has_more:
            self.wake()
        return None

    async def _check(self) -> bool:
        """Return False if the answer has to wait for the database."""
        self._recheck = self._hub.rechecks.newer_than(self._checked, self.application, self.scope)
        self._checked, answer = self._recheck.began, await asyncio.shield(self._recheck.answer)
        if answer.status == 503:
            return False
        if (fresh := answer.subscription) is None:
            raise Closed.by(answer)
        if fresh.caller != self._caller:
            raise Closed.of(errors.Problem(401, "You are no longer logged in as the user who opened this stream."))
        old, new = self._group.source, fresh.source
        if new.key != old.key:
            previous, self._group = self._group, self._hub.join(new, self)
            self._hub.leave(previous, self)
            self.wake()
        if fresh.joined != self._joined or new.feed.view.fingerprint != old.feed.view.fingerprint:
            notice = new.restart("access_changed", fresh.joined)
            self._place, self._joined = notice.place, fresh.joined
            await self.deliver(notice)
            self.wake()
        self._later("check", self._checked + _jittered(get_settings().STREAM_RECHECK_SECONDS) - time.monotonic())
        return True


def _jittered(seconds: float) -> float:
    """A little under, so that streams that opened together are not all checked together."""
    return seconds * random.uniform(0.7, 1)
