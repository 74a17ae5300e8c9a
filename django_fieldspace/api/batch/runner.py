"""Runs a batch's requests in one transaction for each database, and gathers their answers."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import dataclass
from typing import Any

from django.core.exceptions import SuspiciousOperation
from django.db import models, transaction
from django.http import HttpResponseBase
from django.urls import URLPattern
from rest_framework.request import Request
from rest_framework.response import Response

from django_fieldspace.api import callers
from django_fieldspace.api.batch import locking
from django_fieldspace.api.batch.locking import Transactions
from django_fieldspace.api.batch.requests import Step
from django_fieldspace.api.batch.uploads import envelope_with_files
from django_fieldspace.api.fastpath.batches import RunMemo
from django_fieldspace.api.http import errors
from django_fieldspace.api.http.errors import Refusal
from django_fieldspace.api.http.media import body_of, body_size
from django_fieldspace.api.http.messages import Record, feed_id, tombstone, validators
from django_fieldspace.api.idempotency import handling
from django_fieldspace.api.idempotency.receipts import ReceiptStore, Repeated, StoredResponse
from django_fieldspace.api.mixins import UnstampedResponse
from django_fieldspace.api.openapi.vocabulary import OWN_STAMPS
from django_fieldspace.api.options import ResourceOptions, declared_model
from django_fieldspace.api.subrequests import Address, Context, InBatch, StopAfter, SubRequest
from django_fieldspace.api.views import EnvelopeView
from django_fieldspace.api.viewsets import GenericResourceViewSet
from django_fieldspace.api.write import orphaned_files
from django_fieldspace.api.write.writer import Unstamped
from django_fieldspace.backends.base import Spans
from django_fieldspace.backends.deadlines import OutOfTime
from django_fieldspace.backends.transactions import tracker_for
from django_fieldspace.conf import get_settings
from django_fieldspace.declarations import concrete, label_of
from django_fieldspace.query.parameters import shorten

#: The batch's own response says these.
LEFT_OUT = ("Allow", "Vary", "Content-Type")


@dataclass(frozen=True)
class Answer:
    """What a batch's response says of one request."""

    status: int
    headers: dict[str, str]
    body: Any

    @classmethod
    def of(cls, response: HttpResponseBase) -> Answer:
        headers = {name: value for name, value in response.items() if name not in LEFT_OUT}
        return cls(response.status_code, headers, body_of(response))

    def with_record(self, record: Record) -> Answer:
        headers = self.headers | validators(record["last_modified"])
        return Answer(self.status, headers, {**self.body, "data": record})


class Answers:
    """Gathers responses in order. Those of unstamped writes wait to be stamped together.

    So a batch holds a model's clock no longer than one write does.
    """

    def __init__(self) -> None:
        self.settled: list[Answer] = []
        self._waiting: list[HttpResponseBase] = []
        self._size = 0

    def add(self, response: HttpResponseBase) -> None:
        """Add a response. Refuse the whole batch once its answers exceed ``MAX_PAGE_BYTES``."""
        limit = get_settings().MAX_PAGE_BYTES
        is_first = not self.settled and not self._waiting
        self._waiting.append(response)
        self._size += body_size(body_of(response), limit)
        if isinstance(response, UnstampedResponse):
            self._size += response.unstamped.size
        if self._size > limit and not is_first:
            problem = f"The responses would be more than {limit} bytes (MAX_PAGE_BYTES)."
            raise Refusal(413, f"Nothing was written. {problem} Send fewer requests.", limit=limit)

    def is_unstamped(self, model: type[models.Model], key: Any) -> bool:
        return any(
            item.key == key and concrete(item.presenter.model) is concrete(model)
            for item in self._unstamped()
        )

    def settle(self) -> None:
        """Stamp the writes so far, and read their records."""
        unstamped = self._unstamped()
        for using in sorted({item.presenter.feed.using for item in unstamped}):
            tracker_for(using).stamp_now(check_keys=True)
        records = _read_back(unstamped)
        for response in self._waiting:
            answer = Answer.of(response)
            if isinstance(response, UnstampedResponse):
                answer = answer.with_record(records[response.unstamped])
            self.settled.append(answer)
        self._waiting = []

    def _unstamped(self) -> list[Unstamped]:
        return [item.unstamped for item in self._waiting if isinstance(item, UnstampedResponse)]


