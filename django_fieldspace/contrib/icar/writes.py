"""Applies resources to a dataset, in order and all or nothing, for pushes, pulls and imports."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import partial
from itertools import groupby
from typing import NamedTuple

from django.db import connections, models, transaction

from django_fieldspace.api.write import orphaned_files
from django_fieldspace.backends.transactions import writing
from django_fieldspace.contrib.icar import resources
from django_fieldspace.contrib.icar.backings.base import Backing, Held
from django_fieldspace.contrib.icar.backings.store import UPSERT_ROWS, Quota, StoreBacking, upsert
from django_fieldspace.contrib.icar.conf import get_icar_settings
from django_fieldspace.contrib.icar.datasets import Dataset, get_datasets
from django_fieldspace.contrib.icar.models import Delivery, Receipt, database
from django_fieldspace.contrib.icar.resources import Entry, Known, Location, Locations, Rejected
from django_fieldspace.models.deletion import BATCH

# Notices when one source writes under a sourceId that another's resource has.

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Takeover:
    entry: Entry
    #: The source of the resource that the entry replaces or deletes.
    previous_source: str

    def refusal(self) -> Rejected:
        problem = (
            f"A resource from the source {self.previous_source!r} has this sourceId. "
            "Give each source ids of its own."
        )
        return Rejected(problem, self.entry.index, "meta.sourceId", 409)


def find_takeovers(entries: Iterable[Entry], held: Mapping[str, str]) -> Iterator[Takeover]:
    """``held`` has the source of each resource as it is before the first entry."""
    sources = dict(held)
    for entry in entries:
        previous = sources.pop(entry.source_id, None)
        if previous and entry.source and previous != entry.source:
            yield Takeover(entry, previous)
        if entry.document is not None:
            sources[entry.source_id] = entry.source


def log_takeovers(dataset: str, takeovers: Sequence[Takeover], outcome: str) -> None:
    """One line for an array, however many it has."""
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


# Applies resources to a dataset, in order and all or nothing, for pushes, pulls and imports.

#: What can become of a resource: written, deleted, already so, older than what is held, or held
#: by another dataset or a protected source.
OUTCOMES = ("stored", "deleted", "unchanged", "outdated", "elsewhere")

RECEIPT_COLUMNS = ("source_id", *Known._fields)

#: The lock's number is "FSICAR" in ASCII.
TAKE_TURN = f"SELECT pg_advisory_xact_lock({int.from_bytes(b'FSICAR')})"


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


@contextmanager
def exclusively() -> Iterator[None]:
    """A transaction in which no other exchange writes. A new sourceId has no row to lock."""
    connection = connections[database()]
    with orphaned_files.removed_on_failure(), writing(connection.alias):
        if connection.vendor == "postgresql":
            with connection.cursor() as cursor:
                cursor.execute(TAKE_TURN)
        yield


def apply(
    dataset: Dataset, entries: Sequence[Entry], sender: Sender, *, with_quota: bool = False
) -> Counter[str]:
    """Counts the resources with each outcome, or raises ``Rejected`` having changed nothing."""
    routed = [_route(dataset, entry, sender) for entry in entries]
    resources.validate(entries)
    quota = Quota(routed) if with_quota else None
    with exclusively():
        return Intake(dataset, routed, sender).write(quota)


def find_anywhere(source_ids: Collection[str]) -> dict[str, Held]:
    """What any dataset holds under these sourceIds. Call it within ``exclusively()``."""
    found: dict[str, Held] = {}
    for backing in (*_model_backings(), StoreBacking("")):
        for source_id, held in backing.find(source_ids).items():
            if held.digest or source_id not in found:
                found[source_id] = held
    return found


def _model_backings() -> list[Backing]:
    by_name = {}
    for dataset in get_datasets().values():
        for backing in dataset.backings:
            if not isinstance(backing, StoreBacking):
                by_name[backing.name] = backing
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


class Intake:
    """Judges the entries of one array against what is held, and writes those that are news."""

    def __init__(self, dataset: Dataset, routed: list[Routed], sender: Sender) -> None:
        self.dataset = dataset
        self.routed = routed
        self.sender = sender
        self.backings = {backing.name: backing for backing in dataset.backings}
        #: A resource that comes more than once is judged by its last state.
        self.last = {item.entry.source_id: item for item in routed}
        self.held = find_anywhere(self.last.keys())
        self.receipts = resources.receipts_for(self.last.keys())
        self.model_backings = _model_backings()
        self.deleted_at = self._own_deletions()
        self.now = resources.now()
        self.ceiling = resources.ceiling()

    def write(self, quota: Quota | None = None) -> Counter[str]:
        targets = {}
        outcomes = {}
        for source_id, (backing, entry) in self.last.items():
            targets[source_id] = self._target(backing, entry)
            outcomes[source_id] = self._judge(targets[source_id], entry)
            if quota and outcomes[source_id] in ("stored", "deleted"):
                quota.note(targets[source_id], entry, self._live(source_id))
        self._settle_takeovers(outcomes)
        if quota:
            quota.check()

        due = []
        for backing, entry in self.routed:
            if outcomes[entry.source_id] not in ("stored", "deleted"):
                continue
            is_last = entry is self.last[entry.source_id].entry
            if is_last or (backing.sequential and backing is targets[entry.source_id]):
                due.append(entry)

        digests: dict[str, str] = {}
        for backing, run in groupby(due, lambda entry: targets[entry.source_id]):
            digests |= backing.write(list(run), self.held)
        self._keep_receipts(outcomes, digests)
        return Counter(outcomes.values())

    def _settle_takeovers(self, outcomes: dict[str, str]) -> None:
        """The protocol lets one source replace another's resource. A dataset may forbid it."""
        allowed = []
        skipped = []
        for takeover in self._takeovers(outcomes):
            if not self.dataset.protects_sources or self._was_settled_by_sender(takeover):
                allowed.append(takeover)
            elif self.sender.pulled:
                outcomes[takeover.entry.source_id] = "elsewhere"
                skipped.append(takeover)
            else:
                raise takeover.refusal()
        for takeovers, outcome in ((allowed, "took its place"), (skipped, "were skipped")):
            if takeovers:
                log = partial(log_takeovers, self.dataset.name, takeovers, outcome)
                transaction.on_commit(log, database())

    def _takeovers(self, outcomes: dict[str, str]) -> list[Takeover]:
        held_sources = {
            source_id: held.source
            for source_id, held in self.held.items()
            if held.digest and outcomes.get(source_id) in ("stored", "deleted")
        }
        entries = (
            entry
            for _, entry in self.routed
            if outcomes[entry.source_id] not in ("outdated", "elsewhere")
        )
        return list(find_takeovers(entries, held_sources))

    def _was_settled_by_sender(self, takeover: Takeover) -> bool:
        """A link has the last word on what it delivered."""
        known = self.receipts.get(takeover.entry.source_id)
        if self._live(takeover.entry.source_id) is None:
            return bool(self.sender.origin)
        return known is not None and self._is_own(known)

    def _live(self, source_id: str) -> Held | None:
        """What is held, unless it is soft-deleted or left out."""
        held = self.held.get(source_id)
        return held if held and held.digest else None

    def _target(self, backing: Backing, entry: Entry) -> Backing:
        """A resource stays with its holder, if that is this dataset's and takes its type."""
        live = self._live(entry.source_id)
        if live is None or live.backing.name not in self.backings:
            return backing
        holder = self.backings[live.backing.name]
        if entry.document is None or holder.takes(entry.type):
            return holder
        return backing

    def _judge(self, backing: Backing, entry: Entry) -> str:
        held = self.held.get(entry.source_id)
        live = self._live(entry.source_id)
        is_deletion = entry.document is None
        if is_deletion and live is None:
            return "unchanged"
        if held and not self.sender.reaches(held.location):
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
        held = self.held.get(entry.source_id)
        if held is not None:
            return held.backing.name != target.name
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
        held = self.held.get(entry.source_id)
        known = self.receipts.get(entry.source_id)
        has_history = held or known or entry.source_id in self.deleted_at
        if entry.version is None or not has_history:
            return False
        if known and self._is_own(known):
            held_digest = held.digest if held else ""
            if known.digest == held_digest or self.sender.in_full_sync:
                return False  # A link has the last word on what it delivered.
        if entry.document is None and held and held.location != entry.location:
            return True  # The sender saw it leave their locations, which is no deletion.
        if known and not known.digest and not held and known.location != str(entry.location):
            return False  # A herd that it left may report that later than the herd that it joined.
        return entry.version <= self._version(entry.source_id)

    def _is_own(self, known: Known) -> bool:
        return bool(known.origin) and known.origin == self.sender.origin

    def _version(self, source_id: str) -> int:
        held = self.held.get(source_id)
        known = self.receipts.get(source_id)
        if held is None:
            return resources.current_version(known, "", self.deleted_at.get(source_id, 0))
        return resources.current_version(known, held.digest, held.stamp)

    def _own_deletions(self) -> dict[str, int]:
        """The stamps of rows that this project made and removed, which a peer may send back."""
        source = get_icar_settings().SOURCE
        echoes = [
            source_id
            for source_id, (_, entry) in self.last.items()
            if entry.version is not None and entry.source == source and source_id not in self.held
        ]
        stamps: dict[str, int] = {}
        if echoes:
            for backing in self.model_backings:
                stamps |= backing.deleted_at(echoes)
        return stamps

    def _keep_receipts(self, outcomes: dict[str, str], digests: dict[str, str]) -> None:
        rows = []
        for source_id, (_, entry) in self.last.items():
            known = self.receipts.get(source_id)
            if source_id in digests:
                receipt = self._new_receipt(entry, digests[source_id])
            elif known is not None:
                receipt = self._renewed_receipt(entry, known, outcomes[source_id])
            else:
                continue
            if receipt != known:
                rows.append((source_id, *receipt))
            if len(rows) == UPSERT_ROWS:
                upsert(Receipt, RECEIPT_COLUMNS, rows)
                rows = []
        upsert(Receipt, RECEIPT_COLUMNS, rows)

    def _new_receipt(self, entry: Entry, digest: str) -> Known:
        if entry.version is None:
            version = max(self.now, self._version(entry.source_id) + 1)
        else:
            version = min(entry.version, self.ceiling)
        sender = self.sender
        return Known(version, digest, sender.origin, sender.generation, str(entry.location))

    def _renewed_receipt(self, entry: Entry, known: Known, outcome: str) -> Known:
        """For a resource that came again and was not written."""
        if self._is_own(known):
            known = known._replace(generation=self.sender.generation)
        if outcome == "unchanged" and entry.version is not None:
            sent_version = min(entry.version, self.ceiling)
            known = known._replace(version=max(sent_version, known.version))
        return known


