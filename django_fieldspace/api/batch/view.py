"""The ``batch`` endpoint, which can also cancel an ``Idempotency-Key``."""

from __future__ import annotations

import functools
import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from django.db import IntegrityError, OperationalError, router
from django.urls import URLPattern
from rest_framework.request import Request
from rest_framework.response import Response

from django_fieldspace.api import callers
from django_fieldspace.api.batch.requests import METHODS, Step, parse_batch, route
from django_fieldspace.api.batch.runner import (
    Answer,
    BatchAborted,
    KeyRefused,
    LockedRowRefused,
    Runner,
    labels_to_report,
    repeat_batch,
    several_databases,
)
from django_fieldspace.api.batch.uploads import (
    BATCH,
    BatchUploadParser,
    accept_form_read_earlier,
    contents_of,
)
from django_fieldspace.api.http import errors, media
from django_fieldspace.api.http.errors import Refusal
from django_fieldspace.api.idempotency.receipts import (
    IdempotencyKey,
    ReceiptStore,
    Repeated,
    parse_key,
    refuse_key,
)
from django_fieldspace.api.media_types import MULTIPART
from django_fieldspace.api.openapi.records import FILE
from django_fieldspace.api.openapi.vocabulary import (
    BOOLEAN,
    INTEGER,
    OBJECT,
    OWN_STAMPS,
    REPLAYED,
    STRING,
    Operation,
    array,
    record,
)
from django_fieldspace.api.views import EnvelopeView, RouterWideView, without_atomic_requests
from django_fieldspace.api.viewsets import database_for
from django_fieldspace.api.write.uploads import is_multipart, refuse_foreign_form
from django_fieldspace.api.write.writer import NeedsSavepoint, refused_at_commit
from django_fieldspace.backends.sql import DEADLOCK, sqlstate
from django_fieldspace.backends.transactions import is_supported
from django_fieldspace.models.tables import Receipt
from django_fieldspace.query.parameters import shorten


def cancel(request: Request, patterns: Sequence[URLPattern]) -> dict[str, Any]:
    """Cancel the request's key, and say whether its write was applied. If not, it never will be.

    This is for a client that cannot send the key's request again. No viewset's guards are asked, so
    it shows no record: only the ids that the caller wrote.
    """
    key = parse_key(request)
    if key is None:
        raise refuse_key(400, "send the key that is to be cancelled.")
    is_known = callers.is_known(request.user)
    if not is_known and not callers.is_same(request, request.user):
        raise Refusal(401, "Log in to cancel one of your keys.")
    for using in _databases(patterns):
        receipts = ReceiptStore(key, using)
        # Anonymous callers share one allowance of keys, which a stranger must not use up.
        answers = receipts.cancel() if is_known else receipts.find()
        if answers:
            ids = [answer.record_id for answer in answers]
            return {"applied": True, "ids": ids, "stamps": answers[-1].headers.get(OWN_STAMPS)}
    return {"applied": False}


def _databases(patterns: Sequence[URLPattern]) -> list[str]:
    """List the databases in which the router's writes keep their receipts."""
    aliases = {database_for(getattr(pattern.callback, "cls", None)) for pattern in patterns}
    return [
        using
        for using in sorted(aliases)
        if is_supported(using) and router.allow_migrate_model(using, Receipt)
    ]


logger = logging.getLogger("django_fieldspace")

RETRIES = 3
#: The headers of the request that ends a batch which the batch sends as its own.
PASSED_ON = ("Retry-After", "WWW-Authenticate")
CALL = record(
    method={**STRING, "enum": list(METHODS)},
    path={**STRING, "pattern": "^/"},
    headers=OBJECT,
    body={},
    files={**OBJECT, "additionalProperties": STRING},
)
BODY = record({"requests": array(CALL)}, defaults=CALL, atomic=BOOLEAN, cancel=BOOLEAN)
ANSWER = record({"status": INTEGER, "path": STRING, "headers": OBJECT, "body": {}})


