"""Applies resources to a dataset, in order and all or nothing, for pushes, pulls and imports."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import partial
from itertools import groupby
from typing import NamedTuple

from django.db import connections, models, transaction

from django_fieldspace.api.write import orphaned_files
from django_fieldspace.backends import operations_for
from django_fieldspace.backends.transactions import writing
from django_fieldspace.conf import get_settings
from django_fieldspace.contrib.icar import resources
from django_fieldspace.contrib.icar.backings import Backing, StoredResource
from django_fieldspace.contrib.icar.conf import get_icar_settings
from django_fieldspace.contrib.icar.datasets import Dataset, get_datasets
from django_fieldspace.contrib.icar.models import (
    Delivery,
    Receipt,
    ReceiptValues,
    current_version,
    database,
    receipts_for,
    version_now,
)
from django_fieldspace.contrib.icar.resources import Entry, Location, Locations, Rejected
from django_fieldspace.contrib.icar.store import UPSERT_ROWS, Quota, StoreBacking, upsert
from django_fieldspace.models.deletion import BATCH

logger = logging.getLogger("django_fieldspace.contrib.icar.takeovers")

#: What can become of a resource: written, deleted, already so, older than what is stored, or owned
#: by another dataset or a protected source.
OUTCOMES = ("stored", "deleted", "unchanged", "outdated", "elsewhere")
WRITTEN = ("stored", "deleted")

RECEIPT_COLUMNS = ("source_id", *ReceiptValues._fields)

#: The number of the lock that exchanges take.
EXCHANGE_LOCK = int.from_bytes(b"FSICAR")


@dataclass(frozen=True)
class Sender:
    #: Where they may write.
    locations: Locations = None
    #: The link that the resources came over. Empty for a write that begins here.
    origin: str = ""
    generation: int = 0
    #: A pull cannot send a resource back, so it passes over those of other datasets.
    pulled: bool = False
    #: A full sync also restores what the link delivered and something here has changed since.
    in_full_sync: bool = False

    def reaches(self, location: Location | None) -> bool:
        return self.locations is None or location in self.locations


class Routed(NamedTuple):
    """An entry, and the backing that takes new resources of its type."""

    backing: Backing
    entry: Entry


class Takeover(NamedTuple):
    """An entry that replaces or deletes the resource of another source."""

    entry: Entry
    previous_source: str


@contextmanager
def write_lock() -> Iterator[None]:
    """Open a transaction in which no other exchange writes. A new sourceId has no row to lock."""
    connection = connections[database()]
    with orphaned_files.removed_on_failure(), writing(connection.alias):
        operations_for(connection).lock_exclusively(EXCHANGE_LOCK)
        yield


def apply(
    dataset: Dataset, entries: Sequence[Entry], sender: Sender, *, with_quota: bool = False
) -> Counter[str]:
    """Write the entries and count their outcomes, or raise ``Rejected`` having changed nothing."""
    routed = [_route(dataset, entry, sender) for entry in entries]
    resources.validate(entries)
    quota = Quota(routed) if with_quota else None
    with write_lock():
        return EntryWriter(dataset, routed, sender).write(quota)


def remove(dataset: Dataset, source_ids: Collection[str], origin: str = "") -> int:
    """Delete what a dataset holds under these sourceIds. Call it within ``write_lock()``.

    What a link takes back keeps its version, so the removal reaches only those who had it from us.
    """
    found = find_anywhere(source_ids)
    receipts = receipts_for(source_ids)
    routed = []
    for backing in reversed(dataset.backings):  # Events before the animals that they refer to.
        for source_id, stored in found.items():
            if stored.backing.name != backing.name or stored.location is None:
                continue
            receipt = receipts.get(source_id)
            version = receipt.version if origin and receipt else None
            deletion = Entry(source_id, "", stored.type, stored.location, version=version)
            routed.append(Routed(backing, deletion))
    sender = Sender(origin=origin, pulled=True, in_full_sync=True)
    outcomes = EntryWriter(dataset, routed, sender).write()
    return outcomes["deleted"]


def find_anywhere(source_ids: Collection[str]) -> dict[str, StoredResource]:
    """Return what any dataset has under these sourceIds. Call it within ``write_lock()``."""
    found: dict[str, StoredResource] = {}
    for backing in (*_model_backings(), StoreBacking("")):
        for source_id, stored in backing.find(source_ids).items():
            if stored.digest or source_id not in found:
                found[source_id] = stored
    return found


def _model_backings() -> list[Backing]:
    backings = (backing for dataset in get_datasets().values() for backing in dataset.backings)
    by_name = {item.name: item for item in backings if not isinstance(item, StoreBacking)}
    return list(by_name.values())


def _route(dataset: Dataset, entry: Entry, sender: Sender) -> Routed:
    if not sender.reaches(entry.location):
        problem = f"You may not push to {entry.location} in this dataset."
        raise Rejected(problem, entry.index, "location", 403)
    backing = dataset.backing_for(entry.type)
    if backing is None:
        types = ", ".join(dataset.types)
        problem = f"The dataset {dataset.name!r} does not take {entry.type!r}, only {types}."
        raise Rejected(problem, entry.index, "resourceType")
    source_id = backing.canonical(entry.source_id)
    if source_id != entry.source_id:
        entry = replace(entry, source_id=source_id)
    return Routed(backing, entry)


class EntryWriter:
    """Compares the entries of one array with what is stored, and writes those that are new."""

    def __init__(self, dataset: Dataset, routed: list[Routed], sender: Sender) -> None:
        self.dataset = dataset
        self.routed = routed
        self.sender = sender
        self.backings = {backing.name: backing for backing in dataset.backings}
        #: A resource that comes more than once is judged by its last state.
        self.last = {item.entry.source_id: item for item in routed}
        self.stored = find_anywhere(self.last.keys())
        self.receipts = receipts_for(self.last.keys())
        self.model_backings = _model_backings()
        self.deleted_at = self._own_deletions()
        self.now = version_now()
        #: A sender whose clock is far ahead must not outrank every later edit.
        self.ceiling = self.now + get_settings().MAX_FORCED_AHEAD_SECONDS * 1_000_000

    def write(self, quota: Quota | None = None) -> Counter[str]:
        targets = {}
        outcomes = {}
        for source_id, (backing, entry) in self.last.items():
            targets[source_id] = self._target(backing, entry)
            outcomes[source_id] = self._outcome(targets[source_id], entry)
            if quota and outcomes[source_id] in WRITTEN:
                quota.note(targets[source_id], entry, self._live(source_id))
        self._check_takeovers(outcomes)
        if quota:
            quota.check()

        to_write = []
        for backing, entry in self.routed:
            if outcomes[entry.source_id] not in WRITTEN:
                continue
            is_last = entry is self.last[entry.source_id].entry
            if is_last or (backing.sequential and backing is targets[entry.source_id]):
                to_write.append(entry)

        digests: dict[str, str] = {}
        for backing, run in groupby(to_write, lambda entry: targets[entry.source_id]):
            digests |= backing.write(list(run), self.stored)
        self._save_receipts(outcomes, digests)
        return Counter(outcomes.values())

    def _check_takeovers(self, outcomes: dict[str, str]) -> None:
        """Allow, skip or refuse each takeover. The protocol allows them; a dataset may not."""
        allowed = []
        skipped = []
        for takeover in self._takeovers(outcomes):
            if not self.dataset.protects_sources or self._was_settled_by_sender(takeover):
                allowed.append(takeover)
            elif self.sender.pulled:
                outcomes[takeover.entry.source_id] = "elsewhere"
                skipped.append(takeover)
            else:
                problem = (
                    f"A resource from the source {takeover.previous_source!r} has this sourceId. "
                    "Give each source ids of its own."
                )
                raise Rejected(problem, takeover.entry.index, "meta.sourceId", 409)
        for takeovers, outcome in ((allowed, "took its place"), (skipped, "were skipped")):
            if takeovers:
                log = partial(log_takeovers, self.dataset.name, takeovers, outcome)
                transaction.on_commit(log, database())

    def _takeovers(self, outcomes: dict[str, str]) -> list[Takeover]:
        sources = {
            source_id: stored.source
            for source_id, stored in self.stored.items()
            if stored.digest and outcomes.get(source_id) in WRITTEN
        }
        takeovers = []
        for _, entry in self.routed:
            if outcomes[entry.source_id] in ("outdated", "elsewhere"):
                continue
            previous = sources.pop(entry.source_id, None)
            if previous and entry.source and previous != entry.source:
                takeovers.append(Takeover(entry, previous))
            if entry.document is not None:
                sources[entry.source_id] = entry.source
        return takeovers

    def _was_settled_by_sender(self, takeover: Takeover) -> bool:
        """Whether the sender is a link, which has the last word on what it delivered."""
        receipt = self.receipts.get(takeover.entry.source_id)
        if self._live(takeover.entry.source_id) is None:
            return bool(self.sender.origin)
        return receipt is not None and self._is_own(receipt)

    def _live(self, source_id: str) -> StoredResource | None:
        """Return the stored resource, unless it is soft-deleted or left out."""
        stored = self.stored.get(source_id)
        return stored if stored and stored.digest else None

    def _target(self, backing: Backing, entry: Entry) -> Backing:
        """Return the backing to write to: the current one, if it is ours and takes the type."""
        live = self._live(entry.source_id)
        if live is None or live.backing.name not in self.backings:
            return backing
        current = self.backings[live.backing.name]
        if entry.document is None or current.takes(entry.type):
            return current
        return backing

    def _outcome(self, backing: Backing, entry: Entry) -> str:
        stored = self.stored.get(entry.source_id)
        live = self._live(entry.source_id)
        is_deletion = entry.document is None
        if is_deletion and live is None:
            return "unchanged"
        if stored and not self.sender.reaches(stored.location):
            if is_deletion and self._is_outdated(entry):
                return "outdated"
            problem = "This belongs to a location that you may not push to."
            raise Rejected(problem, entry.index, "meta.sourceId", 403)
        if self._belongs_elsewhere(entry, backing):
            if self.sender.pulled or self._is_echo(entry):
                return "elsewhere"
            problem = (
                "This is in use in another dataset or model. "
                "A sourceId is unique across the server."
            )
            raise Rejected(problem, entry.index, "meta.sourceId", 409)
        if live and not is_deletion and backing.is_unchanged(entry, live):
            return "unchanged"
        if self._is_outdated(entry):
            return "outdated"
        return "deleted" if is_deletion else "stored"

    def _belongs_elsewhere(self, entry: Entry, target: Backing) -> bool:
        stored = self.stored.get(entry.source_id)
        if stored is not None:
            return stored.backing.name != target.name
        return any(
            backing.reserves(entry.source_id) and backing.name != target.name
            for backing in self.model_backings
        )

    def _is_echo(self, entry: Entry) -> bool:
        if entry.version is None:
            return False
        if self._live(entry.source_id) is None:
            return True
        return entry.version <= self._version(entry.source_id)

    def _is_outdated(self, entry: Entry) -> bool:
        stored = self.stored.get(entry.source_id)
        receipt = self.receipts.get(entry.source_id)
        has_history = stored or receipt or entry.source_id in self.deleted_at
        if entry.version is None or not has_history:
            return False
        if receipt and self._is_own(receipt):
            stored_digest = stored.digest if stored else ""
            if receipt.digest == stored_digest or self.sender.in_full_sync:
                return False  # A link has the last word on what it delivered.
        if entry.document is None and stored and stored.location != entry.location:
            return True  # The sender saw it leave their locations, which is no deletion.
        if (
            receipt
            and not receipt.digest
            and not stored
            and receipt.location != str(entry.location)
        ):
            return False  # A herd that it left may report that later than the herd that it joined.
        return entry.version <= self._version(entry.source_id)

    def _is_own(self, receipt: ReceiptValues) -> bool:
        return bool(receipt.origin) and receipt.origin == self.sender.origin

    def _version(self, source_id: str) -> int:
        stored = self.stored.get(source_id)
        receipt = self.receipts.get(source_id)
        if stored is None:
            return current_version(receipt, "", self.deleted_at.get(source_id, 0))
        return current_version(receipt, stored.digest, stored.stamp)

    def _own_deletions(self) -> dict[str, int]:
        """Return the stamps of rows that we made and removed, which a peer may send back."""
        source = get_icar_settings().SOURCE
        echoes = [
            source_id
            for source_id, (_, entry) in self.last.items()
            if entry.version is not None and entry.source == source and source_id not in self.stored
        ]
        stamps: dict[str, int] = {}
        if echoes:
            for backing in self.model_backings:
                stamps |= backing.deleted_at(echoes)
        return stamps

    def _save_receipts(self, outcomes: dict[str, str], digests: dict[str, str]) -> None:
        rows = []
        for source_id, (_, entry) in self.last.items():
            previous = self.receipts.get(source_id)
            if source_id in digests:
                receipt = self._new_receipt(entry, digests[source_id])
            elif previous is not None:
                receipt = self._renewed_receipt(entry, previous, outcomes[source_id])
            else:
                continue
            if receipt != previous:
                rows.append((source_id, *receipt))
            if len(rows) == UPSERT_ROWS:
                upsert(Receipt, RECEIPT_COLUMNS, rows)
                rows = []
        upsert(Receipt, RECEIPT_COLUMNS, rows)

    def _new_receipt(self, entry: Entry, digest: str) -> ReceiptValues:
        if entry.version is None:
            version = max(self.now, self._version(entry.source_id) + 1)
        else:
            version = min(entry.version, self.ceiling)
        sender = self.sender
        return ReceiptValues(version, digest, sender.origin, sender.generation, str(entry.location))

    def _renewed_receipt(self, entry: Entry, receipt: ReceiptValues, outcome: str) -> ReceiptValues:
        """Return the receipt for a resource that came again and was not written."""
        if self._is_own(receipt):
            receipt = receipt._replace(generation=self.sender.generation)
        if outcome == "unchanged" and entry.version is not None:
            sent_version = min(entry.version, self.ceiling)
            receipt = receipt._replace(version=max(sent_version, receipt.version))
        return receipt


def log_takeovers(dataset: str, takeovers: Sequence[Takeover], outcome: str) -> None:
    """Log one line for an array, however many takeovers it has."""
    first = takeovers[0]
    logger.warning(
        "Dataset %r: %d item(s) had the sourceId of another source's resource, and %s. "
        "The first is %r at %s, held from %r and sent by %r. Give each source ids of its own.",
        dataset,
        len(takeovers),
        outcome,
        first.entry.source_id,
        first.entry.location,
        first.previous_source,
        first.entry.source,
    )


def old_receipts(older_than: timedelta) -> models.QuerySet[Receipt]:
    """Return the receipts of deletions that are this old.

    A deletion that a push has yet to deliver keeps its receipt, to be sent with its version.
    """
    receipts = Receipt.objects.using(database()).filter(digest="")
    if older_than:  # Versions can be ahead of the clock, and an age of zero means all of them.
        cutoff = version_now() - older_than // timedelta(microseconds=1)
        receipts = receipts.filter(version__lte=cutoff)
    return receipts.exclude(source_id__in=Delivery.objects.values("source_id"))


def purge(older_than: timedelta) -> int:
    """Remove old receipts in short transactions, and return how many."""
    old = old_receipts(older_than).order_by("pk")
    total = 0
    after = ""
    while True:
        source_ids = list(old.filter(pk__gt=after).values_list("pk", flat=True)[:BATCH])
        if not source_ids:
            return total
        with write_lock():
            count, _ = old.filter(pk__in=source_ids).delete()
        total += count
        after = source_ids[-1]
