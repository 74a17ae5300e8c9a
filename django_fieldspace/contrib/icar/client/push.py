"""Sends a local dataset's changes to a remote dataset."""

from __future__ import annotations

import contextlib
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from django.db import reset_queries
from django.utils import timezone

from django_fieldspace.api.media import dumps
from django_fieldspace.contrib.icar import resources, versions
from django_fieldspace.contrib.icar.changes import read_changes
from django_fieldspace.contrib.icar.client import links
from django_fieldspace.contrib.icar.client.remote import ExchangeError, Remote, Reply
from django_fieldspace.contrib.icar.datasets import Dataset
from django_fieldspace.contrib.icar.locations import Locations
from django_fieldspace.contrib.icar.models import Delivery, Link, database
from django_fieldspace.contrib.icar.resources import Entry
from django_fieldspace.models.relations import batches
from django_fieldspace.tracking.transactions import writing


class Push:
    def __init__(self, link: Link, remote: Remote, reporter: links.Reporter, batch_size: int) -> None:
        self.link, self.remote, self.reporter, self.batch_size = link, remote, reporter, batch_size
        self.deliveries = Delivery.objects.using(database()).filter(link=link)
        self.counts: Counter[str] = Counter()
        # The protocol spells the path both ways, and a server may know only one.
        spellings = [re.sub(r"/datasets?(/[^/]+)$", rf"/{word}\1", remote.url) for word in ("datasets", "dataset")]
        self.urls = [f"{url}/resources" for url in dict.fromkeys([remote.url, *spellings])]

    def run(self, dataset: Dataset, locations: Locations) -> Counter[str]:
        """Catch up. The link moves past a page only once the remote has answered 200 to all of it."""
        link, full_syncs = self.link, 0
        while True:
            page = read_changes(dataset, locations, link.token, limit=self.batch_size, versions=True)
            if page.full_sync:
                if (full_syncs := full_syncs + 1) > links.MAX_FULL_SYNCS:
                    raise ExchangeError(f"The dataset {dataset.name!r} keeps being reset.", passing=True)
                self.reporter.say("The local dataset needs a full sync. Sending everything again.")
                links.start_again(link)
            self._deliver(page.entries, page.token)
            if not page.entries:
                break
        while link.in_full_sync and (missed := self._missed()):
            self._deliver(missed, link.token)
        links.update(link, in_full_sync=False, caught_up_at=timezone.now(), error="")
        return self.counts

    def _deliver(self, entries: Sequence[Entry], token: str) -> None:
        if entries:
            self._note(entries)
            self._send(entries)
        with writing(database()):
            for batch in batches([entry.source_id for entry in entries if entry.document is None]):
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
        return [
            resources.parse_entry(row.deletion, index, known.version if (known := receipts.get(row.source_id)) else 0)
            for index, row in enumerate(stale)
        ]

    def _send(self, entries: Sequence[Entry]) -> None:
        try:
            reply = self._post(dumps(resources.as_array(entries, sender=self.link.id.hex)))
        except ExchangeError as error:
            if error.status == 413 and len(entries) > 1:
                self.batch_size = half = len(entries) // 2
                self._send(entries[:half])
                self._send(entries[half:])
                return
            item = re.search(r"\bItem (\d{1,9})\b", str(error))
            if item and 0 < int(item[1]) <= len(entries):
                named = f"{error} Its sourceId is {entries[int(item[1]) - 1].source_id!r}."
                raise ExchangeError(named, status=error.status, passing=error.passing, wait=error.wait) from error
            raise
        self.counts["sent"] += len(entries)
        with contextlib.suppress(ExchangeError):  # The protocol promises no body.
            answer = reply.json()
            for outcome in ("outdated", "elsewhere"):
                if isinstance(answer, dict) and type(answer.get(outcome)) is int:
                    self.counts[outcome] += answer[outcome]
        self.reporter.advance(len(entries))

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
