"""One open stream: follows its source at its client's pace, and has its access checked again."""

from __future__ import annotations

import asyncio
import enum
import json
import logging
import random
import time
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Iterable, Iterator
from typing import Any, Protocol, TypeVar

from django_fieldspace.api.http import errors
from django_fieldspace.api.sync.cursors import write_cursor
from django_fieldspace.conf import get_settings
from django_fieldspace.feed.activity import Clocks
from django_fieldspace.feed.audience import Visibility
from django_fieldspace.live.admission import (
    Application,
    Message,
    ViewResponse,
    address_of,
)
from django_fieldspace.live.collections import CollectionChanges, Progress
from django_fieldspace.live.deliveries import Alone, Delivery, Routed
from django_fieldspace.live.followers import Followed, Follower
from django_fieldspace.live.hub import News, Topic, get_hub, topics_of
from django_fieldspace.live.scheduler import CallerKey, Job, worker_job
from django_fieldspace.live.servers import Backpressure, without_headers
from django_fieldspace.live.sources import Admitted, AdmittedSync, SyncChanges, Update

logger = logging.getLogger("django_fieldspace")

RETRY_SECONDS = 1
#: The share of its period by which a timer can be early.
JITTER = 0.1
#: With this many streams open, a recheck that is spread can come at any time in the period.
CROWD = 200
#: A client that has kept its stream waiting for this long is no longer up to date.
SLOW_CLIENT_SECONDS = 5

