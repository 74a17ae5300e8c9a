"""A viewset's collection as a stream's source."""

from __future__ import annotations

import contextvars
import copy
from collections.abc import Hashable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Any

from django.db import models

from django_fieldspace import compat
from django_fieldspace.api.collection import Collection, Locale, shape_of
from django_fieldspace.api.filters import limiting_filters
from django_fieldspace.api.http import media
from django_fieldspace.api.http.messages import Record
from django_fieldspace.api.read import pages
from django_fieldspace.api.read.pages import Budget, PreparedCollection, read_page
from django_fieldspace.conf import get_settings
from django_fieldspace.feed import Change, ResyncRequired
from django_fieldspace.feed.activity import clock_key, readers_moved
from django_fieldspace.feed.cursor import Cursor
from django_fieldspace.feed.head import ReaderState, note_progress
from django_fieldspace.live.followers import Followed, Follower
from django_fieldspace.live.outputs import is_impersonal
from django_fieldspace.live.sources import Admitted, Source, Update, event
from django_fieldspace.query.expressions import statement_key
from django_fieldspace.query.parameters import PAGING, SORTING, QueryError


def _user_fingerprint(user: Any) -> Hashable:
    """Return a hash of what code commonly asks about a user: columns, groups and permissions.

    Dates and times are left out, since each visit can change them.
    """
    if not isinstance(user, models.Model):
        return None
    columns = [
        field.value_from_object(user)
        for field in user._meta.concrete_fields
        if not isinstance(field, models.DateField) and field.name != "password"
    ]
    groups = []
    if hasattr(user, "groups"):
        groups = sorted(user.groups.values_list("pk", flat=True))
    permissions = []
    if hasattr(user, "get_all_permissions"):
        permissions = sorted(user.get_all_permissions())
    return hash(repr((columns, groups, permissions)))


NOT_FOR_STREAMS = PAGING | SORTING | {"_before"}
#: How many of the newest records a recheck presents both ways.
SAMPLE = 10


@dataclass(frozen=True)
class Progress:
    """How far one stream has read."""

    cursor: Cursor
    #: The first read is reported even if it finds nothing: the client learns that it is caught up.
    opening: bool = False
    #: The client has no copy yet, so needs no tombstone from before now.
    fresh: bool = False
    #: Kept until the cursor has passed the last change of the caller's audience.
    standing: ReaderState = field(default_factory=ReaderState)

    @property
    def position(self) -> int:
        return self.cursor.position


@dataclass
class CollectionChanges(Update):
    progress: Progress
    #: None when there is nothing to say.
    records: Sequence[Record] | media.EncodedList | None = None

    def body(self) -> dict[str, Any]:
        cursor = str(self.progress.position)
        return {"data": self.records, "cursor": cursor, "has_more": self.has_more}

    def as_events(self) -> bytes:
        if self.records is None:
            return b""
        return event("changes", self.body(), self.progress.position)

    def as_messages(self) -> list[dict[str, Any]]:
        if self.records is None:
            return []
        return [{"type": "changes", **self.body()}]


@dataclass
class Resync(Update):
    reason: str = ""

    def body(self) -> dict[str, Any]:
        message = f"{ResyncRequired(self.reason)} Drop your copy: the whole collection follows."
        return {"code": "resync_required", "reason": self.reason, "message": message}

    def as_events(self) -> bytes:
        return event("resync", self.body(), 0)

    def as_messages(self) -> list[dict[str, Any]]:
        return [{"type": "resync", **self.body()}]


