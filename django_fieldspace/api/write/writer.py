"""Writes one record: check, lock, validate, hook, stamp, present. From the lock on it is atomic."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from django.http import Http404, HttpRequest, HttpResponseBase
from rest_framework import exceptions

from django_fieldspace.api.collection import Collection
from django_fieldspace.api.http import media
from django_fieldspace.api.http.errors import Refusal, invalid
from django_fieldspace.api.http.messages import (
    ANY,
    Permissions,
    Record,
    Reply,
    absolute_url,
    record_changed,
    tombstone,
    validators,
)
from django_fieldspace.api.ids import key_or_none, require_addressable
from django_fieldspace.api.serializers.presenter import Presenter
from django_fieldspace.api.subrequests import Purpose, context_of
from django_fieldspace.api.write import fields, keys, placement, validation
from django_fieldspace.api.write.keys import Holder, Overtaken, is_live
from django_fieldspace.api.write.submission import SHAPE, Submission, forced_stamp, parse_patch
from django_fieldspace.api.write.transactions import (
    announce,
    check_collection,
    stamp,
    write_transaction,
)
from django_fieldspace.declarations import id_field, id_of, value_field
from django_fieldspace.models import fallback_values
from django_fieldspace.models.documents import same
from django_fieldspace.models.mixins import force_stamp
from django_fieldspace.models.sharing import PERMISSIONS
from django_fieldspace.models.stamps import mark_read
from django_fieldspace.query.parameters import shorten

# What a write of one record comes to, and the reply that says so.

BEHAVIOR = "Response-Behavior"


@dataclass(frozen=True)
class Unstamped:
    """A row that has been written, and whose record can be read once it has its stamp."""

    presenter: Presenter
    key: Any
    #: The bytes that the record had before.
    weight: int = 0


@dataclass(frozen=True)
class Outcome:
    #: It is unstamped only in a batch, which stamps its writes together.
    record: Record | Unstamped
    permissions: Permissions | None = None
    created: bool = False
    #: The record before an update, and the fields as a PATCH gave them.
    before: Record | None = None
    sent: Record | None = None


def parse_behavior(request: HttpRequest) -> str:
    behavior = request.headers.get(BEHAVIOR, "full").strip().lower()
    if behavior not in ("full", "light", "diff"):
        problem = f"{BEHAVIOR}: {shorten(behavior)!r} is not full, light or diff."
        raise Refusal(400, problem, header=BEHAVIOR)
    return behavior


def whole_reply(outcome: Outcome, request: HttpRequest) -> Reply:
    record = outcome.record
    if isinstance(record, Unstamped):
        record = replace(record, weight=len(media.dumps(outcome.before)))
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
    """The record, or what differs from the one before (light) or from what was sent (diff)."""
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


# Writes one record: check, lock, validate, hook, stamp, present. From the lock on it is atomic.

ResultT = TypeVar("ResultT")


@dataclass(frozen=True)
class Terms:
    """What a request asks of its write that can be settled only once that has a stamp."""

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
        self.sharing = collection.sharing
        self.preconditions = collection.preconditions
        self.context = context_of(collection.request)

    def post(self, body: Any) -> Outcome:
        sent = Submission.parse(body)
        if sent.id is None:
            with write_transaction(self.collection):
                return self._create(sent, None, None)
        key = keys.parse(self.model, sent.id)
        if self.context.purpose is Purpose.PUT:
            return self._create_under(key, self.context.found, sent, body)
        return self._despite_races(key, lambda: self._post(key, sent, body))

    def put(self, body: Any) -> Outcome | HttpResponseBase:
        """A PUT that creates has the response of the viewset's ``create()``."""
        sent = Submission.parse(body)
        key = keys.parse(self.model, self.hooks.record_id)
        keys.require_as_in_url(self.model, key, sent.id)
        keys.stop_if_about_deleted_row(self.collection)
        return self._despite_races(key, lambda: self._put(key, sent, body))

    def patch(self, body: Any, media_type: str) -> Outcome:
        return self._despite_races(self._key_in_url, lambda: self._patch(body, media_type))

    def delete(self, last_modified: int | None) -> Outcome:
        keys.stop_if_about_deleted_row(self.collection)
        key = self._key_in_url
        if self.context.purpose is Purpose.BULK_DELETE:
            row = self.collection.writable_row()
            before = row.last_modified
            self.hooks.perform_destroy(row)
            return Outcome(tombstone(key, before))
        return self._despite_races(key, lambda: self._delete(last_modified))

    # Check, and lock

    @property
    def _key_in_url(self) -> Any:
        return key_or_none(self.model, self.hooks.record_id)

    def _despite_races(self, key: Any, attempt: Callable[[], ResultT]) -> ResultT:
        """If another write comes between the check and the lock, check again under the lock."""
        with suppress(Overtaken):
            return attempt()
        with write_transaction(self.collection):
            keys.lock(self.collection, key)
            # A row that another program inserts takes no lock on its id. Once there, it is locked.
            for _ in range(2):
                with suppress(Overtaken):
                    return attempt()
            raise Refusal(409, "This record keeps changing while the request is checked.")

    @contextmanager
    def _locked(self, key: Any, checked: Holder | None) -> Iterator[None]:
        batch = self.context.batch
        # An id that was found free while the batch had it locked is still free.
        is_free = checked is None and batch is not None and batch.locked_id == key
        with write_transaction(self.collection):
            if not is_free and keys.lock(self.collection, key) != checked:
                raise Overtaken
            yield

    def _post(self, key: Any, sent: Submission, body: Any) -> Outcome:
        holder = keys.peek(self.collection, key)
        if not is_live(holder):
            return self._create_under(key, holder, sent, body)
        check_collection(self.collection)
        stored = self.collection.retrieved(key)
        if stored is None:
            raise self._taken(key, holder)
        if self.preconditions.none_match == ANY:
            raise record_changed(stored.data, exists=True)
        return Outcome(stored.data, stored.permissions)

    def _put(self, key: Any, sent: Submission, body: Any) -> Outcome | HttpResponseBase:
        holder = keys.peek(self.collection, key)
        row = self._writable_row() if is_live(holder) else None
        self._check_preconditions(row)
        if row is not None:
            with self._locked(key, holder):
                return self._replace(row, sent)
        if not self.hooks.offers("create"):
            raise Refusal(403, "Records cannot be created in this collection.")
        with_id = {**body, "data": {**body.get("data", {}), "id": self.hooks.record_id}}
        return self.hooks.continue_as("create", None, Purpose.PUT, holder, with_id)

    def _create_under(
        self, key: Any, holder: Holder | None, sent: Submission, body: Any
    ) -> Outcome:
        if is_live(holder) or (holder and not keys.may_replace_deleted(self.collection, key, body)):
            raise self._taken(key, holder)
        with self._locked(key, holder):
            return self._create(sent, key, holder)

    def _patch(self, body: Any, media_type: str) -> Outcome:
        row, holder = self._existing_row()
        with self._locked(self._key_in_url, holder):
            before = self._as_sent(row)
            sent = parse_patch(body, media_type, before, self.sharing.shown(row))
            if sent.fields is None and sent.permissions is None:
                raise invalid("data", f"This is required. {SHAPE}")
            keys.require_as_in_url(self.model, id_of(row), sent.id)
            return replace(self._update(row, before, sent, partial=True), sent=sent.fields)

    def _delete(self, last_modified: int | None) -> Outcome:
        row, holder = self._existing_row()
        key = id_of(row)
        with self._locked(self._key_in_url, holder):
            before = row.last_modified
            terms = Terms(self._forced_stamp(last_modified, before))
            self.hooks.perform_destroy(row)
            announce(self.collection, "delete", [key])
            self._stamp(key, terms)
            return Outcome(tombstone(key, self.feed.last_stamps([key]).get(key) or before))

    def _existing_row(self) -> tuple[Any, Holder | None]:
        key = self._key_in_url
        holder = None if key is None else keys.peek(self.collection, key)
        row = self._writable_row() if is_live(holder) else None
        # A client that holds a stamp learns more from "it is gone" than from "it has changed".
        if row is None and self.preconditions.match != ANY:
            raise self.collection.not_found()
        self._check_preconditions(row)
        return row, holder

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

    def _taken(self, key: Any, holder: Holder | None) -> BaseException:
        if keys.peek(self.collection, key) != holder:  # The refusal may be out of date.
            return Overtaken()
        return keys.taken(self.model)

    # Validate, and run the hook

    def _create(self, sent: Submission, key: Any, deleted: Holder | None) -> Outcome:
        head = check_collection(self.collection)
        below = {} if deleted is None else placement.scopes_below(self.collection, deleted.pk)
        tombstone_stamp = None if key is None else keys.claim(self.collection, key, deleted)
        placement.check_additions(self.collection, sent.permissions, key, None)
        draft = validation.validate_new(self.collection, sent, key, below)
        if deleted is not None:
            keys.inherit(draft.serializer, self.model, deleted)
        terms = self._terms_for_new(draft, sent, key, tombstone_stamp)
        self.hooks.perform_create(draft.serializer)
        row = draft.serializer.instance
        require_addressable(id_of(row))
        self.sharing.assign_to_new(row, sent.permissions)
        return replace(self._finish("create", draft, replace(terms, head=head)), created=True)

    def _terms_for_new(
        self, draft: validation.Draft, sent: Submission, key: Any, tombstone_stamp: int | None
    ) -> Terms:
        given = fields.read_only_part(draft.serializer, sent.fields or {})
        given = {name: value for name, value in given.items() if value is not None}
        if key is not None and tombstone_stamp is None and (given or sent.last_modified):
            tombstone_stamp = self.feed.last_stamps([key]).get(key)
        forced = self._forced_stamp(sent.last_modified, tombstone_stamp)
        if tombstone_stamp is not None:  # What is sent back has the deleted record's values.
            return Terms(forced)
        return Terms(forced, read_only=given)

    def _replace(self, row: Any, sent: Submission) -> Outcome:
        if sent.permissions:  # A PUT replaces both lists.
            emptied: dict[str, list[str]] = {name: [] for name in PERMISSIONS}
            sent = replace(sent, permissions=emptied | sent.permissions)
        return self._update(row, self._as_sent(row), sent, partial=not sent.has_data)

    def _update(self, row: Any, before: Record, sent: Submission, *, partial: bool) -> Outcome:
        terms = Terms(self._forced_stamp(sent.last_modified, row.last_modified))
        sent = replace(sent, permissions=placement.unless_echoed(self.collection, sent, row))
        placement.check_additions(self.collection, sent.permissions, id_of(row), row)
        draft = validation.validate_change(self.collection, sent, row, before, partial=partial)
        must_write = fallback_values.release(row, draft.written) or terms.forced_stamp
        is_idle = partial and not must_write and not self._changes(row, draft, sent)
        # Without its hook it is a read, which only a caller who may read can have.
        if is_idle and self.collection.retrieved(id_of(row)):
            return Outcome(before, self.sharing.shown(row), before=before)
        if sent.permissions is not None or not draft.is_echo:
            self.sharing.assign(row, sent.permissions)
        self.hooks.perform_update(draft.serializer)
        return replace(self._finish("update", draft, terms), before=before)

    def _changes(self, row: Any, draft: validation.Draft, sent: Submission) -> bool:
        if self.sharing.changes(row, sent.permissions):
            return True
        return fields.changes_something(draft.serializer, row)

    def _forced_stamp(self, given: int | None, current: int | None) -> int | None:
        return forced_stamp(given, current) if self.hooks.option("allow_forced_stamps") else None

    # Stamp and present

    def _finish(self, action: str, draft: validation.Draft, terms: Terms) -> Outcome:
        """The record is read back: hooks, defaults and the database have all had their say."""
        row = draft.serializer.instance
        key = value_field(id_field(self.model)).to_python(id_of(row))
        draft.destination.confirm(row)
        self.sharing.save(row)
        announce(self.collection, action, [key])
        presenter = self.collection.presenter_through(draft.serializer)
        mark_read(row)
        batch = self.context.batch
        if batch and batch.stamps_later and terms == Terms() and presenter.is_plain:
            return Outcome(Unstamped(presenter, key), self.sharing.shown(row))

        self._stamp(key, terms)
        record = presenter.read_back([key]).get(key) or tombstone(key, 0)
        row.last_modified = record["last_modified"]
        if terms.read_only:
            shown = media.as_sent(record)
            fields.require_unchanged(draft.serializer, self.model, terms.read_only, shown)
        return Outcome(record, self.sharing.shown(row))

    def _stamp(self, key: Any, terms: Terms) -> None:
        stamp(self.collection, terms.head)
        if terms.forced_stamp:
            force_stamp(self.model, key, terms.forced_stamp, self.feed.using)

    def _as_sent(self, row: Any) -> Record:
        return dict(media.as_sent(self.collection.presenter(row).record(row)))
