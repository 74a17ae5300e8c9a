"""Sends a local dataset's changes to a remote dataset."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from django.db import reset_queries
from django.utils import timezone

from django_fieldspace.api.http.media import dumps
from django_fieldspace.contrib.icar import resources, versions
from django_fieldspace.contrib.icar.changes import read_changes
from django_fieldspace.contrib.icar.client import links
from django_fieldspace.contrib.icar.client.errors import ExchangeError
from django_fieldspace.contrib.icar.client.remote import Remote
from django_fieldspace.contrib.icar.client.transport import Reply
from django_fieldspace.contrib.icar.datasets import Dataset
from django_fieldspace.contrib.icar.locations import Locations
from django_fieldspace.contrib.icar.models import Delivery, Link, database
from django_fieldspace.contrib.icar.resources import Entry
from django_fieldspace.models.relations import batches
from django_fieldspace.tracking.transactions import writing


class Push:
    def __init__(
        self, link: Link, remote: Remote, reporter: links.Reporter, batch_size: int
    ) -> None:
        self.link = link
        self.remote = remote
        self.reporter = reporter
        self.batch_size = batch_size
        self.deliveries = Delivery.objects.using(database()).filter(link=link)
        self.counts: Counter[str] = Counter()
        self.urls = _resources_urls(remote.url)

    def run(self, dataset: Dataset, locations: Locations) -> Counter[str]:
        """Catch up. The link moves past a page once the remote has answered 200 to all of it."""
        link = self.link
        full_syncs = 0
        while True:
            page = read_changes(
                dataset, locations, link.token, limit=self.batch_size, versions=True
            )
            if page.full_sync:
                full_syncs += 1
                if full_syncs > links.MAX_FULL_SYNCS:
                    message = f"The dataset {dataset.name!r} keeps being reset."
                    raise ExchangeError(message, passing=True)
                self.reporter.say("The local dataset needs a full sync. Sending everything again.")
                links.start_again(link)
            self._deliver(page.entries, page.token)
            if not page.entries:
                break
        while link.in_full_sync:
            missed = self._missed()
            if not missed:
                break
            self._deliver(missed, link.token)
        links.update(link, in_full_sync=False, caught_up_at=timezone.now(), error="")
        return self.counts

    def _deliver(self, entries: Sequence[Entry], token: str) -> None:
        if entries:
            self._note(entries)
            self._send(entries)
        deleted = [entry.source_id for entry in entries if entry.document is None]
        with writing(database()):
            for batch in batches(deleted):
                self.deliveries.filter(source_id__in=batch).delete()
            links.update(self.link, token=token)
        reset_queries()  # With DEBUG on, Django keeps the text of every statement.

    def _note(self, entries: Sequence[Entry]) -> None:
        """Before sending: the remote may store a page whose answer never gets back."""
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
            links.update(self.link, token=self.link.token)
            Delivery.objects.using(database()).bulk_create(
                rows.values(),
                update_conflicts=True,
                unique_fields=["link", "source_id"],
                update_fields=["deletion", "generation"],
            )

    def _missed(self) -> list[Entry]:
        """Deletions for what was sent before a full sync and did not come up again in it."""
        stale = list(self.deliveries.filter(generation__lt=self.link.generation)[: self.batch_size])
        receipts = versions.receipts_for([row.source_id for row in stale])
        noticed_at = versions.now() // 1000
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
            reply = self._post(body)
        except ExchangeError as error:
            if error.status == 413 and len(entries) > 1:
                self._send_halves(entries)
                return
            refused = _entry_named_in(str(error), entries)
            if refused is None:
                raise
            message = f"{error} Its sourceId is {refused.source_id!r}."
            raise ExchangeError(
                message, status=error.status, passing=error.passing, wait=error.wait
            ) from error
        self.counts["sent"] += len(entries)
        self.counts.update(_skipped(reply))
        self.reporter.advance(len(entries))

    def _send_halves(self, entries: Sequence[Entry]) -> None:
        half = len(entries) // 2
        self.batch_size = half
        self._send(entries[:half])
        self._send(entries[half:])

    def _post(self, body: bytes) -> Reply:
        refusals = []
        for url in self.urls:
            try:
                reply = self.remote.request(url, body)
            except ExchangeError as error:
                if error.status not in (404, 405):
                    raise
                refusals.append(error)
            else:
                self.urls = [url]
                return reply
        raise refusals[0]


def _resources_urls(dataset_url: str) -> list[str]:
    """The protocol spells the path both ways, and a server may know only one."""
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


def _skipped(reply: Reply) -> dict[str, int]:
    """How many resources the remote passed over, if it says. The protocol promises no body."""
    try:
        answer = reply.json()
    except ExchangeError:
        return {}
    if not isinstance(answer, dict):
        return {}
    return {
        outcome: answer[outcome]
        for outcome in ("outdated", "elsewhere")
        if type(answer.get(outcome)) is int
    }