def _read_back(unstamped: list[Unstamped]) -> dict[Unstamped, Record]:
    by_kind: defaultdict[Hashable, list[Unstamped]] = defaultdict(list)
    for item in unstamped:
        by_kind[item.presenter.kind].append(item)
    records: dict[Unstamped, Record] = {}
    for alike in by_kind.values():
        found = alike[0].presenter.read_back([item.key for item in alike])
        # A later request's hook may have removed the row.
        records |= {item: found.get(item.key) or tombstone(item.key, 0) for item in alike}
    return records


# Running the requests


class BatchAborted(Exception):
    """A request's failure ends the batch: a 5xx, or any refusal in an atomic one."""

    def __init__(self, index: int, response: HttpResponseBase, was_applied: bool = False) -> None:
        self.index = index
        self.response = response
        #: Whether this is a repeat of a batch that was committed.
        self.was_applied = was_applied


class LockedRowRefused(Exception):
    """A hook refused a write whose row was locked in advance. Only a rollback frees the row."""


class KeyRefused(BaseException):
    """Carries a refusal of the batch's key out of the request that met it."""

    def __init__(self, refusal: errors.Refusal) -> None:
        self.refusal = refusal


class Runner:
    """One attempt at a batch."""

    def __init__(
        self,
        steps: list[Step],
        outer: Request,
        error_body: Callable[[errors.Problem], dict[str, Any]],
        *,
        is_atomic: bool = False,
        receipts: ReceiptStore | None = None,
        reported: Sequence[str] = (),
        after_deadlock: bool = False,
    ) -> None:
        """``reported`` has the labels of the models whose stamps a keyed batch tells of."""
        self.steps = steps
        self.outer = outer
        self.error_body = error_body
        self.transactions = Transactions({step.using for step in steps if step.using})
        self.answers = Answers()
        self.is_atomic = is_atomic
        self.receipts = receipts
        self._own_stamps = OwnStamps(reported)
        self._after_deadlock = after_deadlock
        self._has_claimed = False
        self._has_savepoints = True
        self._locked_ids: list[Step] = []
        self._memo = RunMemo()
        self._views: dict[Step, object] = {}

    def run(self, *, in_lock_order: bool, has_savepoints: bool) -> list[Answer]:
        """Run every request. ``in_lock_order`` first locks the rows of the authorised writes."""
        self._has_savepoints = has_savepoints
        locked: list[Step] = []
        preconditions = self._preconditions()
        first_to_lock = next(
            (step for step in self.steps if step.using or step in preconditions), None
        )
        with orphaned_files.removed_on_failure(), self._memo.watching(), self.transactions:
            for index, step in enumerate(self.steps):
                if self._after_deadlock and step is first_to_lock:
                    self.transactions.wait_for_other_retries()
                if in_lock_order and step is first_to_lock:
                    locked = self._lock_authorised()
                if step in preconditions:
                    self._hold_still(step, preconditions[step])
                response = self._answer(step)
                if response.status_code >= (400 if self.is_atomic else 500):
                    raise BatchAborted(index, response)
                if response.status_code == 403 and step in locked:
                    raise LockedRowRefused
                self.answers.add(response)
            self.answers.settle()
            if self._may_be_unsound():
                self.transactions.require_sound()
            if self.receipts:
                self._leave_receipt(self.receipts)
        return self.answers.settled

    def _preconditions(self) -> dict[Step, Step]:
        """Return each read that is a precondition in an atomic batch, with its extra action."""
        pairs = itertools.pairwise(self.steps if self.is_atomic else ())
        return {read: write for read, write in pairs if read.is_precondition_of(write)}

    def _hold_still(self, read: Step, write: Step) -> None:
        """Lock a record before its stamp is checked, so that nothing comes before the action."""
        for step, point in ((write, StopAfter.PERMISSIONS), (read, StopAfter.GUARDS)):
            response = self.probe(step, point)
            if response is not None and response.status_code >= 300:
                return
        self._open(write.using)
        locking.lock_row(write)
        self.transactions.hold_locks = True

    def _may_be_unsound(self) -> bool:
        if self.is_atomic:  # The project's own handler may have swallowed an error.
            return any(step.using and not step.is_direct for step in self.steps)
        return any(answer.status >= 400 for answer in self.answers.settled)

    def _leave_receipt(self, receipts: ReceiptStore) -> None:
        self.answers.settled[-1].headers.update(self._own_stamps.headers())
        responses: list[handling.ViewResponse] = []
        has_written = False
        for step, answer in zip(self.steps, self.answers.settled, strict=True):
            view = None
            if step.call.writes and answer.status < 400:
                has_written = True
                view = self._views.get(step)
            responses.append((StoredResponse(answer.status, answer.headers, answer.body), view))
        if not has_written:  # A concurrent retry that has committed may be why.
            receipts.stop_if_repeated()
            return
        self._open(receipts.using)
        receipts.store(handling.note_records(responses))

    def _open(self, using: str) -> None:
        """Open the transaction for an authorised write, and lock the key before any row."""
        self._require_foreseen(using)
        self.transactions.open(using)
        if self.receipts and not self._has_claimed:
            try:
                self.receipts.claim()
            except errors.Refusal as refusal:
                raise KeyRefused(refusal) from None
            self._has_claimed = True
            self._own_stamps.begin(using)

    def _require_foreseen(self, using: str) -> None:
        is_one_transaction = self.is_atomic or self.receipts
        if is_one_transaction and not any(step.using == using for step in self.steps):
            raise several_databases()

    def _lock_authorised(self) -> list[Step]:
        locked = locking.lock_authorised(self.steps, self._is_authorised)
        self.transactions.hold_locks |= bool(locked.rows or locked.ids)
        self._locked_ids = locked.ids
        return locked.rows

    def _is_authorised(self, step: Step) -> bool:
        if self.probe(step, StopAfter.GUARDS) is not None:
            return False
        self._open(step.using)
        return True

    def _answer(self, step: Step) -> HttpResponseBase:
        if self._needs_earlier_stamps(step):
            self.answers.settle()
        if not step.call.writes or step.match is None:
            return self._read(step)
        response = self._write(step)
        if response.status_code < 400:
            self.transactions.hold_locks |= step.using in self.transactions.databases
        elif not self.is_atomic:  # There nothing has undone the write yet, and letting go commits.
            self.transactions.release_unused()
            self._has_claimed &= bool(self.transactions.databases)
        return response

    def _needs_earlier_stamps(self, step: Step) -> bool:
        """Whether the step could see or change an unstamped row, as all but direct writes can."""
        if not step.stamps_later or step.model is None:
            return True
        return step.key is not None and self.answers.is_unstamped(step.model, step.key)

    def _read(self, step: Step) -> HttpResponseBase:
        try:
            return self._undoing_refusal(step, self.transactions.reading())
        except OutOfTime as error:
            return self._refuse(error)

    def _write(self, step: Step) -> HttpResponseBase:
        if step.is_direct:  # It opens the transaction once it is authorised, and undoes itself.
            return self.dispatch(step)
        must_claim = self.receipts and not self._has_claimed
        if must_claim or step.using not in self.transactions.databases:
            # An ordinary DRF view would ignore stop_after, and so would write here and now.
            refusal = (
                self.probe(step, StopAfter.PERMISSIONS) if step.goes_to(EnvelopeView) else None
            )
            if refusal is not None:
                return refusal
            self._open(step.using)
        if step.deletes_many:
            return self._read(step)  # Its filters are the client's.
        if self.is_atomic:
            return self.dispatch(step)
        return self._undoing_refusal(step, nullcontext())

    def _undoing_refusal(self, step: Step, limit: AbstractContextManager[None]) -> HttpResponseBase:
        """Run a request in savepoints, and roll them back if it is refused.

        The project's own code could leave half of its work, or a failed transaction.
        """
        databases = self.transactions.databases
        with ExitStack() as savepoints:
            for using in databases:
                savepoints.enter_context(transaction.atomic(using))
            with limit:
                response = self.dispatch(step)
            if response.status_code >= 400:
                for using in databases:
                    transaction.set_rollback(True, using)
        return response

    def dispatch(
        self, step: Step, first_response: StoredResponse | None = None
    ) -> HttpResponseBase:
        response = self.probe(step, None, first_response)
        assert response is not None
        return response

    def probe(
        self, step: Step, stop_after: StopAfter | None, first_response: StoredResponse | None = None
    ) -> HttpResponseBase | None:
        """Run a request up to ``stop_after``. Return its response, or None if it got there."""
        call = step.call
        if step.match is None:
            return self._refuse(Refusal(404, f"A batch cannot reach {shorten(call.path)!r}."))
        self._memo.begin_request((step.match.func, call.method, call.query, call.headers))
        batch = InBatch(
            # Inside the project's own code, no transaction can be opened that is to outlive it.
            before_writing=self._open if step.is_direct else self._require_foreseen,
            stamps_later=step.stamps_later,
            has_savepoint=self._has_savepoints or not step.is_direct,
            first_response=first_response,
            locked_id=step.key if step in self._locked_ids else None,
            memo=self._memo if step.is_direct and get_settings().FAST_PATHS else None,
        )
        context = Context(self.outer, stop_after, is_throttled=stop_after is None, batch=batch)
        body = envelope_with_files(call, self.outer) if call.files else call.body
        query = step.query_for(self.outer)
        address = Address(call.method, step.path, query, call.headers, body, bool(call.files))
        try:
            subrequest = SubRequest.to_route(step.match, context, address)
        except SuspiciousOperation as error:
            return self._refuse(error)
        response = subrequest.run()
        self._views[step] = subrequest.view
        return response

    def _refuse(self, error: Exception) -> Response:
        problem = errors.describe(error)
        return Response(self.error_body(problem), problem.status)