class BatchView(RouterWideView):
    """Runs several requests in one transaction.

    A refusal leaves the other requests standing, unless it is atomic. A 5xx undoes them all.
    """

    permission_classes = throttle_classes = ()  # Each request has its own.
    parser_classes: Any = (*RouterWideView.parser_classes, BatchUploadParser)
    operations = {
        "post": Operation(
            "Make several requests in one transaction",
            {200: record({"responses": array(ANSWER)}, applied=BOOLEAN, ids=array({}), stamps={})},
            BODY,
            {MULTIPART: {**record({BATCH: BODY}), "additionalProperties": FILE}},
        ).with_key()
    }

    @classmethod
    def as_view(cls, **initkwargs: Any) -> Any:
        return without_atomic_requests(super().as_view(**initkwargs))

    def initial(self, request: Request, *args: Any, **kwargs: Any) -> None:
        accept_form_read_earlier(request)
        super().initial(request, *args, **kwargs)

    def post(self, request: Request, *args: Any, **kwargs: Any) -> Response:
        if is_multipart(request):  # Its requests can have any method, and any authenticator.
            refuse_foreign_form(request, "A multipart batch from another origin")
        batch = parse_batch(*contents_of(request))
        if batch.cancels:
            return Response({"responses": [], **cancel(request, self.patterns)})
        steps = [route(call, self.patterns, request.path) for call in batch.calls]
        receipts = _receipt_store_for(steps, parse_key(request), batch.is_atomic)
        arguments = (steps, request, self.error_body)
        labels = labels_to_report(request, self.patterns) if batch.is_atomic else []
        runner = functools.partial(
            Runner, *arguments, is_atomic=batch.is_atomic, receipts=receipts, reported=labels
        )
        headers = {}
        try:
            try:
                answers = _run_once(runner, receipts)
            except Repeated as repeated:
                answers = repeat_batch(runner(), repeated.answers)
                headers[REPLAYED] = "true"
        except BatchAborted as failure:
            return self._aborted(failure)
        return Response({"responses": list(map(self._describe, steps, answers))}, headers=headers)

    def get_response_path(self, step: Step) -> str:
        return step.call.target

    def _describe(self, step: Step, answer: Answer) -> dict[str, Any]:
        has_body = answer.body is not None and step.call.method != "HEAD"
        return {
            "status": answer.status,
            "path": self.get_response_path(step),
            "headers": answer.headers,
            "body": answer.body if has_body else {},
        }

    def _aborted(self, failure: BatchAborted) -> Response:
        """Respond for an aborted batch. A refusal in our error format keeps its body."""
        status = failure.response.status_code
        message = f"Nothing was written: request {failure.index} failed."
        if failure.was_applied:
            message = f"This batch was applied before, but request {failure.index} now fails."
        body = self.error_body(errors.Problem(status, message))
        details: dict[str, Any] = {"index": failure.index}
        if status < 500:
            own = media.as_sent(Answer.of(failure.response).body)
            if _is_like(own, body):
                body = own
            else:
                details["body"] = own
        if failure.was_applied:
            details["applied"] = True
        _add_details(body, details)
        passed_on = [name for name in PASSED_ON if name in failure.response]
        return Response(body, status, headers={name: failure.response[name] for name in passed_on})


def _receipt_store_for(
    steps: list[Step], key: IdempotencyKey | None, is_atomic: bool
) -> ReceiptStore | None:
    """Return the store for the batch's receipt, or None if it has no key or writes nothing."""
    writes = [step for step in steps if step.using]
    databases = {step.using for step in writes}
    if len(databases) > 1 and (is_atomic or key):
        raise several_databases()
    if key is None or not writes:
        return None
    for step in writes:
        if not step.goes_to(EnvelopeView):
            view = f"{shorten(step.call.path)!r} is an ordinary view"
            raise refuse_key(400, f"{view}, whose guards cannot be asked about a repeat.")
    return ReceiptStore(key, databases.pop())


def _run_once(runner: Callable[[], Runner], receipts: ReceiptStore | None) -> list[Answer]:
    """Run the batch, or raise ``Repeated`` if its key has a receipt.

    On a 4xx, look for a receipt again: a concurrent retry may have committed.
    """
    if receipts:
        receipts.begin()
    try:
        return _run_past_deadlocks(runner)
    except KeyRefused as refused:
        raise refused.refusal from None
    except BatchAborted as failure:
        if receipts and failure.response.status_code < 500:
            receipts.stop_if_repeated()
        raise
    except IntegrityError as error:
        if receipts:
            receipts.stop_if_repeated()
        raise refused_at_commit() from error


def _run_past_deadlocks(runner: Callable[..., Runner]) -> list[Answer]:
    for attempt in range(1, RETRIES + 1):
        try:
            return _run(runner)
        except OperationalError as error:
            if sqlstate(error) != DEADLOCK:
                raise
            logger.warning("A batch is run again, as try %d lost a deadlock: %s", attempt, error)
        runner = functools.partial(runner, after_deadlock=True)
    return _run(runner)


def _run(runner: Callable[[], Runner]) -> list[Answer]:
    """Run the batch, and run it again more cautiously if it meets a case that needs that.

    An atomic batch needs savepoints only to explain a write that the database refuses.
    """
    first = runner()
    with suppress(LockedRowRefused, NeedsSavepoint):
        return first.run(in_lock_order=True, has_savepoints=not first.is_atomic)
    return runner().run(in_lock_order=first.is_atomic, has_savepoints=True)


def _is_like(body: object, error: dict[str, Any]) -> bool:
    """Whether a body has the keys and types of one of our errors."""
    if not isinstance(body, dict):
        return False
    names = [name for name in error if name != "details"]
    return all(isinstance(body.get(name), type(error[name])) for name in names)


def _add_details(body: dict[str, Any], more: dict[str, Any]) -> None:
    """Add to an error's details. Kinto's are at the top, and those of its 400 are a list."""
    error = body["error"] if isinstance(body["error"], dict) else body
    details = error.get("details", {})
    if not isinstance(details, dict):
        details = {"errors": details}
    error["details"] = details | more