ResultT = TypeVar("ResultT")
AdmittedT = TypeVar("AdmittedT", bound=Admitted | AdmittedSync)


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
    """One open stream, whatever carries it.

    While it is up to date, the router brings it each change. Otherwise it reads for itself.
    """

    def __init__(
        self, transport: Transport, scope: Message, caller: str | None, first_update: Update | None
    ) -> None:
        self._transport = transport
        self._scope = scope
        self.caller = caller
        self._caller_key = CallerKey(caller, address_of(scope) if caller is None else None)
        self._first_update = first_update
        self._progress: Any = None
        self._follower: Follower | None = None
        self._topics: frozenset[Topic] = frozenset()
        #: How far it has read each model. None unless it is up to date.
        self._clocks: Clocks | None = None
        #: The first that it has heard since it last began to read.
        self._news: News | None = None
        self._awaited_check: Job[ViewResponse] | None = None
        self._checked = time.monotonic()
        self._due: set[Task] = set()
        self._failing_since: dict[Task, float] = {}
        self._woken = asyncio.Event()
        self._timers: dict[Task, asyncio.TimerHandle] = {}
        self._hub = get_hub()

    def hear(self, news: News) -> None:
        if self._news is None:
            self._news = news
            if self._awaited_check:  # It must not wait behind the rechecks of idle streams.
                self._awaited_check.add_caller(self._caller_key._replace(audience=news.audience))
        self.wake()

    def wake(self, task: Task = Task.READ) -> None:
        self._due.add(task)
        self._woken.set()

    def close(self) -> None:
        for timer in self._timers.values():
            timer.cancel()
        self._hub.leave(self._topics, self)

    async def follow(self, backpressure: Backpressure) -> None:
        """Run until cancelled, or raise ``Closed``."""
        self._backpressure = backpressure
        try:
            await self._follow()
        except (Closed, OSError):  # The server's ``send`` raises that once the client has gone.
            raise
        except Exception as error:  # Daphne would leave the connection open, and silent.
            raise self._closed_by(error) from error

    async def _follow(self) -> None:
        self._schedule(Task.HEARTBEAT, get_settings().STREAM_HEARTBEAT_SECONDS)
        self._schedule_check(is_in_step=True)
        if self._first_update:
            await self._deliver(self._first_update)
            self._first_update = None
        while True:
            await self._woken.wait()
            await self._wait_for_client(self._backpressure.writable.wait())
            self._woken.clear()
            if self._take(Task.CHECK):
                await self._check()
            if self._take(Task.READ):
                await self._catch_up()
            if self._take(Task.HEARTBEAT):
                await self._heartbeat()

    # Changes

    def _listen_to(self, audiences: Iterable[Visibility]) -> bool:
        """Have the hub tell of these audiences' changes alone. Return whether they are others."""
        before = self._topics
        topics = topics_of(audiences)
        if topics == before:
            return False
        self._topics = topics
        self._hub.join(topics - before, self)
        self._hub.leave(before - topics, self)
        return True

    def _look_back(self) -> None:
        """Read all that has changed since the last read, whatever the hub has told of."""
        self._news = News()
        self.wake()

    async def _catch_up(self) -> None:
        news = self._news or News()
        self._news = None
        clocks = self._clocks
        self._clocks = None  # Whatever fails from here on, the next read starts from the cursor.
        caller = CallerKey(self._caller_key.user, self._caller_key.address, news.audience)
        outcome: Routed | Alone = Alone.READ
        if self._follower and clocks:
            known = {key: max(at, news.before.get(key, 0)) for key, at in clocks.items()}
            outcome = await self._hub.router.route(self._follower, known, caller)
        if isinstance(outcome, Routed):
            await self._deliver_routed(outcome)
            return
        if outcome is Alone.READ_AND_CHECK:
            self.wake(Task.CHECK)
        await self._read(caller)

    async def _deliver_routed(self, routed: Routed) -> None:
        if Task.CHECK in self._due and not await self._is_still_wanted():
            return
        began = time.monotonic()
        for update in self._updates_for(routed):
            await self._backpressure.writable.wait()
            self._progress = update.progress
            await self._transport.deliver(update)
        if time.monotonic() - began < SLOW_CLIENT_SECONDS:
            self._clocks = routed.clocks

    async def _deliver(self, update: Update) -> None:
        self._progress = update.progress
        self._clocks = update.clocks
        await self._wait_for_client(self._transport.deliver(update))
        if update.has_more:
            self.wake()

    async def _wait_for_client(self, waiting: Awaitable[object]) -> None:
        """A client that is slow catches up by itself, so that no others wait for all it lacks."""
        began = time.monotonic()
        await waiting
        if time.monotonic() - began >= SLOW_CLIENT_SECONDS:
            self._clocks = None

    async def _is_still_wanted(self) -> bool:
        """Whether to send what has just been read. A recheck that has come due is made first."""
        progress = self._progress
        if self._take(Task.CHECK):
            await self._check()
        return self._progress is progress

    # Timers, failures and rechecks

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
        await asyncio.sleep(_jittered(RETRY_SECONDS, 0.3))
        if self._take(Task.HEARTBEAT):
            await self._heartbeat()

    async def _retry_or_close(self, task: Task, error: Exception) -> None:
        """Return if the work is worth trying again, and otherwise raise ``Closed``."""
        if errors.describe(error).status != 503:
            raise self._closed_by(error) from error
        await self._wait_for_database(task)

    def _closed_by(self, error: Exception) -> Closed:
        problem = errors.describe(error)
        if problem.status >= 500:
            logger.error("A stream of %s failed.", self._scope["path"], exc_info=error)
        return Closed.of(problem)

    async def _check(self, caller: CallerKey | None = None) -> None:
        """Confirm the caller's access. Nothing is read until that is done."""
        while not await self._try_check(caller or self._caller_key):
            pass
        self._failing_since.pop(Task.CHECK, None)
        self._schedule_check(is_in_step=caller is not None)

    def _schedule_check(self, *, is_in_step: bool) -> None:
        """Streams that a restart or one change has put in step are spread over the whole period."""
        spread = min(self._hub.stream_count / CROWD, 1) if is_in_step else 0
        seconds = _jittered(get_settings().STREAM_RECHECK_SECONDS, max(spread, JITTER))
        self._schedule(Task.CHECK, self._checked + seconds - time.monotonic())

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

    async def _readmit(
        self, recheck: Job[ViewResponse], kind: type[AdmittedT], caller: CallerKey
    ) -> AdmittedT | None:
        """Return what a recheck hands to the stream, or None if the database is away."""
        self._awaited_check = recheck
        if self._news:
            caller = caller._replace(audience=self._news.audience)
        try:
            response = await recheck.result(caller)
        except OSError as error:  # From ASGI middleware. It must not pass for a client's leaving.
            raise self._closed_by(error) from error
        self._awaited_check = None
        self._checked = recheck.began
        if response.status == 503:
            await self._wait_for_database(Task.CHECK)
            return None
        fresh = response.admitted
        if not isinstance(fresh, kind):
            raise Closed.from_response(response)
        if fresh.caller != self.caller:
            message = "You are no longer logged in as the user who opened this stream."
            raise Closed.of(errors.Problem(401, message))
        return fresh

    @abstractmethod
    async def _read(self, caller: CallerKey) -> None:
        """Read from the stream's own cursor, and deliver what has changed."""

    @abstractmethod
    def _updates_for(self, routed: Routed) -> Iterable[Update]: ...

    @abstractmethod
    async def _try_check(self, caller: CallerKey) -> bool:
        """Repeat the stream's request. Return False if it has to be repeated once more."""


