"""Test helpers: clients that follow a feed as real ones do, and a check of ``sync_depends_on``."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any
from urllib.parse import urlencode

if TYPE_CHECKING:
    from django.db.models import Model, QuerySet
    from rest_framework.serializers import Serializer

__all__ = ["Event", "Replica", "SyncReplica", "assert_dependencies_declared", "read_events"]


class Replica:
    """A copy of a collection, kept by polling ``_since``.

    ``client`` is Django's or DRF's test client, or an HTTP client such as httpx, logged in as the
    user whose view you want. ``params`` are added to each poll: filters with ``_evict``, or
    ``_limit``.
    """

    def __init__(self, client: Any, url: str, params: Mapping[str, Any] | None = None) -> None:
        self.client = client
        self.url = url
        self.params = dict(params or {})
        #: The records, by id.
        self.records: dict[str, dict[str, Any]] = {}
        #: The ETag of the last complete poll.
        self.cursor = "0"
        #: How often the server has said to start again.
        self.resyncs = 0
        self._next_page: str | None = None

    def step(self) -> list[dict[str, Any]]:
        """Fetch and apply one page, and return its records and tombstones.

        To test a race with a poll, write between two steps.
        """
        query = urlencode({**self.params, "_since": self.cursor})
        url = self._next_page or f"{self.url}?{query}"
        response = self.client.get(url)
        if response.status_code == 410 and (self.cursor != "0" or self._next_page):
            self.records = {}
            self.cursor = "0"
            self._next_page = None
            self.resyncs += 1
            return self.step()
        changes: list[dict[str, Any]] = _body(response, url)["data"]
        _apply(changes, self.records)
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
        _assert_listed(self.client, self.url, params, self.records)

    def _finish(self) -> list[dict[str, Any]]:
        changes = []
        while self._next_page:
            changes += self.step()
        return changes


class SyncReplica:
    """A copy of several collections, kept through a router's ``sync`` URL.

    ``client`` is as for ``Replica``. ``params`` are added to each request: ``limit``, or one
    collection's filters and fields, as in ``{"tasks.done": "false"}``.

    To use the POST, give subscriptions by name as ``collections``, as in
    ``{"open": {"collection": "tasks", "params": {"done": "false"}}}``.
    """

    def __init__(
        self,
        client: Any,
        url: str,
        collections: Iterable[str] | Mapping[str, Mapping[str, Any]],
        params: Mapping[str, Any] | None = None,
    ) -> None:
        self.client = client
        self.url = url
        self.collections = list(collections)
        given = collections.items() if isinstance(collections, Mapping) else ()
        self._subscriptions = {
            name: asked
            for name, asked in given
            if isinstance(asked, Mapping) and "collection" in asked
        }
        self.params = dict(params or {})
        #: The records, by collection or subscription, and then by id.
        self.records: dict[str, dict[str, dict[str, Any]]] = {name: {} for name in self.collections}
        #: The error of each subscription that is refused. It has no records.
        self.errors: dict[str, dict[str, Any]] = {}
        self.cursor = ""
        #: False at a checkpoint, where ``records`` is one snapshot of the database.
        self.has_more = True
        #: How often the server has replaced a collection that it had sent before.
        self.resyncs = 0
        self._begun: set[str] = set()

    def step(self) -> dict[str, list[dict[str, Any]]]:
        """Fetch and apply one page, and return each collection's changes.

        To test a race with a poll, write between two steps.
        """
        body = self._post() if self._subscriptions else self._get()
        self.errors = {
            name: part["error"] for name, part in body["data"].items() if "error" in part
        }
        self.records |= {name: {} for name in self.errors}
        parts = {name: part for name, part in body["data"].items() if name not in self.errors}
        for name, part in parts.items():
            if part["reset"]:
                self.records[name] = {}
                self.resyncs += name in self._begun
                self._begun.add(name)
            _apply(part["changes"], self.records[name])
        self.cursor = body["meta"]["cursor"]
        self.has_more = body["meta"]["has_more"]
        return {name: part["changes"] for name, part in parts.items()}

    def poll(self) -> dict[str, list[dict[str, Any]]]:
        """Reach a checkpoint, and return the changes that it took."""
        changes = self.step()
        while self.has_more:
            for name, more in self.step().items():
                changes.setdefault(name, []).extend(more)
        return changes

    def assert_exact(self) -> None:
        """Poll, then check that each collection's copy is what its list gives."""
        self.poll()
        mount = self.url.rstrip("/").rpartition("/")[0]
        for name in self.collections:
            if name in self.errors:
                raise AssertionError(self.errors[name]["message"])
            collection, params = self._list_for(name)
            _assert_listed(self.client, f"{mount}/{collection}", params, self.records[name])

    def _list_for(self, name: str) -> tuple[str, dict[str, Any]]:
        """Return the collection and the parameters of the list that a copy must equal."""
        if self._subscriptions:
            asked = self._subscriptions[name]
            given = (asked.get("params") or {}).items()
            own = {parameter: "null" if value is None else value for parameter, value in given}
            return asked["collection"], self._in_url() | own
        return name, {
            parameter.removeprefix(f"{name}."): value
            for parameter, value in self._in_url().items()
            if parameter.startswith(f"{name}.") or "." not in parameter
        }

    def _get(self) -> dict[str, Any]:
        asked = {"collections": ",".join(self.collections), "cursor": self.cursor}
        url = f"{self.url}?{urlencode(self.params | asked)}"
        return _body(self.client.get(url), url)

    def _post(self) -> dict[str, Any]:
        url = f"{self.url}?{urlencode(self._in_url())}"
        asked: dict[str, Any] = {"subscriptions": self._subscriptions, "cursor": self.cursor}
        if "limit" in self.params:
            asked["limit"] = int(self.params["limit"])
        if hasattr(self.client, "generic"):  # It is Django's or DRF's.
            response = self.client.generic("POST", url, json.dumps(asked), "application/json")
        else:
            response = self.client.post(url, json=asked)
        return _body(response, url, "POST")

    def _in_url(self) -> dict[str, Any]:
        return {name: value for name, value in self.params.items() if name != "limit"}


