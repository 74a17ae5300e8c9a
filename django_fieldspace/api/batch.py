"""Several requests to one router, in one transaction."""

from __future__ import annotations

import json
from collections import defaultdict
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import Any

from django.core.exceptions import SuspiciousOperation
from django.db import DEFAULT_DB_ALIAS, IntegrityError, OperationalError, connections, models, transaction
from django.http import HttpResponseBase
from django.urls import ResolverMatch
from rest_framework.request import Request
from rest_framework.response import Response

from django_fieldspace.api import errors
from django_fieldspace.api.batch_context import BatchContext
from django_fieldspace.api.openapi import INTEGER, OBJECT, STRING, Operation, array, record
from django_fieldspace.api.records import parse_id
from django_fieldspace.api.subrequests import METHODS, Call, SubRequest, parse_batch
from django_fieldspace.api.views import RouterWideView, overrides, without_atomic_requests
from django_fieldspace.api.viewsets import OWN_ACTIONS
from django_fieldspace.models import relations
from django_fieldspace.models.managers import database_of
from django_fieldspace.query.parameters import shorten
from django_fieldspace.tracking.layout import label_of
from django_fieldspace.tracking.prepared import sqlstate
from django_fieldspace.tracking.savepoints import joined_savepoints
from django_fieldspace.tracking.transactions import is_supported, tracker_for, writing

ATTEMPTS = 4
DEADLOCK = "40P01"
CALL = record(method={**STRING, "enum": list(METHODS)}, path={**STRING, "pattern": "^/"}, headers=OBJECT, body={})
ANSWER = record({"status": INTEGER, "path": STRING, "headers": OBJECT, "body": {}})


@dataclass(frozen=True)
class Step:
    call: Call
    path: str
    match: ResolverMatch | None
    #: What a write goes to, as far as the URL and the body show.
    model: type[models.Model] | None = None
    using: str = ""
    key: Any = None

    @property
    def is_direct(self) -> bool:
        """Whether it is a standard write, with none of the project's code around its handler."""
        view: Any = self.match and self.match.func
        action = getattr(view, "actions", {}).get(self.call.method.lower())
        standard = self.call.writes and action in OWN_ACTIONS
        return standard and not overrides(view.cls, action, "as_view", "dispatch", "finalize_response")


class Abandoned(Exception):
    def __init__(self, index: int, response: Any) -> None:
        self.index, self.response = index, response


