"""The write path. A precondition, its write and its stamp are one transaction."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from django.db import IntegrityError, models, transaction
from django.http import Http404
from rest_framework import exceptions

from django_fieldspace.api import conflicts, media, submission
from django_fieldspace.api.catalog import is_internal
from django_fieldspace.api.errors import Refusal, invalid
from django_fieldspace.api.patches import parse_patch
from django_fieldspace.api.placement import Placement
from django_fieldspace.api.preconditions import ANY, Preconditions, collection_changed, record_changed
from django_fieldspace.api.records import Presenter, parse_id, tombstone
from django_fieldspace.api.sharing import Permissions, Sharing
from django_fieldspace.api.submission import Submission, forced_stamp
from django_fieldspace.api.views import STOCK_MODULES
from django_fieldspace.models.mixins import force_stamp
from django_fieldspace.query.parameters import shorten
from django_fieldspace.signals import records_committed
from django_fieldspace.tracking.layout import label_of, value_field
from django_fieldspace.tracking.transactions import tracker_for

if TYPE_CHECKING:
    from django_fieldspace.api.viewsets import ResourceViewSet


@dataclass(frozen=True)
class Outcome:
    record: dict[str, Any]
    permissions: Permissions | None = None
    created: bool = False
    #: In a batch, the record has only its id until it is stamped. This asks to be given the rest then.
    when_stamped: Callable[[Callable[[dict[str, Any]], None]], None] | None = None
    #: For a PATCH: the record before it, and the fields as the client gave them.
    before: dict[str, Any] | None = None
    sent: dict[str, Any] | None = None


class Writer:
    """One request's write. The viewset's ``perform_*`` hooks run inside its transaction."""

    def __init__(self, view: ResourceViewSet, *, can_wait: bool = True) -> None:
        batch = view.batch if view.batch and view.batch.is_direct else None
        #: The batch that stamps this write with its others, so that it holds the clock no longer than one write does.
        self._stamper = batch if can_wait else None
        self.view, self.feed, self.model = view, view.feed, view.model
        self.tracker = tracker_for(self.feed.using)
        self.preconditions = Preconditions.parse(view.request)
        self.placement, self.sharing = Placement(view), Sharing(view)
        self._savepoints = batch and batch.savepoints.get(self.feed.using)
        #: The locked ids that no row holds.
        self._free: set[Any] = set()

    def post(self, sent: Submission) -> Outcome:
        key = None if sent.id is None else self._key(sent.id)
        with self.transaction():
            head = self.check_collection()
            if key is not None and self._lock(key) and (row := self.feed.find(key)):
                if self.preconditions.none_match == ANY:
                    raise self._precondition_failed(row)
                if (record := self.view.readable(row)) is None:
                    raise self.placement.taken()
                return Outcome(record, self.sharing.shown(row))
            return self._create(sent, key, head)

    def put(self, record_id: str, sent: Submission) -> Outcome:
        key = self._key(record_id, sent.id)
        with self.transaction():
            row = self._current(key)
            self._check_record(row)
            if row is None:
                with self.view.acting_as("POST", "create"):
                    if "post" not in self.view.http_method_names:
                        raise Refusal(403, "Records cannot be created in this collection.")
                    self.view.check_permissions(self.view.request)
                    return self._create(sent, key)
            return self._update(row, self._as_sent(row), sent, replace=True)

    def patch(self, record_id: str, body: Any, media_type: str) -> Outcome:
        with self.transaction():
            row = self._existing(record_id)
            sent = parse_patch(body, media_type, before := self._as_sent(row), self.sharing.shown(row))
            if sent.fields is None and sent.permissions is None:
                raise invalid("data", f"This is required. {submission.SHAPE}")
            self._key(record_id, sent.id)
            return self._update(row, before, sent, replace=False)

    def delete(self, record_id: str, last_modified: int | None) -> Outcome:
        with self.transaction():
            row = self._existing(record_id)
            key, forced = row.pk, forced_stamp(last_modified, row.last_modified)
            self.view.perform_destroy(row)
            self.stamp()
            self.announce("delete", [key])
            if forced:
                force_stamp(self.model, key, forced, self.feed.using)
            return Outcome(tombstone(key, self.feed.last_stamps([key]).get(key) or row.last_modified))

    @contextmanager
    def transaction(self) -> Iterator[None]:
        try:
            with self._savepoints.step() if self._savepoints else self.tracker.writing():
                yield
        except (models.ProtectedError, models.RestrictedError):
            raise
        except IntegrityError as error:
            raise conflicts.explain(self.view, error) from error

    def check_collection(self) -> int | None:
        """Check the preconditions on the collection. Return the head if ``stamp()`` must confirm it."""
        match, none_match = self.preconditions.match, self.preconditions.none_match
        if match in (None, ANY) and none_match in (None, ANY):
            return None
        head = self.feed.head().position
        if self.preconditions.fails_match(head) or (none_match != ANY and self.preconditions.fails_none_match(head)):
            raise collection_changed()
        return head if match not in (None, ANY) else None

    def stamp(self, head: int | None = None) -> None:
        """Take the stamps. Only now is the clock held, so only now is it sure that ``head`` still stood."""
        self.tracker.stamp_now(check_keys=True)
        if head is not None and self.feed.changed_before_own_writes(head):
            raise collection_changed()

    def announce(self, action: str, keys: list[Any]) -> None:
        if keys and records_committed.has_listeners(self.model):
            send = functools.partial(
                records_committed.send_robust, self.model, action=action, ids=keys, request=self.view.request
            )
            transaction.on_commit(send, self.feed.using)

    def _key(self, record_id: Any, repeated: Any = None) -> Any:
        try:
            key = parse_id(self.model, record_id)
            if repeated is not None and parse_id(self.model, record_id := repeated) != key:
                raise invalid("id", "This differs from the id in the URL. A record's id cannot change.")
        except ValueError as error:
            raise invalid("id", f"{shorten(str(record_id))!r} is not {error}.") from error
        return key

    def _lock(self, key: Any) -> bool:
        """Keep other writers off this id until the commit. Return whether any row holds it."""
        batch, label = self.view.batch, label_of(self.model)
        if not (batch and (self.feed.using, label, key) in batch.locked):
            self.tracker.lock_records(label, [str(key)])
        if not (held := self.tracker.lock_row(self.model._meta.pk, key)):
            self._free.add(key)
        return held

    def _current(self, key: Any) -> Any:
        try:
            row = self.view.get_object() if self._lock(key) else None
        except (exceptions.NotFound, Http404):
            return None
        if row is not None:
            self.sharing.require_write(row)
        return row

    def _existing(self, record_id: str) -> Any:
        try:
            row = self._current(self._key(record_id))
        except exceptions.ValidationError:
            row = None
        # A client that holds a stamp learns more from "it is gone" than from "it has changed".
        if row is None and self.preconditions.match != ANY:
            raise self.view.not_found(record_id)
        self._check_record(row)
        return row

    def _check_record(self, row: Any) -> None:
        stamp = None if row is None else row.last_modified
        if self.preconditions.fails_match(stamp) or self.preconditions.fails_none_match(stamp):
            raise self._precondition_failed(row)

    def _precondition_failed(self, row: Any) -> Refusal:
        return record_changed(None if row is None else self.view.readable(row), exists=row is not None)

    def _create(self, sent: Submission, key: Any, head: int | None = None) -> Outcome:
        previous = None if key is None else self.placement.claim(key, is_held=key not in self._free)
        serializer = self._validated(None, sent, key=key, known=(), partial=False)
        read_only = submission.read_only_part(serializer, sent.fields or {})
        given = {name: value for name, value in read_only.items() if value is not None}
        if key is not None and previous is None and (given or sent.last_modified):
            previous = self.feed.last_stamps([key]).get(key)
        forced = forced_stamp(sent.last_modified, previous)
        if self._savepoints and _runs_own_code(self.view, serializer):
            self._savepoints.send()
        self.view.perform_create(serializer)
        self.placement.check_id(serializer.instance.pk)
        self.sharing.assign_to_new(serializer.instance, sent.permissions)
        if previous is not None:  # What is sent back over a tombstone has the deleted record's values.
            given = {}
        if given:  # They are compared with the stored record, so that is needed now.
            self._stamper = None
        outcome = self._finish("create", serializer, forced, head)
        if given:
            submission.check_unchanged(serializer, given, media.as_sent(outcome.record))
        return dataclasses.replace(outcome, created=True)

    def _update(self, row: Any, before: dict[str, Any], sent: Submission, *, replace: bool) -> Outcome:
        forced, partial = forced_stamp(sent.last_modified, row.last_modified), not replace or sent.fields is None
        serializer = self._validated(row, sent, key=row.pk, known=before, partial=partial)
        read_only = submission.read_only_part(serializer, dict.fromkeys(sent.removed) | (sent.fields or {}))
        submission.check_unchanged(serializer, read_only, before)
        omitted = sent.removed & set(serializer.fields) if partial else serializer.fields
        submission.fill_defaults(serializer, self.model, omitted)
        reshared = self.sharing.changes(row, sent.permissions, replace=replace)
        if partial and not (forced or reshared or submission.changes_something(serializer, row)):
            return Outcome(before, self.sharing.shown(row), before=before, sent=sent.fields)
        self.sharing.assign(row, sent.permissions, replace=replace)
        self.view.perform_update(serializer)
        self.placement.keep_owner(serializer.instance)
        return dataclasses.replace(self._finish("update", serializer, forced), before=before, sent=sent.fields)

    def _validated(self, row: Any, sent: Submission, *, key: Any, known: Collection[str], partial: bool) -> Any:
        self.sharing.require_shareable(sent.permissions)
        # The serializer keeps this dict, so what is put in it below is validated with the rest.
        fields = dict(sent.fields or {})
        serializer: Any = self.view.get_serializer(row, data=fields, partial=partial)
        for name in [name for name in serializer.fields if is_internal(self.model, name)]:
            del serializer.fields[name]
        submission.check_names(serializer, [*fields, *sent.removed], known)
        for name in sent.removed:
            if (field := serializer.fields.get(name)) is not None and (field.allow_null or field.required):
                fields[name] = None
        self.placement.prepare(serializer, fields, key, row)
        conflicts.drop_unique_validators(serializer, self.model)
        serializer.is_valid(raise_exception=True)
        self.placement.complete(serializer, key, row)
        return serializer

    def _finish(self, action: str, serializer: Any, forced: int | None, head: int | None = None) -> Outcome:
        """Stamp, then read the row back: hooks, defaults and the database have all had their say by now."""
        row, using, presenter = serializer.instance, self.feed.using, Presenter(self.view, serializer=serializer)
        key, plain = value_field(self.model._meta.pk).to_python(row.pk), presenter.blueprint and presenter.is_plain
        self.sharing.save(row)
        self.placement.check_scope(row)
        self.announce(action, [key])
        if self._stamper and plain and not (forced or head is not None):
            row.sync_position = max(row.sync_position, 0)  # Nothing reads its stamp, so the commit need not fetch it.
            wait = functools.partial(self._stamper.when_stamped, presenter, using, key)
            return Outcome({"id": str(key)}, self.sharing.shown(row), when_stamped=wait)
        if forced or head is not None or not plain:
            self.stamp(head)
        if forced:
            force_stamp(self.model, key, forced, using)
        if not (plain and (record := presenter.written([key], using).get(key))):
            serializer.instance = self.feed.find(key) or self.model._base_manager.using(using).get(pk=key)
            record = presenter.record(serializer.instance)
        row.last_modified, row.sync_position = record["last_modified"], max(row.sync_position, 0)
        return Outcome(record, self.sharing.shown(row))

    def _as_sent(self, row: Any) -> dict[str, Any]:
        return dict(media.as_sent(Presenter(self.view, row=row).record(row)))


def _runs_own_code(view: ResourceViewSet, serializer: Any) -> bool:
    """Whether any of the project's code runs between a create's validation and its INSERT."""
    hooks = (view.perform_create, serializer.save, serializer.create, view.model.save, view.model.save_base)
    stock = all(hook.__module__.startswith(STOCK_MODULES) for hook in hooks)
    return not stock or models.signals.pre_save.has_listeners(view.model)
