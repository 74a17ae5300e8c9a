"""What a write of one record comes to, and the reply that says so."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from django.http import HttpRequest

from django_fieldspace.api.http import media
from django_fieldspace.api.http.errors import Refusal
from django_fieldspace.api.http.inner import errand_of
from django_fieldspace.api.http.preconditions import validators
from django_fieldspace.api.http.replies import Permissions, Record, Reply
from django_fieldspace.api.http.urls import absolute_url
from django_fieldspace.api.serializers.presenter import Presenter
from django_fieldspace.documents import same
from django_fieldspace.query.parameters import shorten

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
    if outcome.created and errand_of(request) is None:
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