def remove(dataset: Dataset, source_ids: Collection[str], origin: str = "") -> int:
    """Delete what a dataset holds under these sourceIds. Call it within ``exclusively()``.

    What a link takes back keeps its version, so the removal reaches only those who had it from us.
    """
    found = find_anywhere(source_ids)
    receipts = resources.receipts_for(source_ids)
    routed = []
    for backing in reversed(dataset.backings):  # Events before the animals that they refer to.
        for source_id, held in found.items():
            if held.backing.name != backing.name or held.location is None:
                continue
            known = receipts.get(source_id)
            version = known.version if origin and known else None
            deletion = Entry(source_id, "", held.type, held.location, version=version)
            routed.append(Routed(backing, deletion))
    sender = Sender(origin=origin, pulled=True, in_full_sync=True)
    outcomes = Intake(dataset, routed, sender).write()
    return outcomes["deleted"]


# Forgets the versions of resources that were deleted long ago.


def old_receipts(older_than: timedelta) -> models.QuerySet[Receipt]:
    """A deletion that a push has yet to deliver keeps its receipt, to be sent with its version."""
    receipts = Receipt.objects.using(database()).filter(digest="")
    if older_than:  # Versions can be ahead of the clock, and an age of zero means all of them.
        cutoff = resources.now() - older_than // timedelta(microseconds=1)
        receipts = receipts.filter(version__lte=cutoff)
    return receipts.exclude(source_id__in=Delivery.objects.values("source_id"))


def purge(older_than: timedelta) -> int:
    """Returns how many were removed. It works in short transactions."""
    old = old_receipts(older_than).order_by("pk")
    total = 0
    after = ""
    while True:
        source_ids = list(old.filter(pk__gt=after).values_list("pk", flat=True)[:BATCH])
        if not source_ids:
            return total
        with exclusively():
            count, _ = old.filter(pk__in=source_ids).delete()
        total += count
        after = source_ids[-1]