def several_databases() -> errors.Refusal:
    problem = "A batch that is atomic, or has an Idempotency-Key, can write to only one database."
    advice = "Send a batch for each."
    return errors.Refusal(400, f"{problem} {advice}", reason="several_databases")


# Repeating a batch that has a receipt


def repeat_batch(runner: Runner, first: list[StoredResponse]) -> list[Answer]:
    """Answer a batch from its receipt, without running any write's handler.

    If a write that was applied would be refused now, so is the batch.
    """
    answers = []
    for index, (step, stored) in enumerate(zip(runner.steps, first, strict=True)):
        again = _again(runner, step, stored)
        if isinstance(again, StoredResponse):
            answers.append(Answer(again.status, again.headers, again.body))
        elif again.status_code >= 500 or (step.call.writes and stored.status < 400):
            raise BatchAborted(index, again, was_applied=True)
        else:
            answers.append(Answer.of(again))
    return answers


def _again(runner: Runner, step: Step, stored: StoredResponse) -> StoredResponse | HttpResponseBase:
    if stored.status >= 400 and handling.existing_in(stored.body) is None:
        return stored
    if not step.call.writes:
        return _read_again(runner, step, stored)
    if not step.goes_to(GenericResourceViewSet):
        return runner.probe(step, StopAfter.PERMISSIONS) or stored
    try:
        return runner.dispatch(step, stored)
    except Repeated as repeated:
        return repeated.answers[0]