def _jittered(seconds: float, spread: float = JITTER) -> float:
    """Return less by up to this share, so that streams do not keep in step."""
    return seconds * random.uniform(1 - spread, 1)


class SourceStream(Stream):
    """A stream of one collection, or of state. It catches up by reading its source on a worker."""

    def __init__(self, transport: Transport, scope: Message, admitted: Admitted) -> None:
        super().__init__(transport, scope, admitted.caller, admitted.first_update)
        self._progress = admitted.start
        self._reader = admitted.reader
        self._joined = admitted.joined
        self._adopt(admitted)  # Its topics are new, so this also has it read.

    def hear(self, news: News) -> None:
        self._group.forget_reads()
        super().hear(news)

    def _adopt(self, admitted: Admitted) -> None:
        self._group = self._hub.group_for(admitted.source)
        self._follower = admitted.follower
        audiences = (
            self._follower.audiences if self._follower else [admitted.source.feed.visibility]
        )
        if self._listen_to(audiences):
            self._look_back()

    def _updates_for(self, routed: Routed) -> Iterable[Update]:
        if routed.deliveries and not routed.updates:
            assert self._follower is not None
            routed.updates.extend(_as_updates(self._follower.collections[0], routed.deliveries[0]))
        return routed.updates

    async def _read(self, caller: CallerKey) -> None:
        update = await self._attempt_read(self._read_and_confirm(caller))
        if update is None or not await self._is_still_wanted():
            return
        if self._reader and update.moved.get(self._reader, 0) > self._joined:
            # Another request found that the caller's audience has changed. This one is out of date.
            self.wake(Task.CHECK)
            self.wake()
            return
        await self._deliver(update)

    async def _read_and_confirm(self, caller: CallerKey) -> Update:
        update = await self._group.read(self._progress, caller)
        follower = self._follower
        # A change of declared scopes may be what has woken it.
        is_needed = follower and (getattr(update, "records", None) or follower.sources)
        if follower and follower.can_change and is_needed and Task.CHECK not in self._due:
            confirmation = worker_job(self._hub.scheduler, follower.holds_now)
            if not await confirmation.result(caller):
                self.wake(Task.CHECK)
        if Task.CHECK in self._due:  # It must not share one that began before the read.
            self._checked = time.monotonic()
        return update

    async def _try_check(self, caller: CallerKey) -> bool:
        application = self._transport.application
        # Other streams share a recheck for as long as this one holds it.
        self._recheck = self._hub.rechecks.newer_than(self._checked, application, self._scope)
        fresh = await self._readmit(self._recheck, Admitted, caller)
        if fresh is None:
            return False
        try:
            is_outdated = await self._is_outdated(fresh, caller)
        except Exception as error:
            await self._retry_or_close(Task.CHECK, error)
            return False
        self._adopt(fresh)
        has_moved = fresh.joined != self._joined
        self._joined = fresh.joined
        if is_outdated:
            await self._deliver(fresh.source.restart("access_changed", fresh.joined))
        elif has_moved:
            await self._deliver(fresh.source.catch_up(self._progress, fresh.reader, fresh.joined))
        return True

    async def _is_outdated(self, fresh: Admitted, caller: CallerKey) -> bool:
        """Whether the client has to drop its copy."""
        source = self._group.source
        scheduler = self._hub.scheduler
        if fresh.joined == self._joined:
            if fresh.source.key == source.key:
                return False
            return await worker_job(scheduler, fresh.source.differs_from, source).result(caller)
        if fresh.reader != self._reader or fresh.joined < self._joined:
            return True
        return not await worker_job(scheduler, fresh.source.carries_on_from, source).result(caller)