def assert_dependencies_declared(
    serializer_class: type[Serializer[Any]],
    queryset: QuerySet[Any],
    context: Mapping[str, Any] | None = None,
    ignore: Iterable[type[Model]] = (),
) -> None:
    """Render the rows, and fail if that reads a table which ``sync_depends_on`` does not reach.

    ``context`` is the serializer's. ``ignore`` names models whose changes you accept to miss.
    """
    # The clients in this module work without Django's settings, which this import needs.
    from django_fieldspace.checks.serializers import describe_undeclared_reads

    serializer = serializer_class(context=dict(context or {}))
    problem = describe_undeclared_reads(serializer, queryset, ignore)
    if problem:
        raise AssertionError(problem)


@dataclass(frozen=True)
class Event:
    name: str
    data: Any
    id: str | None = None


def read_events(lines: Iterable[str]) -> Iterator[Event]:
    """Yield the events of a server-sent stream, given its lines.

    With httpx: ``read_events(response.iter_lines())``.
    """
    fields: dict[str, str] = {}
    for line in lines:
        name, _, value = line.rstrip("\r\n").partition(":")
        if name:
            fields[name] = value.removeprefix(" ")
        elif not line.strip():
            if "data" in fields:
                yield Event(
                    fields.get("event", "message"), json.loads(fields["data"]), fields.get("id")
                )
            fields = {}


def _apply(changes: Iterable[dict[str, Any]], records: dict[str, dict[str, Any]]) -> None:
    for record in changes:
        if record.get("deleted"):
            records.pop(record["id"], None)
        else:
            records[record["id"]] = record


def _assert_listed(
    client: Any, collection: str, params: Mapping[str, Any], records: Mapping[str, Any]
) -> None:
    url: str | None = f"{collection}?{urlencode(params, doseq=True)}"
    listed: dict[str, Any] = {}
    while url:
        response = client.get(url)
        listed |= {record["id"]: record for record in _body(response, url)["data"]}
        url = response.headers.get("Next-Page")
    wrong = [key for key in sorted({*listed, *records}) if listed.get(key) != records.get(key)]
    if wrong:
        lines = [f"The replica of {collection} differs in {len(wrong)}:"]
        for key in wrong[:10]:
            lines.append(f"  {key}: replica has {records.get(key)}, server has {listed.get(key)}")
        raise AssertionError("\n".join(lines))


def _body(response: Any, url: str, method: str = "GET") -> dict[str, Any]:
    if response.status_code != 200:
        raise AssertionError(
            f"{method} {url} answered {response.status_code}: {response.content[:500]!r}"
        )
    return dict(response.json())
