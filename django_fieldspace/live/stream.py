"""One open stream: follows its source at its client's pace, and has its access checked again."""

from __future__ import annotations

import asyncio
import enum
import json
import logging
import random
import time
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Hashable, Mapping
from typing import Any, Protocol, TypeVar

from django_fieldspace.api.http import errors
from django_fieldspace.api.sync.reader import are_current
from django_fieldspace.conf import get_settings
from django_fieldspace.feed import Feed
from django_fieldspace.live.admission import (
    Application,
    Message,
    ViewResponse,
    address_of,
)
from django_fieldspace.live.hub import Group, get_hub, worker_job
from django_fieldspace.live.scheduler import CallerKey, Job
from django_fieldspace.live.servers import Backpressure, without_headers
from django_fieldspace.live.sources import (
    Source,
    Subscription,
    SyncChanges,
    SyncSubscription,
    SyncTopic,
    Update,
)

logger = logging.getLogger("django_fieldspace")

RETRY_SECONDS = 1

ResultT = TypeVar("ResultT")
SubscriptionT = TypeVar("SubscriptionT", bound=Subscription | SyncSubscription)


class Closed(Exception):
    """Ends a stream with this status and error body."""

    def __init__(self, status: int, body: dict[str, Any]) -> None:
        self.status = status
        self.body = body

    @classmethod
    def of(cls, problem: errors.Problem) -> Closed:
        return cls(problem.status, problem.body())

    @classmethod
    def from_response(cls, response: ViewResponse) -> Closed:
        try:
            return cls(response.status, {"error": json.loads(response.body)["error"]})
        except (ValueError, LookupError, TypeError):
            # Middleware answered, with a redirect to log in, say.
            message = "The request for this stream was refused."
            return cls.of(errors.Problem(max(response.status, 403), message))


class Transport(Protocol):
    application: Application

    async def deliver(self, update: Update) -> None: ...

    async def heartbeat(self) -> None: ...


class Task(enum.Enum):
    READ = enum.auto()
    HEARTBEAT = enum.auto()
    CHECK = enum.auto()


class Stream(ABC):
    """One open stream, whatever carries it. It counts against its caller's cap until closed."""

    def __init__(
        self, transport: Transport, scope: Message, caller: str | None, first_update: Update | None
    ) -> None:
        self._transport = transport
        self._scope = scope
        self._caller = caller
        self._caller_key = CallerKey(caller, address_of(scope) if caller is None else None)
        self._first_update = first_update
        self._checked = time.monotonic()
        self._due: set[Task] = set()
        self._failing_since: dict[Task, float] = {}
        self._woken = asyncio.Event()
        self._timers: dict[Task, asyncio.TimerHandle] = {}
        self._hub = get_hub()
        self._hub.count_stream(self._caller, +1)

    def wake(self, task: Task = Task.READ) -> None:
        self._due.add(task)
        self._woken.set()

    def close(self) -> None:
        for timer in self._timers.values():
            timer.cancel()
        self._hub.count_stream(self._caller, -1)

    async def follow(self, backpressure: Backpressure) -> None:
        """Run until cancelled, or raise ``Closed``."""
        settings = get_settings()
        self._schedule(Task.HEARTBEAT, settings.STREAM_HEARTBEAT_SECONDS)
        self._schedule(Task.CHECK, _jittered(settings.STREAM_RECHECK_SECONDS))
        self.wake()
        if self._first_update:
            await self._transport.deliver(self._first_update)
            self._first_update = None
        while True:
            await self._woken.wait()
            await backpressure.writable.wait()
            self._woken.clear()
            if self._take(Task.CHECK):
                await self._check()
            if self._take(Task.READ):
                await self._read()
            if self._take(Task.HEARTBEAT):
                await self._heartbeat()

    def _take(self, task: Task) -> bool:
        is_due = task in self._due
        self._due.discard(task)
        return is_due

    def _schedule(self, task: Task, seconds: float) -> None:
        if task in self._timers:
            self._timers[task].cancel()
        self._timers[task] = asyncio.get_running_loop().call_later(seconds, self.wake, task)

    async def _heartbeat(self) -> None:
        await self._transport.heartbeat()
        self._schedule(Task.HEARTBEAT, get_settings().STREAM_HEARTBEAT_SECONDS)

    async def _wait_for_database(self, task: Task) -> None:
        """Pause before trying the database again, unless it has been away for too long."""
        now = time.monotonic()
        away = now - self._failing_since.setdefault(task, now)
        if away >= get_settings().STREAM_OUTAGE_SECONDS:
            message = "The database has been out of reach for too long (STREAM_OUTAGE_SECONDS)."
            raise Closed.of(errors.Problem(503, f"{message} Reconnect shortly."))
        await asyncio.sleep(_jittered(RETRY_SECONDS))
        if self._take(Task.HEARTBEAT):
            await self._heartbeat()

    async def _retry_or_close(self, task: Task, error: Exception) -> None:
        """Return if the work is worth trying again, and otherwise raise ``Closed``."""
        problem = errors.describe(error)
        if problem.status == 503:
            await self._wait_for_database(task)
            return
        if problem.status >= 500:
            logger.error("A stream of %s failed.", self._scope["path"], exc_info=error)
        raise Closed.of(problem) from error

    async def _check(self) -> None:
        """Confirm the caller's access. Nothing is read until that is done."""
        while not await self._try_check():
            pass
        self._failing_since.pop(Task.CHECK, None)
        next_check = self._checked + _jittered(get_settings().STREAM_RECHECK_SECONDS)
        self._schedule(Task.CHECK, next_check - time.monotonic())

    async def _attempt_read(self, read: Awaitable[ResultT]) -> ResultT | None:
        """Return the result. If the database is away, schedule another read and return None."""
        try:
            result = await read
        except Exception as error:
            await self._retry_or_close(Task.READ, error)
            self.wake()
            return None
        self._failing_since.pop(Task.READ, None)
        return result

    async def _resubscribe(
        self, recheck: Job[ViewResponse], kind: type[SubscriptionT]
    ) -> SubscriptionT | None:
        """Return the subscription that a recheck gives, or None if the database is away."""
        response = await recheck.result(self._caller_key)
        self._checked = recheck.began
        if response.status == 503:
            await self._wait_for_database(Task.CHECK)
            return None
        fresh = response.subscription
        if not isinstance(fresh, kind):
            raise Closed.from_response(response)
        if fresh.caller != self._caller:
            message = "You are no longer logged in as the user who opened this stream."
            raise Closed.of(errors.Problem(401, message))
        return fresh

    @abstractmethod
    async def _read(self) -> None:
        """Deliver what has changed."""

    @abstractmethod
    async def _try_check(self) -> bool:
        """Repeat the stream's request. Return False if it has to be repeated once more."""


