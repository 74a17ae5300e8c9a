"""Follows a remote dataset's changes into a local dataset."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from urllib.parse import urlencode

from django.db import reset_queries
from django.utils import timezone

from django_fieldspace.contrib.icar import resources, writes
from django_fieldspace.contrib.icar.client import links
from django_fieldspace.contrib.icar.client.remote import ExchangeError, Remote, Reply
from django_fieldspace.contrib.icar.datasets import Dataset
from django_fieldspace.contrib.icar.models import Link, Receipt, database

SWEEP_BATCH = 900


def pull(link: Link, dataset: Dataset, remote: Remote, reporter: links.Reporter) -> Counter[str]:
    """Catch up. Each page is applied in the transaction that stores its token."""
    counts: Counter[str] = Counter()
    url, full_syncs = _changes_url(remote), 0
    while True:
        query = ("&" if "?" in url else "?") + urlencode({"since": link.token}) if link.token else ""
        reply = remote.request(url + query, headers={resources.VERSIONS_HEADER: "true"})
        if link.token and reply.headers.get(resources.FULL_SYNC_HEADER, "").strip().lower() == "true":
            if (full_syncs := full_syncs + 1) > links.MAX_FULL_SYNCS:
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
    """The dataset says where its changes are. A link to another server is never followed."""
    reply = remote.request(remote.url)
    described = reply.json()
    if not isinstance(described, dict) or not isinstance(described.get("changes"), str):
        raise ExchangeError(
            f"{remote.url} is not a dataset: it has no 'changes' link. Give a URL like /datasets/animals."
        )
    if url := remote.resolve(reply.url, described["changes"]):
        return url
    remote.warn(f"The dataset's changes link leads to another server. Using {remote.url}/changes instead.")
    return f"{remote.url}/changes"


def _apply_page(link: Link, dataset: Dataset, reply: Reply) -> tuple[int, Counter[str]]:
    sender = writes.Sender(None, link.id.hex, link.generation, pulled=True, in_full_sync=link.in_full_sync)
    try:
        entries, token = resources.parse_page(reply.json())
        if entries and token in ("", link.token):
            raise resources.Rejected("Its token is not a new one, so the same page would come for ever.")
        with writes.exclusively():
            outcomes = writes.apply(dataset, entries, sender) if entries else Counter()
            links.update(link, token=token or link.token)
    except resources.Rejected as error:
        raise ExchangeError(f"A page from {link.url} was not applied. {error}") from error
    return len(entries), outcomes


def _sweep(link: Link, dataset: Dataset) -> int:
    """End a full sync by deleting what the link delivered before and did not deliver again.

    Deleting everything first would end the same, but our own clients would see it all go and come back.
    """
    missed = Receipt.objects.using(database()).filter(origin=link.id.hex, generation__lt=link.generation)
    missed, total = missed.exclude(digest="").order_by("pk"), 0
    # One kind of record can protect another, so backings are cleared in reverse order, each in full.
    for backing in reversed(dataset.backings):
        part, after = replace(dataset, backings=(backing,)), ""
        while True:
            with writes.exclusively():
                links.update(link, in_full_sync=True)
                if not (some := list(missed.filter(pk__gt=after).values_list("pk", flat=True)[:SWEEP_BATCH])):
                    break
                try:
                    total += writes.remove(part, some, link.id.hex)
                except resources.Rejected as error:
                    raise ExchangeError(f"What {link.url} no longer has cannot all be deleted. {error}") from error
            after = some[-1]
            reset_queries()
    return total
