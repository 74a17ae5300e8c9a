"""Writes one record: check, lock, validate, hook, stamp, present. From the lock on it is atomic."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from django.db import IntegrityError, connections, transaction
from django.http import Http404, HttpRequest, HttpResponseBase
from rest_framework import exceptions

from django_fieldspace.api.collection import Collection
from django_fieldspace.api.http import media
from django_fieldspace.api.http.errors import PROTECTED, Refusal, invalid
from django_fieldspace.api.http.messages import (
    ANY,
    Permissions,
    Record,
    Reply,
    absolute_url,
    collection_changed,
    key_or_none,
    record_changed,
    require_addressable,
    tombstone,
    validators,
)
from django_fieldspace.api.serializers.presenter import Presenter
from django_fieldspace.api.sharing import Sharing
from django_fieldspace.api.subrequests import Purpose, StopAfter, context_of, reach
from django_fieldspace.api.write import fields, keys, orphaned_files, placement, validation
from django_fieldspace.api.write.keys import RowChanged, StoredRow, explain_integrity_error, is_live
from django_fieldspace.api.write.submission import SHAPE, Submission, forced_stamp, parse_patch
from django_fieldspace.backends.transactions import tracker_for, writing
from django_fieldspace.declarations import id_field, id_of, value_field
from django_fieldspace.models import fallback_values
from django_fieldspace.models.documents import same
from django_fieldspace.models.mixins import force_stamp
from django_fieldspace.models.sharing import PERMISSIONS
from django_fieldspace.models.stamps import mark_read
from django_fieldspace.query.parameters import shorten
from django_fieldspace.signals import records_committed

ResultT = TypeVar("ResultT")

BEHAVIOR = "Response-Behavior"
#: Holds a function that is told the database of an authorised write, before it takes any lock.
BEFORE_WRITING = "fieldspace_before_writing"


@dataclass(frozen=True)
class Unstamped:
    """A row that has been written, and whose record can be read once it has its stamp."""

    presenter: Presenter
    key: Any
    #: The bytes that the record had before.
    size: int = 0


@dataclass(frozen=True)
class Outcome:
    #: It is unstamped only in a batch, which stamps its writes together.
    record: Record | Unstamped
    permissions: Permissions | None = None
    created: bool = False
    #: The record before an update, and the fields as a PATCH gave them.
    before: Record | None = None
    sent: Record | None = None


@dataclass(frozen=True)
class PostWriteChecks:
    """The parts of a request that can be checked or applied only once its write has a stamp."""

    forced_stamp: int | None = None
    #: The collection's head, which must still stand.
    head: int | None = None
    #: Read-only values that were sent, which the stored record must have.
    read_only: dict[str, Any] = field(default_factory=dict)


class Writer:
    def __init__(self, collection: Collection) -> None:
        self.collection = collection
        self.hooks = collection.hooks
        self.feed = collection.feed
        self.model = collection.model
        self.preconditions = collection.preconditions
        self.context = context_of(collection.request)

    @property
    def sharing(self) -> Sharing:
        return self.collection.sharing

    def post(self, body: Any) -> Outcome:
        sent = Submission.parse(body)
        if sent.id is None:
            with write_transaction(self.collection):
                return self._create(sent, None, None)
        key = keys.parse_record_id(self.model, sent.id)
        if self.context.purpose is Purpose.PUT:
            return self._create_under(key, self.context.found, sent, body)
        return self._retrying_if_changed(key, lambda: self._post(key, sent, body))

    def put(self, body: Any) -> Outcome | HttpResponseBase:
        """Replace or create a record. A PUT that creates returns the response of ``create()``."""
        sent = Submission.parse(body)
        key = keys.parse_record_id(self.model, self.hooks.record_id)
        keys.require_as_in_url(self.model, key, sent.id)
        keys.stop_if_about_deleted_row(self.collection)
        return self._retrying_if_changed(key, lambda: self._put(key, sent, body))

    def patch(self, body: Any, media_type: str) -> Outcome:
        return self._retrying_if_changed(self._key_in_url, lambda: self._patch(body, media_type))

    def delete(self, last_modified: int | None) -> Outcome:
        keys.stop_if_about_deleted_row(self.collection)
        key = self._key_in_url
        if self.context.purpose is Purpose.BULK_DELETE:
            row = self.collection.writable_row()
            before = row.last_modified
            self.hooks.perform_destroy(row)
            return Outcome(tombstone(key, before))
        return self._retrying_if_changed(key, lambda: self._delete(last_modified))

    # Check, and lock

    @property
    def _key_in_url(self) -> Any:
        return key_or_none(self.model, self.hooks.record_id)

    def _retrying_if_changed(self, key: Any, attempt: Callable[[], ResultT]) -> ResultT:
        """Run ``attempt``. If the row changes before it is locked, retry under the lock."""
        with suppress(RowChanged):
            return attempt()
        with write_transaction(self.collection):
            keys.lock_id(self.collection, key)
            # A row that another program inserts takes no lock on its id. Once there, it is locked.
            for _ in range(2):
                with suppress(RowChanged):
                    return attempt()
            raise Refusal(409, "This record keeps changing while the request is checked.")

    @contextmanager
    def _locked(self, key: Any, checked: StoredRow | None) -> Iterator[None]:
        """Lock the id in a transaction. Raise ``RowChanged`` if its row is not ``checked``."""
        batch = self.context.batch
        # An id that was found free while the batch had it locked is still free.
        is_free = checked is None and batch is not None and batch.locked_id == key
        with write_transaction(self.collection):
            if not is_free and keys.lock_id(self.collection, key) != checked:
                raise RowChanged
            yield

    def _post(self, key: Any, sent: Submission, body: Any) -> Outcome:
        stored = keys.find_stored_row(self.collection, key)
        if not is_live(stored):
            return self._create_under(key, stored, sent, body)
        check_collection(self.collection)
        reply = self.collection.retrieved(key)
        if reply is None:
            raise self._taken(key, stored)
        if self.preconditions.none_match == ANY:
            raise record_changed(reply.data, exists=True)
        return Outcome(reply.data, reply.permissions)

    def _put(self, key: Any, sent: Submission, body: Any) -> Outcome | HttpResponseBase:
        stored = keys.find_stored_row(self.collection, key)
        row = self._writable_row() if is_live(stored) else None
        self._check_preconditions(row)
        if row is not None:
            with self._locked(key, stored):
                return self._replace(row, sent)
        if not self.hooks.offers("create"):
            raise Refusal(403, "Records cannot be created in this collection.")
        with_id = {**body, "data": {**body.get("data", {}), "id": self.hooks.record_id}}
        return self.hooks.continue_as("create", None, Purpose.PUT, stored, with_id)

    def _create_under(
        self, key: Any, stored: StoredRow | None, sent: Submission, body: Any
    ) -> Outcome:
        if is_live(stored) or (stored and not keys.may_replace_deleted(self.collection, key, body)):
            raise self._taken(key, stored)
        with self._locked(key, stored):
            return self._create(sent, key, stored)

    def _patch(self, body: Any, media_type: str) -> Outcome:
        row, stored = self._existing_row()
        with self._locked(self._key_in_url, stored):
            before = self._as_sent(row)
            sent = parse_patch(body, media_type, before, self.sharing.shown(row))
            if sent.fields is None and sent.permissions is None:
                raise invalid("data", f"This is required. {SHAPE}")
            keys.require_as_in_url(self.model, id_of(row), sent.id)
            return replace(self._update(row, before, sent, partial=True), sent=sent.fields)

    def _delete(self, last_modified: int | None) -> Outcome:
        row, stored = self._existing_row()
        key = id_of(row)
        with self._locked(self._key_in_url, stored):
            before = row.last_modified
            checks = PostWriteChecks(self._forced_stamp(last_modified, before))
            self.hooks.perform_destroy(row)
            send_committed(self.collection, "delete", [key])
            self._stamp(key, checks)
            return Outcome(tombstone(key, self.feed.last_stamps([key]).get(key) or before))

    def _existing_row(self) -> tuple[Any, StoredRow | None]:
        key = self._key_in_url
        stored = None if key is None else keys.find_stored_row(self.collection, key)
        row = self._writable_row() if is_live(stored) else None
        # A client that holds a stamp learns more from "it is gone" than from "it has changed".
        if row is None and self.preconditions.match != ANY:
            raise self.collection.not_found()
        self._check_preconditions(row)
        return row, stored

    def _writable_row(self) -> Any:
        try:
            return self.collection.writable_row()
        except (exceptions.NotFound, Http404):
            return None

    def _check_preconditions(self, row: Any) -> None:
        if row is None and self.preconditions.fails(None):
            raise record_changed(None, exists=False)
        if row is not None and self.preconditions.fails(row.last_modified):
            raise record_changed(self.collection.readable(id_of(row)), exists=True)

    def _taken(self, key: Any, stored: StoredRow | None) -> BaseException:
        if keys.find_stored_row(self.collection, key) != stored:  # The refusal may be out of date.
            return RowChanged()
        return keys.id_taken(self.model)

    # Validate, and run the hook

    def _create(self, sent: Submission, key: Any, deleted: StoredRow | None) -> Outcome:
        head = check_collection(self.collection)
        below = {} if deleted is None else placement.scopes_below(self.collection, deleted.pk)
        tombstone_stamp = None if key is None else keys.claim_id(self.collection, key, deleted)
        placement.check_additions(self.collection, sent.permissions, key, None)
        draft = validation.validate_new(self.collection, sent, key, below)
        if deleted is not None:
            keys.inherit_primary_key(draft.serializer, self.model, deleted)
        checks = self._checks_for_new(draft, sent, key, tombstone_stamp)
        self.hooks.perform_create(draft.serializer)
        row = draft.serializer.instance
        require_addressable(id_of(row))
        draft.destination.confirm(row)
        self.sharing.assign_to_new(row, sent.permissions)
        return replace(self._finish("create", draft, replace(checks, head=head)), created=True)

    def _checks_for_new(
        self, draft: validation.Draft, sent: Submission, key: Any, tombstone_stamp: int | None
    ) -> PostWriteChecks:
        given = fields.read_only_part(draft.serializer, sent.fields or {})
        given = {name: value for name, value in given.items() if value is not None}
        if key is not None and tombstone_stamp is None and (given or sent.last_modified):
            tombstone_stamp = self.feed.last_stamps([key]).get(key)
        forced = self._forced_stamp(sent.last_modified, tombstone_stamp)
        if tombstone_stamp is not None:  # What is sent back has the deleted record's values.
            return PostWriteChecks(forced)
        return PostWriteChecks(forced, read_only=given)

    def _replace(self, row: Any, sent: Submission) -> Outcome:
        if sent.permissions:  # A PUT replaces both lists.
            emptied: dict[str, list[str]] = {name: [] for name in PERMISSIONS}
            sent = replace(sent, permissions=emptied | sent.permissions)
        return self._update(row, self._as_sent(row), sent, partial=not sent.has_data)

    def _update(self, row: Any, before: Record, sent: Submission, *, partial: bool) -> Outcome:
        checks = PostWriteChecks(self._forced_stamp(sent.last_modified, row.last_modified))
        sent = replace(sent, permissions=placement.changed_permissions(self.collection, sent, row))
        placement.check_additions(self.collection, sent.permissions, id_of(row), row)
        draft = validation.validate_change(self.collection, sent, row, before, partial=partial)
        must_write = fallback_values.release(row, draft.written) or checks.forced_stamp
        is_idle = partial and not must_write and not self._changes(row, draft, sent)
        # Without its hook it is a read, which only a caller who may read can have.
        if is_idle and self.collection.retrieved(id_of(row)):
            return Outcome(before, self.sharing.shown(row), before=before)
        if sent.permissions is not None or not draft.is_unchanged:
            self.sharing.assign(row, sent.permissions)
        self.hooks.perform_update(draft.serializer)
        draft.destination.confirm(draft.serializer.instance)
        return replace(self._finish("update", draft, checks), before=before)

    def _changes(self, row: Any, draft: validation.Draft, sent: Submission) -> bool:
        if self.sharing.changes(row, sent.permissions):
            return True
        return fields.changes_something(draft.serializer, row)

    def _forced_stamp(self, given: int | None, current: int | None) -> int | None:
        return forced_stamp(given, current) if self.hooks.option("allow_forced_stamps") else None

    # Stamp and present

    def _finish(self, action: str, draft: validation.Draft, checks: PostWriteChecks) -> Outcome:
        """Stamp the row and present it.

        The record is read back, since hooks, defaults and the database can all have changed it.
        """
        row = draft.serializer.instance
        key = value_field(id_field(self.model)).to_python(id_of(row))
        self.sharing.save(row)
        send_committed(self.collection, action, [key])
        presenter = self.collection.presenter_through(draft.serializer)
        mark_read(row)
        batch = self.context.batch
        if batch and batch.stamps_later and checks == PostWriteChecks() and presenter.is_plain:
            return Outcome(Unstamped(presenter, key), self.sharing.shown(row))

        self._stamp(key, checks)
        record = presenter.read_back([key]).get(key) or tombstone(key, 0)
        row.last_modified = record["last_modified"]
        if checks.read_only:
            shown = media.as_sent(record)
            fields.require_unchanged(draft.serializer, self.model, checks.read_only, shown)
        return Outcome(record, self.sharing.shown(row))

    def _stamp(self, key: Any, checks: PostWriteChecks) -> None:
        stamp_writes(self.collection, checks.head)
        if checks.forced_stamp:
            force_stamp(self.model, key, checks.forced_stamp, self.feed.using)

    def _as_sent(self, row: Any) -> Record:
        return dict(media.as_sent(self.collection.presenter(row).record(row)))


# Transactions and stamps, which every kind of write uses


class NeedsSavepoint(BaseException):
    """The database refused a write that had no savepoint. Run it again with one to learn why."""


@contextmanager
def write_transaction(collection: Collection) -> Iterator[None]:
    """Run a write in a transaction, and turn an IntegrityError into a refusal.

    Enter this only once the write is authorised: on SQLite it takes the one lock there is.
    """
    reach(StopAfter.GUARDS, collection.request)
    using = collection.feed.using
    batch = context_of(collection.request).batch
    if batch:
        batch.before_writing(using)
    before_writing = getattr(collection.request, BEFORE_WRITING, None)
    if before_writing:
        before_writing(using)
    has_savepoint = batch is None or batch.has_savepoint
    try:
        with ExitStack() as undoing:
            if has_savepoint:
                undoing.enter_context(orphaned_files.removed_on_failure())
                is_open = batch is not None and connections[using].in_atomic_block
                undoing.enter_context(transaction.atomic(using) if is_open else writing(using))
            yield
    except PROTECTED:
        raise
    except IntegrityError as error:
        if not has_savepoint:
            raise NeedsSavepoint from error
        raise explain_integrity_error(collection, error) from error


def refused_at_commit() -> Refusal:
    """Return the error for a deferred constraint, which judges all writes together."""
    problem = "a record refers to one that is gone, or breaks a constraint that is checked last."
    return Refusal(409, f"Nothing was written: {problem}", reason="deferred_constraint")


def check_collection(collection: Collection) -> int | None:
    """Check the collection's preconditions. Return the head for ``stamp_writes()`` to confirm."""
    preconditions = collection.preconditions.on_stamps()
    if preconditions.match is None and preconditions.none_match is None:
        return None
    head = collection.feed.head().position
    if preconditions.fails(head):
        raise collection_changed()
    return None if preconditions.match is None else head


