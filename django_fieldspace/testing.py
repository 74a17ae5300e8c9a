"""Clients for your tests: they follow a collection as a real client does."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlencode

__all__ = ["Event", "Replica", "read_events"]


class Replica:
    """A copy of a collection, kept by polling ``_since``.

    ``client`` is Django's or DRF's test client, or an HTTP client such as httpx, logged in as the user
    whose view you want. ``params`` are added to each poll: filters with ``_evict``, or ``_limit``.
    """

    def __init__(self, client: Any, url: str, params: Mapping[str, Any] | None = None) -> None:
        self.client, self.url, self.params = client, url, dict(params or {})
        #: The records, by id.
        self.records: dict[str, dict[str, Any]] = {}
        #: The ETag of the last complete poll.
        self.cursor = "0"
        #: How often the server has said to start again.
        self.resyncs = 0
        self._next_page: str | None = None

    def step(self) -> list[dict[str, Any]]:
        """Fetch and apply one page, and return its records and tombstones. Write between steps to race it."""
        url = self._next_page or f"{self.url}?{urlencode({**self.params, '_since': self.cursor})}"
        response = self.client.get(url)
        if response.status_code == 410 and self.cursor != "0":
            self.records, self.cursor, self._next_page = {}, "0", None
            self.resyncs += 1
            return self.step()
        changes = _data(response, url)
        for record in changes:
            if record.get("deleted"):
                self.records.pop(record["id"], None)
            else:
                self.records[record["id"]] = record
        self._next_page = response.headers.get("Next-Page")
        if not self._next_page:
            self.cursor = response.headers["ETag"]
        return changes

    def poll(self) -> list[dict[str, Any]]:
        """Catch up, and return the changes that it took."""
        changes = self._finish()
        return changes + self.step() + self._finish()

    def assert_exact(self) -> None:
        """Poll, then check that the copy is what a client that starts now would get."""
        self.poll()
        params = {name: value for name, value in self.params.items() if name != "_evict"}
        url: str | None = f"{self.url}?{urlencode(params)}"
        listed: dict[str, Any] = {}
        while url:
            response = self.client.get(url)
            listed |= {record["id"]: record for record in _data(response, url)}
            url = response.headers.get("Next-Page")
        wrong = sorted(key for key in {*listed, *self.records} if listed.get(key) != self.records.get(key))
        if wrong:
            lines = [f"  {key}: replica has {self.records.get(key)}, server has {listed.get(key)}" for key in wrong]
            raise AssertionError("\n".join([f"The replica of {self.url} differs in {len(wrong)}:", *lines[:10]]))

    def _finish(self) -> list[dict[str, Any]]:
        changes = []
        while self._next_page:
            changes += self.step()
        return changes


def _data(response: Any, url: str) -> list[dict[str, Any]]:
    if response.status_code != 200:
        raise AssertionError(f"GET {url} answered {response.status_code}: {response.content[:500]!r}")
    return list(response.json()["data"])


@dataclass(frozen=True)
class Event:
    name: str
    data: Any
    id: str | None = None


def read_events(lines: Iterable[str]) -> Iterator[Event]:
    """The events in a server-sent stream, given its lines: ``read_events(response.iter_lines())`` with httpx."""
    fields: dict[str, str] = {}
    for line in lines:
        name, _, value = line.rstrip("\r\n").partition(":")
        if name:
            fields[name] = value.removeprefix(" ")
        elif not line.strip():
            if "data" in fields:
                yield Event(fields.get("event", "message"), json.loads(fields["data"]), fields.get("id"))
            fields = {}
