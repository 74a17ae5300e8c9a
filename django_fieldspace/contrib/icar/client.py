"""Pulls a remote dataset's changes, and pushes a local one's."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any
from urllib.parse import urlencode

from django.db import reset_queries
from django.db.models import F
from django.utils import timezone

from django_fieldspace.api.http.media import dumps
from django_fieldspace.backends.transactions import writing
from django_fieldspace.contrib.icar import resources, writes
from django_fieldspace.contrib.icar.datasets import Dataset, read_changes
from django_fieldspace.contrib.icar.models import (
    Delivery,
    Link,
    Receipt,
    database,
    receipts_for,
    version_now,
)
from django_fieldspace.contrib.icar.remote import ExchangeError, Remote, RemoteResponse
from django_fieldspace.contrib.icar.resources import Entry, Locations
from django_fieldspace.models.deletion import BATCH, batches

#: How often one run starts again before it concludes that it will never finish.
MAX_FULL_SYNCS = 5


@dataclass(frozen=True)
class Reporter:
    #: Called with the number of resources in each page that is done.
    advance: Callable[[int], object] = lambda count: None
    say: Callable[[str], object] = lambda message: None


def open_link(direction: str, dataset: str, url: str) -> Link:
    rows = Link.objects.using(database())
    rows.bulk_create([Link(direction=direction, dataset=dataset, url=url)], ignore_conflicts=True)
    return rows.get(direction=direction, dataset=dataset, url=url)


def update_link(link: Link, **values: Any) -> None:
    """Save these values, unless the link has moved meanwhile: two runs must not mix pages."""
    rows = Link.objects.using(database())
    unmoved = rows.filter(pk=link.pk, token=link.token, generation=link.generation)
    if not unmoved.update(**values):
        raise ExchangeError(
            f"Another run, or the admin, has moved this {link.direction} on. Run it again.",
            transient=True,
        )
    for name, value in values.items():
        setattr(link, name, value)


def start_again(link: Link) -> None:
    Link.objects.using(database()).filter(pk=link.pk).update(
        token="", generation=F("generation") + 1, in_full_sync=True
    )
    link.refresh_from_db(using=database())


# Pulling


def pull(link: Link, dataset: Dataset, remote: Remote, reporter: Reporter) -> Counter[str]:
    """Apply the remote's new changes, each page in the transaction that stores its token."""
    counts: Counter[str] = Counter()
    changes_url = _changes_url(remote)
    full_syncs = 0
    while True:
        page_url = _page_url(changes_url, link.token)
        response = remote.request(page_url, headers={resources.VERSIONS_HEADER: "true"})
        asks_for_full_sync = response.header(resources.FULL_SYNC_HEADER).lower() == "true"
        if link.token and asks_for_full_sync:
            full_syncs += 1
            if full_syncs > MAX_FULL_SYNCS:
                raise ExchangeError(f"{remote.url} keeps asking for a full sync.", transient=True)
            reporter.say("The server asks for a full sync. Starting again.")
            start_again(link)
            continue
        size, outcomes = _apply_page(link, dataset, response)
        counts += outcomes
        reporter.advance(size)
        reset_queries()  # With DEBUG on, Django keeps the text of every statement.
        if not size:
            break
    if link.in_full_sync:
        counts["deleted"] += _delete_missed(link, dataset)
    update_link(link, in_full_sync=False, caught_up_at=timezone.now(), error="")
    return counts


def _changes_url(remote: Remote) -> str:
    """Ask the dataset where its changes are. A URL on another server is never followed."""
    response = remote.request(remote.url)
    described = response.json()
    if not isinstance(described, dict) or not isinstance(described.get("changes"), str):
        raise ExchangeError(
            f"{remote.url} is not a dataset: it has no 'changes' link. "
            "Give a URL like /datasets/animals."
        )
    url = remote.resolve(response.url, described["changes"])
    if url is None:
        url = f"{remote.url}/changes"
        remote.warn(f"The dataset's changes link leads to another server. Using {url} instead.")
    return url


def _page_url(changes_url: str, token: str) -> str:
    if not token:
        return changes_url
    separator = "&" if "?" in changes_url else "?"
    return changes_url + separator + urlencode({"since": token})


def _apply_page(link: Link, dataset: Dataset, response: RemoteResponse) -> tuple[int, Counter[str]]:
    sender = writes.Sender(
        origin=link.id.hex, generation=link.generation, pulled=True, in_full_sync=link.in_full_sync
    )
    try:
        entries, token = resources.parse_page(response.json())
        if entries and token in ("", link.token):
            raise resources.Rejected(
                "Its token is not a new one, so the same page would come for ever."
            )
        with writes.write_lock():
            outcomes = writes.apply(dataset, entries, sender) if entries else Counter()
            update_link(link, token=token or link.token)
    except resources.Rejected as error:
        raise ExchangeError(f"A page from {link.url} was not applied. {error}") from error
    return len(entries), outcomes


def _delete_missed(link: Link, dataset: Dataset) -> int:
    """End a full sync by deleting what the link delivered before and did not deliver again.

    Deleting everything first would end the same, but our own clients would see it all go and
    come back.
    """
    deleted = 0
    # One kind of record can protect another, so each backing is cleared in full, the last first.
    for backing in reversed(dataset.backings):
        part = replace(dataset, backings=(backing,))
        try:
            deleted += _delete_missed_from(link, part)
        except resources.Rejected as error:
            message = f"What {link.url} no longer has cannot all be deleted. {error}"
            raise ExchangeError(message) from error
    return deleted