def _as_updates(item: Followed, delivery: Delivery) -> Iterator[Update]:
    for page in delivery.pages(get_settings().POLL_PAGE_SIZE):
        progress = Progress(item.cursor_at(page.head))
        records = page.records if page.texts else None
        yield CollectionChanges(progress, page.head < delivery.head, records=records)


class SyncStream(Stream):
    """A stream of ``sync``. It catches up by making its whole request again, from its cursor.

    A checkpoint must hold what the caller may see at that moment. Only the viewsets can say that,
    and their code may need all that a request gives it.
    """

    def __init__(self, transport: Transport, scope: Message, admitted: AdmittedSync) -> None:
        super().__init__(transport, scope, admitted.caller, admitted.changes)
        self._adopt(admitted)

    def _adopt(self, admitted: AdmittedSync) -> None:
        changes = admitted.changes
        collections = admitted.follower.collections
        self._follower = admitted.follower
        self._parts = list(zip(collections, admitted.labels, strict=True))
        self._limit = admitted.limit
        self._has_more = changes.has_more
        self._errors = {name: part for name, part in changes.data.items() if "error" in part}
        is_new = self._listen_to(admitted.follower.audiences)
        read_at = (changes.clocks or {}, admitted.follower.source_clocks)
        if is_new and (self._news or any(map(self._hub.is_past, read_at))):
            self._look_back()

    def _updates_for(self, routed: Routed) -> Iterator[Update]:
        """Yield one page if that holds all the changes, and otherwise pages of one collection."""
        deliveries = routed.deliveries
        count = sum(len(delivery.texts) for delivery in deliveries.values())
        size = sum(delivery.size for delivery in deliveries.values())
        pages = [deliveries] if deliveries else []
        if count > self._limit or size > get_settings().MAX_PAGE_BYTES:
            parts = deliveries.items()
            pages = [{place: page} for place, whole in parts for page in whole.pages(self._limit)]
        for page in pages:
            cursors = dict(self._progress)
            data = {}
            for place, delivery in page.items():
                item, (name, key) = self._parts[place]
                cursors[key] = str(item.cursor_at(delivery.head))
                if delivery.texts:
                    data[name] = {"reset": False, "changes": delivery.records}
            yield SyncChanges(cursors, page is not pages[-1], data=data)

    async def _read(self, caller: CallerKey) -> None:
        self._take(Task.CHECK)
        await self._check(caller)

    async def _try_check(self, caller: CallerKey) -> bool:
        headers = without_headers(self._scope["headers"], b"last-event-id")
        headers.append((b"last-event-id", write_cursor(self._progress).encode()))
        scope = {**self._scope, "headers": headers}
        request = self._hub.rechecks.unshared(self._transport.application, scope)
        fresh = await self._readmit(request, AdmittedSync, caller)
        if fresh is None:
            return False
        changes = fresh.changes
        before = (self._progress, self._has_more, self._errors)
        self._adopt(fresh)
        if (changes.progress, changes.has_more, changes.data) != before or changes.has_more:
            await self._deliver(changes)
        else:
            self._progress = changes.progress
            self._clocks = changes.clocks
        return True
