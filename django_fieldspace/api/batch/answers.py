"""What a batch says of each of its requests."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

from django.db import models
from django.http import HttpResponseBase
from rest_framework.response import Response

from django_fieldspace.api.http.errors import Refusal
from django_fieldspace.api.http.preconditions import validators
from django_fieldspace.api.http.replies import Record, tombstone
from django_fieldspace.api.http.weights import weight_of
from django_fieldspace.api.responses import UnstampedResponse
from django_fieldspace.api.write.outcomes import Unstamped
from django_fieldspace.conf import get_settings
from django_fieldspace.declarations import concrete
from django_fieldspace.tracking.transactions import tracker_for

#: The batch's own response says these.
LEFT_OUT = ("Allow", "Vary", "Content-Type")


@dataclass(frozen=True)
class Answer:
    status: int
    headers: dict[str, str]
    body: Any

    @classmethod
    def of(cls, response: HttpResponseBase) -> Answer:
        headers = {name: value for name, value in response.items() if name not in LEFT_OUT}
        return cls(response.status_code, headers, _body_of(response))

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
        self._weight = 0

    def add(self, response: HttpResponseBase) -> None:
        """Refuses the whole batch once its answers are too many bytes."""
        limit = get_settings().MAX_PAGE_BYTES
        is_first = not self.settled and not self._waiting
        self._waiting.append(response)
        self._weight += weight_of(_body_of(response), limit)
        if isinstance(response, UnstampedResponse):
            self._weight += response.unstamped.weight
        if self._weight > limit and not is_first:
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


def _body_of(response: HttpResponseBase) -> Any:
    if isinstance(response, Response):
        return response.data
    try:
        return json.loads(response.content)  # type: ignore[attr-defined]
    except (ValueError, AttributeError):
        return None