class BatchView(RouterWideView):
    """A request that is refused leaves the others standing. One that fails with a 5xx undoes them all."""

    permission_classes = throttle_classes = ()  # Each request has its own.
    operations = {
        "post": Operation(
            "Make several requests in one transaction",
            {200: record({"responses": array(ANSWER)})},
            record({"requests": array(CALL)}, defaults=CALL),
        )
    }

    @classmethod
    def as_view(cls, **initkwargs: Any) -> Any:
        return without_atomic_requests(super().as_view(**initkwargs))

    def post(self, request: Request, *args: Any, **kwargs: Any) -> Response:
        steps = [self._plan(call) for call in parse_batch(request.data)]
        for attempts_left in reversed(range(ATTEMPTS)):
            try:
                responses = self._run_all(steps)
                break
            except Abandoned as failure:
                if not (attempts_left and _is_deadlock(getattr(failure.response, "cause", None))):
                    return self._abandoned(failure)
            except OperationalError as error:
                if not (attempts_left and _is_deadlock(error)):
                    raise
            except IntegrityError as error:
                raise errors.Refusal(409, "Nothing was written: a record refers to one that is gone.") from error
        return Response({"responses": list(map(self._described, steps, responses))})

    def _plan(self, call: Call) -> Step:
        mount = self.request.path.rstrip("/").rpartition("/")[0] + "/"
        for path in (call.path, mount + call.path[1:]):
            found = (pattern.resolve(path[len(mount) :]) for pattern in self.patterns if path.startswith(mount))
            if match := next(filter(None, found), None):
                break
        if self.request.path.rstrip("/") in (path.rstrip("/"), call.path.rstrip("/")):
            raise errors.invalid("requests", "A batch cannot hold another batch.")
        queryset = getattr(getattr(match and match.func, "cls", None), "queryset", None)
        if match is None or not call.writes:
            return Step(call, path, match)
        if queryset is None:
            return Step(call, path, match, using=DEFAULT_DB_ALIAS)
        data, key = call.body.get("data") if isinstance(call.body, dict) else None, None
        view: Any = match.func.cls
        given = match.kwargs.get(view.lookup_url_kwarg or view.lookup_field) or (
            isinstance(data, dict) and data.get("id")
        )
        with suppress(ValueError):
            key = parse_id(queryset.model, given)
        return Step(call, path, match, queryset.model, database_of(queryset), key)

    def _run_all(self, steps: list[Step]) -> list[Any]:
        context, responses = BatchContext(self.request), []
        with ExitStack() as transactions:
            for using in sorted({step.using for step in steps if step.using}):
                transactions.enter_context(writing(using) if is_supported(using) else transaction.atomic(using))
                context.savepoints[using] = transactions.enter_context(joined_savepoints(using))
            if self.request.successful_authenticator:
                context.locked = _lock_in_order(steps)
            for index, step in enumerate(steps):
                context.is_direct = step.is_direct
                fresh = (
                    context.is_direct
                    and step.model
                    and step.call.method != "DELETE"
                    and not context.is_waiting(step.model, step.using, step.key)
                )
                if not fresh:
                    context.settle()
                responses.append(response := self._run(step, context))
                if response.status_code >= 500:
                    raise Abandoned(index, response)
            context.settle()
            if any(response.status_code >= 400 for response in responses):
                for using in context.savepoints:
                    _require_sound_transaction(using)
        return responses

    def _run(self, step: Step, context: BatchContext) -> Any:
        try:
            if step.match is None:
                raise errors.Refusal(404, f"A batch cannot reach {shorten(step.call.path)!r}.")
            request = SubRequest(self.request._request, step.call, step.path)
        except (errors.Refusal, SuspiciousOperation) as error:
            problem = errors.describe(error)
            return Response(self.error_body(problem), problem.status)
        request.resolver_match, request.fieldspace_batch = step.match, context  # type: ignore[attr-defined]
        # A direct write undoes itself. Anything else could leave half of its work, or a failed transaction.
        databases = () if context.is_direct else context.savepoints
        with ExitStack() as savepoints:
            for using in databases:
                savepoints.enter_context(transaction.atomic(using))
            response = step.match.func(request, *step.match.args, **{**self.kwargs, **step.match.kwargs})
            for using in databases if response.status_code >= 400 else ():
                transaction.set_rollback(True, using)
        return response

    def get_echoed_path(self, step: Step) -> str:
        return step.call.target

    def _described(self, step: Step, response: HttpResponseBase) -> dict[str, Any]:
        body = getattr(response, "data", None)
        if not isinstance(response, Response):
            with suppress(ValueError, AttributeError):
                body = json.loads(response.content)  # type: ignore[attr-defined]
        headers = {name: value for name, value in response.items() if name not in ("Allow", "Vary", "Content-Type")}
        body = {} if body is None or step.call.method == "HEAD" else body
        return {"status": response.status_code, "path": self.get_echoed_path(step), "headers": headers, "body": body}

    def _abandoned(self, failure: Abandoned) -> Response:
        status, retry = failure.response.status_code, failure.response.headers.get("Retry-After")
        problem = errors.Problem(
            status, f"Nothing was written: request {failure.index} failed.", {"index": failure.index}
        )
        return Response(self.error_body(problem), status, headers={"Retry-After": retry} if retry else None)


def _lock_in_order(steps: list[Step]) -> set[tuple[str, str, Any]]:
    """Batches over the same records then wait for each other, where locks in request order would deadlock."""
    wanted: defaultdict[tuple[str, str], set[Any]] = defaultdict(set)
    classes = {}
    for step in steps:
        if step.model and step.key is not None and is_supported(step.using):
            wanted[step.using, label_of(step.model)].add(step.key)
            classes[label_of(step.model)] = step.model
    for (using, label), keys in sorted(wanted.items()):
        tracker_for(using).lock_records(label, map(str, keys))
        for rows in relations.by_keys(classes[label], keys, using):
            relations.keys_of(rows, lock=True)
    return {(*place, key) for place, keys in wanted.items() for key in keys}


def _is_deadlock(error: BaseException | None) -> bool:
    return sqlstate(error) == DEADLOCK


def _require_sound_transaction(using: str) -> None:
    """Committing a transaction in which a statement has failed rolls it back, and raises nothing."""
    with connections[using].cursor() as cursor:
        cursor.execute("SELECT 1")