class SourceStream(Stream):
    """Reads one source, on a worker."""

    def __init__(self, transport: Transport, scope: Message, subscription: Subscription) -> None:
        super().__init__(transport, scope, subscription.caller, subscription.first_update)
        self._progress: Hashable = subscription.start
        self._reader = subscription.reader
        self._joined = subscription.joined
        self._group = self._hub.join(subscription.source, self)

    def close(self) -> None:
        self._hub.leave(self._group, self)
        super().close()

    async def _read(self) -> None:
        progress = self._progress
        update = await self._attempt_read(self._group.read(progress, self._caller_key))
        if update is None:
            return
        if self._take(Task.CHECK):  # The access that the read was made with is due a recheck.
            await self._check()
            if self._progress is not progress:
                return
        if self._reader and update.moved.get(self._reader, 0) > self._joined:
            # Another request found that the caller's audience has changed. This one is out of date.
            self.wake(Task.CHECK)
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
        fresh = await self._resubscribe(self._recheck, Subscription)
        if fresh is None:
            return False
        try:
            is_outdated = await self._is_outdated(fresh)
        except Exception as error:
            await self._retry_or_close(Task.CHECK, error)
            return False
        self._switch_source(fresh.source)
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
            return await worker_job(fresh.source.differs_from, source).result(self._caller_key)
        if fresh.reader != self._reader or fresh.joined < self._joined:
            return True
        return not await worker_job(fresh.source.carries_on_from, source).result(self._caller_key)

    def _switch_source(self, fresh: Source) -> None:
        previous = self._group
        self._group = self._hub.join(fresh, self)
        if self._group is not previous:
            self._hub.leave(previous, self)
            self.wake()


def _jittered(seconds: float) -> float:
    """Return a little less, so that streams that opened together are not checked together."""
    return seconds * random.uniform(0.7, 1)


class SyncStream(Stream):
    """A stream of ``sync``. Each event is the answer to a whole request, made when a feed moves.

    A checkpoint must hold what the caller may see at that moment. Only the viewsets can say that,
    and their code may need all that a request gives it.
    """

    def __init__(
        self, transport: Transport, scope: Message, subscription: SyncSubscription
    ) -> None:
        first = subscription.changes
        super().__init__(transport, scope, subscription.caller, first)
        self._cursor = first.progress
        self._has_more = first.has_more
        self._groups: dict[Hashable, Group[SyncTopic]] = {}
        self._follow_feeds(subscription.cursors)

    def close(self) -> None:
        for group in self._groups.values():
            self._hub.leave(group, self)
        super().close()

    async def _read(self) -> None:
        """Repeat the request if a feed has moved.

        The hub can wake a stream for nothing, and one statement costs less than a request.
        """
        is_current = await self._attempt_read(self._is_current())
        if is_current is False:
            await self._check()

    async def _is_current(self) -> bool:
        if self._has_more:
            return False
        return await worker_job(are_current, self._cursors).result(self._caller_key)

    async def _try_check(self) -> bool:
        headers = without_headers(self._scope["headers"], b"last-event-id")
        headers.append((b"last-event-id", self._cursor.encode()))
        scope = {**self._scope, "headers": headers}
        request = self._hub.rechecks.unshared(self._transport.application, scope)
        fresh = await self._resubscribe(request, SyncSubscription)
        if fresh is None:
            return False
        self._follow_feeds(fresh.cursors)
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

    def _follow_feeds(self, cursors: Mapping[Feed[Any], str | None]) -> None:
        self._cursors = cursors
        before = self._groups
        topics = [SyncTopic(feed) for feed in cursors]
        self._groups = {topic.key: self._hub.join(topic, self) for topic in topics}
        for key in before.keys() - self._groups.keys():
            self._hub.leave(before[key], self)
        if self._groups.keys() - before.keys():
            self.wake()  # The hub may have told the new groups of a change already.
