"""Follows a remote dataset's changes into a local dataset."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from urllib.parse import urlencode

from django.db import reset_queries
from django.utils import timezone

from django_fieldspace.contrib.icar import resources, writes
from django_fieldspace.contrib.icar.client import links
from django_fieldspace.contrib.icar.client.errors import ExchangeError
from django_fieldspace.contrib.icar.client.remote import Remote
from django_fieldspace.contrib.icar.client.transport import Reply
from django_fieldspace.contrib.icar.datasets import Dataset
from django_fieldspace.contrib.icar.models import Link, Receipt, database

SWEEP_BATCH = 900


def pull(link: Link, dataset: Dataset, remote: Remote, reporter: links.Reporter) -> Counter[str]:
    """Catch up. Each page is applied in the transaction that stores its token."""
    counts: Counter[str] = Counter()
    changes_url = _changes_url(remote)
    full_syncs = 0
    while True:
        page_url = _page_url(changes_url, link.token)
        reply = remote.request(page_url, headers={resources.VERSIONS_HEADER: "true"})
        asks_for_full_sync = reply.header(resources.FULL_SYNC_HEADER).lower() == "true"
        if link.token and asks_for_full_sync:
            full_syncs += 1
            if full_syncs > links.MAX_FULL_SYNCS:
                raise ExchangeError(f"{remote.url} keeps asking for a full sync.", passing=True)
            reporter.say("The server asks for a full sync. Starting again.")
            links.start_again(link)
            continue
        size, outcomes = _apply_page(link, dataset, reply)
        counts += outcomes
        reporter.advance(size)
        reset_queries()  # With DEBUG on, Django keeps the text of every statement.
        if not size:
            break
    if link.in_full_sync:
        counts["deleted"] += _sweep(link, dataset)
    links.update(link, in_full_sync=False, caught_up_at=timezone.now(), error="")
    return counts


def _changes_url(remote: Remote) -> str:
    """The dataset says where its changes are. A URL on another server is never followed."""
    reply = remote.request(remote.url)
    described = reply.json()
    if not isinstance(described, dict) or not isinstance(described.get("changes"), str):
        raise ExchangeError(
            f"{remote.url} is not a dataset: it has no 'changes' link. "
            "Give a URL like /datasets/animals."
        )
    url = remote.resolve(reply.url, described["changes"])
    if url is None:
        url = f"{remote.url}/changes"
        remote.warn(f"The dataset's changes link leads to another server. Using {url} instead.")
    return url


def _page_url(changes_url: str, token: str) -> str:
    if not token:
        return changes_url
    separator = "&" if "?" in changes_url else "?"
    return changes_url + separator + urlencode({"since": token})


def _apply_page(link: Link, dataset: Dataset, reply: Reply) -> tuple[int, Counter[str]]:
    sender = writes.Sender(
        origin=link.id.hex, generation=link.generation, pulled=True, in_full_sync=link.in_full_sync
    )
    try:
        entries, token = resources.parse_page(reply.json())
        if entries and token in ("", link.token):
            raise resources.Rejected(
                "Its token is not a new one, so the same page would come for ever."
            )
        with writes.exclusively():
            outcomes = writes.apply(dataset, entries, sender) if entries else Counter()
            links.update(link, token=token or link.token)
    except resources.Rejected as error:
        raise ExchangeError(f"A page from {link.url} was not applied. {error}") from error
    return len(entries), outcomes


def _sweep(link: Link, dataset: Dataset) -> int:
    """End a full sync by deleting what the link delivered before and did not deliver again.

    Deleting everything first would end the same, but our own clients would see it all go and
    come back.
    """
    deleted = 0
    # One kind of record can protect another, so each backing is cleared in full, the last first.
    for backing in reversed(dataset.backings):
        part = replace(dataset, backings=(backing,))
        try:
            deleted += _remove_missed(link, part)
        except resources.Rejected as error:
            message = f"What {link.url} no longer has cannot all be deleted. {error}"
            raise ExchangeError(message) from error
    return deleted


def _remove_missed(link: Link, dataset: Dataset) -> int:
    receipts = Receipt.objects.using(database()).filter(origin=link.id.hex).exclude(digest="")
    missed = receipts.filter(generation__lt=link.generation).order_by("pk")
    deleted = 0
    after = ""
    while True:
        with writes.exclusively():
            links.update(link, in_full_sync=True)  # Fails if another run has moved the link.
            remaining = missed.filter(pk__gt=after).values_list("pk", flat=True)
            source_ids = list(remaining[:SWEEP_BATCH])
            if not source_ids:
                return deleted
            deleted += writes.remove(dataset, source_ids, link.id.hex)
        after = source_ids[-1]
        reset_queries()