def _read_again(
    runner: Runner, step: Step, stored: StoredResponse
) -> StoredResponse | HttpResponseBase:
    """Repeat a read, and return its first answer if the caller still sees all of its records."""
    response = runner.dispatch(step)
    if response.status_code != stored.status or stored.status >= 400:
        return response
    is_still_shown = handling.ids_in(stored.body) <= handling.ids_in(Answer.of(response).body)
    return stored if is_still_shown else response


# Reporting the batch's own stamps


def labels_to_report(request: Request, patterns: Sequence[URLPattern]) -> list[str]:
    """List the router's models, if the request names its caller as a syncing client does."""
    if callers.IN_META not in request.META:
        return []
    views = {getattr(pattern.callback, "cls", object) for pattern in patterns}
    models = [declared_model(view) for view in views if issubclass(view, ResourceOptions)]
    return sorted({label_of(model) for model in models if model})


class OwnStamps:
    """Tells a syncing client which stamps its batch gave, through hooks and dependencies too.

    The client can then tell a change that its own edit caused from someone else's.
    """

    def __init__(self, labels: Sequence[str]) -> None:
        self._labels = labels
        self._read: Callable[[], Spans] = dict

    def begin(self, using: str) -> None:
        """Call this in the batch's transaction, before its first write."""
        if self._labels:
            self._read = tracker_for(using).watch_stamps(self._labels)

    def headers(self) -> dict[str, str]:
        """Give each feed's first and last stamp, as ``feed=first-last``, with commas between."""
        spans = [
            f"{feed_id(label)}={before + 1}-{last}"
            for label, (before, last) in sorted(self._read().items())
            if last > before
        ]
        return {OWN_STAMPS: ",".join(spans)} if spans else {}