def _delete_missed_from(link: Link, dataset: Dataset) -> int:
    receipts = Receipt.objects.using(database()).filter(origin=link.id.hex).exclude(digest="")
    missed = receipts.filter(generation__lt=link.generation).order_by("pk")
    deleted = 0
    after = ""
    while True:
        with writes.write_lock():
            update_link(link, in_full_sync=True)  # Fails if another run has moved the link.
            remaining = missed.filter(pk__gt=after).values_list("pk", flat=True)
            source_ids = list(remaining[:BATCH])
            if not source_ids:
                return deleted
            deleted += writes.remove(dataset, source_ids, link.id.hex)
        after = source_ids[-1]
        reset_queries()


# Pushing


class Push:
    def __init__(self, link: Link, remote: Remote, reporter: Reporter, batch_size: int) -> None:
        self.link = link
        self.remote = remote
        self.reporter = reporter
        self.batch_size = batch_size
        self.deliveries = Delivery.objects.using(database()).filter(link=link)
        self.counts: Counter[str] = Counter()
        self.urls = _resources_urls(remote.url)

    def run(self, dataset: Dataset, locations: Locations) -> Counter[str]:
        """Send the new changes. The link passes a page once the remote has accepted all of it."""
        link = self.link
        full_syncs = 0
        while True:
            page = read_changes(
                dataset, locations, link.token, limit=self.batch_size, versions=True
            )
            if page.full_sync:
                full_syncs += 1
                if full_syncs > MAX_FULL_SYNCS:
                    message = f"The dataset {dataset.name!r} keeps being reset."
                    raise ExchangeError(message, transient=True)
                self.reporter.say("The local dataset needs a full sync. Sending everything again.")
                start_again(link)
            self._deliver(page.entries, page.token)
            if not page.entries:
                break
        while link.in_full_sync and (missed := self._missed()):
            self._deliver(missed, link.token)
        update_link(link, in_full_sync=False, caught_up_at=timezone.now(), error="")
        return self.counts

    def _deliver(self, entries: Sequence[Entry], token: str) -> None:
        if entries:
            self._record_deliveries(entries)
            self._send(entries)
        deleted = [entry.source_id for entry in entries if entry.document is None]
        with writing(database()):
            for batch in batches(deleted):
                self.deliveries.filter(source_id__in=batch).delete()
            update_link(self.link, token=token)
        reset_queries()  # With DEBUG on, Django keeps the text of every statement.

    def _record_deliveries(self, entries: Sequence[Entry]) -> None:
        """Record a page before sending it: the remote may store it, and its answer be lost."""
        rows = {
            entry.source_id: Delivery(
                link=self.link,
                source_id=entry.source_id,
                deletion=replace(entry, document=None).as_json(),
                generation=self.link.generation,
            )
            for entry in entries
            if entry.document is not None
        }
        with writing(database()):
            update_link(self.link, token=self.link.token)
            Delivery.objects.using(database()).bulk_create(
                rows.values(),
                update_conflicts=True,
                unique_fields=["link", "source_id"],
                update_fields=["deletion", "generation"],
            )

    def _missed(self) -> list[Entry]:
        """Return deletions for what was sent before a full sync and did not come up in it."""
        stale = list(self.deliveries.filter(generation__lt=self.link.generation)[: self.batch_size])
        receipts = receipts_for([row.source_id for row in stale])
        noticed_at = version_now() // 1000
        deletions = []
        for index, row in enumerate(stale):
            receipt = receipts.get(row.source_id)
            version = receipt.version if receipt else 0
            deletion = resources.parse_entry(row.deletion, index, version)
            deletions.append(replace(deletion, deleted_at=noticed_at))
        return deletions

    def _send(self, entries: Sequence[Entry]) -> None:
        body = dumps(resources.as_array(entries, sender=self.link.id.hex))
        try:
            response = self._post(body)
        except ExchangeError as error:
            if error.status == 413 and len(entries) > 1:
                half = self.batch_size = len(entries) // 2
                self._send(entries[:half])
                self._send(entries[half:])
                return
            refused = _entry_named_in(str(error), entries)
            if refused is None:
                raise
            message = f"{error} Its sourceId is {refused.source_id!r}."
            raise ExchangeError(
                message, status=error.status, transient=error.transient, wait=error.wait
            ) from error
        self.counts["sent"] += len(entries)
        self.counts.update(_skipped(response))
        self.reporter.advance(len(entries))

    def _post(self, body: bytes) -> RemoteResponse:
        refusals = []
        for url in self.urls:
            try:
                response = self.remote.request(url, body)
            except ExchangeError as error:
                if error.status not in (404, 405):
                    raise
                refusals.append(error)
            else:
                self.urls = [url]
                return response
        raise refusals[0]


def _resources_urls(dataset_url: str) -> list[str]:
    """Return both of the protocol's spellings of the URL. A server may know only one."""
    spellings = [dataset_url]
    for word in ("datasets", "dataset"):
        spellings.append(re.sub(r"/datasets?(/[^/]+)$", rf"/{word}\1", dataset_url))
    return [f"{url}/resources" for url in dict.fromkeys(spellings)]


def _entry_named_in(message: str, entries: Sequence[Entry]) -> Entry | None:
    match = re.search(r"\bItem (\d{1,9})\b", message)
    if match is None:
        return None
    index = int(match[1]) - 1  # Item 0 is the context object.
    return entries[index] if 0 <= index < len(entries) else None


def _skipped(response: RemoteResponse) -> dict[str, int]:
    """Return how many resources the remote passed over, if it says. It need not send a body."""
    try:
        answer = response.json()
    except ExchangeError:
        return {}
    if not isinstance(answer, dict):
        return {}
    return {
        outcome: answer[outcome]
        for outcome in ("outdated", "elsewhere")
        if type(answer.get(outcome)) is int
    }
