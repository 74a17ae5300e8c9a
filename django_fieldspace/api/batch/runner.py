"""Runs a batch's requests in one transaction for each database."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from typing import Any

from django.core.exceptions import SuspiciousOperation
from django.db import transaction
from django.http import HttpResponseBase
from rest_framework.request import Request
from rest_framework.response import Response

from django_fieldspace import compat
from django_fieldspace.api.batch import ordering
from django_fieldspace.api.batch.answers import Answer, Answers
from django_fieldspace.api.batch.holding import Transactions
from django_fieldspace.api.batch.own_stamps import OwnStamps
from django_fieldspace.api.batch.steps import Step
from django_fieldspace.api.batch.together import Creates
from django_fieldspace.api.http import errors, inner
from django_fieldspace.api.http.derived import SubRequest
from django_fieldspace.api.http.inner import Goal
from django_fieldspace.api.http.views import EnvelopeView
from django_fieldspace.api.receipts import showing
from django_fieldspace.api.receipts.handling import NOTE_VIEW
from django_fieldspace.api.receipts.ledger import Kept, Ledger
from django_fieldspace.api.responses import UnstampedResponse
from django_fieldspace.api.write import strays
from django_fieldspace.api.write.transactions import NO_SAVEPOINT
from django_fieldspace.deadlines import OutOfTime
from django_fieldspace.query.parameters import shorten


class Abandoned(Exception):
    """A request's failure ends the batch: a 5xx, or any refusal in an atomic one."""

    def __init__(self, index: int, response: HttpResponseBase, was_applied: bool = False) -> None:
        self.index = index
        self.response = response
        #: Whether this is a repeat of a batch that was committed.
        self.was_applied = was_applied