def stamp_writes(collection: Collection, head: int | None = None) -> None:
    """Stamp the transaction's writes, and refuse if the collection has moved on from ``head``.

    Only now is the clock held, so only now is that check sure.
    """
    tracker_for(collection.feed.using).stamp_now(check_keys=True)
    if head is not None and collection.feed.changed_before_own_writes(head):
        raise collection_changed()


def send_committed(collection: Collection, action: str, keys: list[Any]) -> None:
    """Send ``records_committed`` after the commit."""
    if not keys or not records_committed.has_listeners(collection.model):
        return
    send = functools.partial(
        records_committed.send_robust,
        collection.model,
        action=action,
        ids=keys,
        request=collection.request,
    )
    transaction.on_commit(send, collection.feed.using)


# Replies


def parse_behavior(request: HttpRequest) -> str:
    behavior = request.headers.get(BEHAVIOR, "full").strip().lower()
    if behavior not in ("full", "light", "diff"):
        problem = f"{BEHAVIOR}: {shorten(behavior)!r} is not full, light or diff."
        raise Refusal(400, problem, header=BEHAVIOR)
    return behavior


def whole_reply(outcome: Outcome, request: HttpRequest) -> Reply:
    record = outcome.record
    if isinstance(record, Unstamped):
        record = replace(record, size=len(media.dumps(outcome.before)))
        record_id = str(record.key)
        headers = {}
    else:
        # The project's own retrieve() may have made it.
        record_id = record.get("id", "")
        headers = validators(record["last_modified"]) if "last_modified" in record else {}
    if outcome.created and not context_of(request).is_internal:
        headers["Location"] = absolute_url(request, f"{request.path.rstrip('/')}/{record_id}")
    return Reply(record, headers, 201 if outcome.created else 200, outcome.permissions)


def patch_reply(outcome: Outcome, behavior: str, request: HttpRequest) -> Reply:
    """Reply with the record, or what differs from before (light) or from what was sent (diff)."""
    if behavior == "full":
        return whole_reply(outcome, request)
    record = media.as_sent(outcome.record)
    other = (outcome.before if behavior == "light" else outcome.sent) or {}
    differing = {
        name: record[name]
        for name in other
        if name in record and name != "last_modified" and not same(record[name], other[name])
    }
    return Reply(differing, validators(record["last_modified"]))
