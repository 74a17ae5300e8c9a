"""A stream of ``sync``. Each event is the answer to a whole request, made when a feed has moved.

A checkpoint must hold what the caller may see at that moment. Only the viewsets can say that, and
their code may need all that a request gives it.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

from django_fieldspace.api.sync.heads import are_current
from django_fieldspace.feed import Feed
from django_fieldspace.live.admission import Message, without_headers
from django_fieldspace.live.hub import Group, worker_job
from django_fieldspace.live.sources.sync import SyncChanges, SyncSubscription, SyncTopic
from django_fieldspace.live.stream import Chore, Closed, Stream, Transport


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