class WronglyLocked(Exception):
    """A hook has forbidden a write whose row was locked beforehand. Only a rollback frees it."""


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
        url_kwargs: Mapping[str, Any],
        error_body: Callable[[errors.Problem], dict[str, Any]],
        *,
        is_atomic: bool = False,
        ledger: Ledger | None = None,
        reported: Sequence[str] = (),
        after_deadlock: bool = False,
    ) -> None:
        """``reported`` has the labels of the models whose stamps a keyed batch tells of."""
        self.steps = steps
        self.outer = outer
        self.url_kwargs = url_kwargs
        self.error_body = error_body
        self.transactions = Transactions({step.using for step in steps if step.using})
        self.answers = Answers()
        self.is_atomic = is_atomic
        self.ledger = ledger
        self._own_stamps = OwnStamps(reported)
        self._after_deadlock = after_deadlock
        self._has_claimed = False
        self._has_savepoints = True
        self._views: dict[Step, object] = {}
        self._creates = Creates(self._admit)
        #: The responses of requests that were made together with an earlier one.
        self._made: dict[Step, UnstampedResponse] = {}

    def run(self, *, in_lock_order: bool, has_savepoints: bool) -> list[Answer]:
        """``in_lock_order`` first locks the rows of the writes that are authorised."""
        self._has_savepoints = has_savepoints
        locked: list[Step] = []
        first_write = next((step for step in self.steps if step.using), None)
        with strays.removed_on_failure(), self.transactions:
            for index, step in enumerate(self.steps):
                if self._after_deadlock and step is first_write:
                    self.transactions.wait_for_other_retries()
                if in_lock_order and step is first_write:
                    locked = self._lock_authorised()
                response = self._answer_in_turn(index)
                if response.status_code >= (400 if self.is_atomic else 500):
                    raise Abandoned(index, response)
                if response.status_code == 403 and step in locked:
                    raise WronglyLocked
                self.answers.add(response)
            self.answers.settle()
            if self._may_be_unsound():
                self.transactions.require_sound()
            if self.ledger:
                self._leave_receipt(self.ledger)
        return self.answers.settled

    def _may_be_unsound(self) -> bool:
        if self.is_atomic:  # The project's own handler may have swallowed an error.
            return any(step.using and not step.is_direct for step in self.steps)
        return any(answer.status >= 400 for answer in self.answers.settled)

    def _leave_receipt(self, ledger: Ledger) -> None:
        self.answers.settled[-1].headers.update(self._own_stamps.headers())
        made: list[showing.Made] = []
        has_written = False
        for step, answer in zip(self.steps, self.answers.settled, strict=True):
            view = None
            if step.call.writes and answer.status < 400:
                has_written = True
                view = self._views.get(step)
            made.append((Kept(answer.status, answer.headers, answer.body), view))
        if not has_written:  # The refusals may be the work of a twin.
            ledger.stop_if_repeated()
            return
        self._open(ledger.using)
        ledger.store(showing.note_records(made))

    def _open(self, using: str) -> None:
        """For a write that is authorised. The key is locked before any row is."""
        self._require_foreseen(using)
        self.transactions.open(using)
        if self.ledger and not self._has_claimed:
            try:
                self.ledger.claim()
            except errors.Refusal as refusal:
                raise KeyRefused(refusal) from None
            self._has_claimed = True
            self._own_stamps.begin(using)

    def _require_foreseen(self, using: str) -> None:
        is_one_transaction = self.is_atomic or self.ledger
        if is_one_transaction and not any(step.using == using for step in self.steps):
            raise several_databases()

    def _lock_authorised(self) -> list[Step]:
        locked = ordering.lock_authorised(self.steps, self._is_authorised)
        self.transactions.hold_locks |= bool(locked.rows or locked.ids)
        return locked.rows

    def _is_authorised(self, step: Step) -> bool:
        if self.probe(step, Goal.AUTHORISATION) is not None:
            return False
        self._open(step.using)
        return True

    def _admit(self, step: Step) -> Request | None:
        """The request as it stands after authentication and permissions, unless they refuse it."""
        try:
            self.dispatch(step, Goal.ADMISSION)
        except inner.Allowed as allowed:
            return allowed.request
        return None

    def _answer_in_turn(self, index: int) -> HttpResponseBase:
        step = self.steps[index]
        if step in self._made:
            self._views[step] = self._made[step].view
            return self._made.pop(step)
        response = self._answer(step)
        self._made = self._creates.follow(response, self.steps[index:])
        return response

    def _answer(self, step: Step) -> HttpResponseBase:
        if self._needs_earlier_stamps(step):
            self.answers.settle()
        if not step.call.writes or step.match is None:
            return self._read(step)
        response = self._write(step)
        if response.status_code < 400:
            self.transactions.hold_locks |= step.using in self.transactions.databases
        elif not self.is_atomic:  # There nothing has undone the write yet, and letting go commits.
            self.transactions.let_go()
            self._has_claimed &= bool(self.transactions.databases)
        return response

    def _needs_earlier_stamps(self, step: Step) -> bool:
        """Anything but a direct write to another record could see or change what is unstamped."""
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
            marks = None if self._has_savepoints else {NO_SAVEPOINT: True}
            return self.dispatch(step, Goal.ANSWER, marks)
        must_claim = self.ledger and not self._has_claimed
        if must_claim or step.using not in self.transactions.databases:
            # An ordinary DRF view would not stop at the goal, and so would write here and now.
            refusal = self.probe(step, Goal.ADMISSION) if step.goes_to(EnvelopeView) else None
            if refusal is not None:
                return refusal
            self._open(step.using)
        if step.deletes_many:
            return self._read(step)  # Its filters are the client's.
        if self.is_atomic:
            return self.dispatch(step, Goal.ANSWER)
        return self._undoing_refusal(step, nullcontext())

    def _undoing_refusal(self, step: Step, limit: AbstractContextManager[None]) -> HttpResponseBase:
        """The project's own code could leave half of its work, or a failed transaction."""
        databases = self.transactions.databases
        with ExitStack() as savepoints:
            for using in databases:
                savepoints.enter_context(transaction.atomic(using))
            with limit:
                response = self.dispatch(step, Goal.ANSWER)
            if response.status_code >= 400:
                for using in databases:
                    transaction.set_rollback(True, using)
        return response

    def probe(self, step: Step, goal: Goal) -> HttpResponseBase | None:
        """Run a request only so far. Return its response, if it ends before that."""
        try:
            return self.dispatch(step, goal)
        except inner.Allowed:
            return None

    def dispatch(
        self, step: Step, goal: Goal, marks: Mapping[str, object] | None = None
    ) -> HttpResponseBase:
        """``marks`` become attributes of the request."""
        call = step.call
        if step.match is None:
            return self._refuse(
                errors.Refusal(404, f"A batch cannot reach {shorten(call.path)!r}.")
            )
        outer = compat.django_request(self.outer)
        try:
            request = SubRequest(outer, call.method, step.path, call.query, call.headers, call.body)
        except SuspiciousOperation as error:
            return self._refuse(error)
        request.resolver_match = step.match
        vars(request).update(marks or {})
        if self.ledger:
            setattr(request, NOTE_VIEW, functools.partial(self._views.__setitem__, step))
        # Inside the project's own code, no transaction can be opened that is to outlive it.
        before_writing = self._open if step.is_direct else self._require_foreseen
        batched = inner.Batched(self.outer, goal, step.stamps_later, before_writing)
        setattr(request, inner.BATCHED, batched)
        kwargs = {**self.url_kwargs, **step.match.kwargs}
        response: HttpResponseBase = step.match.func(request, *step.match.args, **kwargs)
        return response

    def _refuse(self, error: Exception) -> Response:
        problem = errors.describe(error)
        return Response(self.error_body(problem), problem.status)


def several_databases() -> errors.Refusal:
    problem = "A batch that is atomic, or has an Idempotency-Key, can write to only one database."
    advice = "Send a batch for each."
    return errors.Refusal(400, f"{problem} {advice}", reason="several_databases")