class CollectionSource(Source):
    def __init__(self, collection: Collection) -> None:
        self.filters = collection.filters
        self.has_readers = collection.feed.visibility.reader is not None
        # Streams of many callers share this feed, so it must not remember an audience for one.
        self.feed = copy.copy(collection.feed)
        self.feed.visibility = copy.copy(collection.feed.visibility)
        self.feed.visibility.reader = None
        self.selection = pages.select_changes(collection)
        self.presenter = collection.page_presenter()
        self.parameters = collection.parameters
        self.rows = self.presenter.narrow(self.selection.rows)
        self.locale = Locale.current()
        sql, values = compat.compile_select(self.rows)
        self.statement = statement_key(sql, values) or object()
        #: A change in any of this outdates a client's copy.
        self.shape = (self.feed.using, str(self.locale.zone), shape_of(collection))
        self.selected = (self.feed.visibility.fingerprint, sql)
        if is_impersonal(collection, self.presenter, self.rows):
            self.key = self._key(collection)
            self.user_fingerprint = None
            self.context = contextvars.Context()
        else:
            self.key = object()
            self.user_fingerprint = _user_fingerprint(collection.request.user)
            self.context = contextvars.copy_context()

    def read(self, progress: Progress) -> Update:
        return self.context.copy().run(self._read, progress)

    def differs_from(self, earlier: CollectionSource) -> bool:
        return self.selected != earlier.selected or self.shows_otherwise(earlier)

    def carries_on_from(self, earlier: CollectionSource) -> bool:
        """Whether the rows that both audiences have are the same, and look the same."""
        now = copy.copy(self)
        before = copy.copy(earlier)
        now.rows = self.rows.filter(earlier.feed.visibility.rows())
        before.rows = earlier.rows.filter(self.feed.visibility.rows())
        return not now.shows_otherwise(before)

    def catch_up(self, progress: Progress, reader: str | None, joined: int) -> Update:
        streamed = 0 if progress.opening else progress.position
        # The rows that an earlier change gave are counted again, with those of this one.
        cursor = replace(progress.cursor, audience=self.feed.cursor().audience, filled=0)
        standing = ReaderState(reader, joined, streamed=streamed)
        return CollectionChanges(replace(progress, cursor=cursor, standing=standing), has_more=True)

    def shows_otherwise(self, earlier: CollectionSource) -> bool:
        """Whether this source has other rows than the earlier one, or presents them differently."""
        if (self.shape, self.user_fingerprint) != (earlier.shape, earlier.user_fingerprint):
            return True
        with self._limiting_filters():
            if self.statement != earlier.statement and _hold_other_rows(self.rows, earlier.rows):
                return True
        before = earlier.sample()
        now = self.sample()
        if before == now:
            return False
        # What differs from one reading to the next, such as a signed URL, is no change of access.
        again = earlier.sample()
        records = {record for record, _name in before} & {record for record, _name in now}
        cells = [cell for cell in before.keys() | now.keys() if cell[0] in records]
        return any(before.get(cell) == again.get(cell) != now.get(cell) for cell in cells)

    def sample(self) -> dict[tuple[Hashable, str], int]:
        """Return a hash of each field of the newest records, by position and field name."""
        return self.context.copy().run(self._sample)

    def _sample(self) -> dict[tuple[Hashable, str], int]:
        newest = self.rows.order_by("-sync_position")
        with self._limiting_filters():
            changes = [Change.of(row) for row in newest[: pages.how_many_to_load(newest, SAMPLE)]]
        with self.locale.active():
            records = pages.present_changes(self.presenter, changes)
        return {
            (change.position, name): hash(media.dumps(value))
            for change, record in zip(changes, records, strict=True)
            for name, value in record.items()
        }

    def _read(self, progress: Progress) -> Update:
        selection = replace(self.selection, rows=self.rows, skips_old_tombstones=progress.fresh)
        prepared = PreparedCollection(self.feed, self.presenter, self.parameters, selection)
        budget = Budget.of(get_settings().POLL_PAGE_SIZE)
        try:
            with self.locale.active():
                head = self.feed.head().held_by(progress.standing)
                page = read_page(prepared, progress.cursor, budget, head)
        except ResyncRequired as error:
            return self.restart(error.reason, progress.standing.joined)
        records, cursor, has_more = page.records, page.cursor, page.has_more
        # Read last: a change of audience that is not found here is later than the cursor.
        moved = self._readers_moved(progress.position)
        reached = Progress(cursor)
        if has_more:
            reached = replace(progress, cursor=cursor, opening=False)
        ends_first_pass = bool(progress.cursor.began) and not has_more
        # Until it has this cursor, a client that reconnects is sent the change again.
        ends_access_change = 0 < progress.position < progress.standing.joined and not has_more
        clocks = None if has_more else {clock_key(self.feed.visibility): head.clock}
        if records or progress.opening or ends_first_pass or ends_access_change:
            return CollectionChanges(reached, has_more, moved, clocks, records)
        return CollectionChanges(reached, has_more, moved, clocks)

    def _limiting_filters(self) -> AbstractContextManager[None]:
        return limiting_filters(self.parameters, self.feed.using)

    def restart(self, reason: str, joined: int) -> Update:
        start = Progress(self.feed.cursor(), True, fresh=True, standing=ReaderState(joined=joined))
        return Resync(start, has_more=True, reason=reason)

    def _readers_moved(self, after: int) -> dict[str, int]:
        if not self.has_readers:
            return {}
        return dict(readers_moved(self.feed.model, self.feed.using, after))

    def _key(self, collection: Collection) -> Hashable:
        request = collection.request
        return (
            collection.hooks.viewset,
            request.build_absolute_uri(request.path).rstrip("/").rpartition("/")[0],
            collection.parameters.without({"_since", "ticket"}),
            type(self.presenter.serializer),
            self.shape,
            self.selected,
            self.statement,
            self.selection.evicts,
        )


def _hold_other_rows(one: models.QuerySet[Any], other: models.QuerySet[Any]) -> bool:
    keys = one.values("pk")
    other_keys = other.values("pk")
    return keys.difference(other_keys).exists() or other_keys.difference(keys).exists()


def subscribe_to_collection(
    collection: Collection, resume: int | None, caller: str | None
) -> Admitted:
    for name, _ in collection.parameters.pairs:
        if name in NOT_FOR_STREAMS:
            problem = "a stream sends changes in the order that they were made. Leave it out."
            raise QueryError(name, problem)
    head = collection.feed.head()
    source = CollectionSource(collection)
    path = collection.request.path.rstrip("/").rpartition("/")[0]
    follower = Follower(collection.request.user, [Followed(collection, path)])
    reader = collection.feed.visibility.reader
    joined = head.standing.joined
    note_progress(collection.feed.visibility, head)
    since = source.filters.since if resume is None else resume
    try:
        head.require(since or 0)
    except ResyncRequired as error:
        greeting = source.restart(error.reason, joined)
        return Admitted(source, greeting.progress, caller, reader, joined, greeting, follower)
    # Callers at one cursor share a read, unless one has a change of audience to catch up with.
    standing = ReaderState()
    if not since:
        standing = ReaderState(joined=joined)
    elif since < joined:
        standing = ReaderState(reader, joined)
    start = Progress(source.feed.cursor(since or 0), True, fresh=since is None, standing=standing)
    return Admitted(source, start, caller, reader, joined, follower=follower)
