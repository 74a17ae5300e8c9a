"""Applies resources to a dataset, in order and all or nothing. Pushes, pulls and imports all come here."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import groupby

from django.db import connections

from django_fieldspace.contrib.icar import schemas, versions
from django_fieldspace.contrib.icar.backings.base import Backing, Held
from django_fieldspace.contrib.icar.backings.store import StoreBacking
from django_fieldspace.contrib.icar.conf import get_icar_settings
from django_fieldspace.contrib.icar.datasets import Dataset, get_datasets
from django_fieldspace.contrib.icar.locations import Locations
from django_fieldspace.contrib.icar.models import Receipt, database
from django_fieldspace.contrib.icar.resources import Entry, Rejected
from django_fieldspace.contrib.icar.upserts import upsert
from django_fieldspace.contrib.icar.versions import Known
from django_fieldspace.tracking.transactions import writing

#: What can become of a resource: written, deleted, already so, older than what is held, or in another dataset.
OUTCOMES = ("stored", "deleted", "unchanged", "outdated", "elsewhere")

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


@contextmanager
def exclusively() -> Iterator[None]:
    """A transaction in which no other exchange writes: a sourceId that nobody holds has no row to lock."""
    connection = connections[database()]
    with writing(connection.alias):
        if connection.vendor == "postgresql":
            with connection.cursor() as cursor:
                cursor.execute(TAKE_TURN)
        yield


def apply(dataset: Dataset, entries: Sequence[Entry], sender: Sender) -> Counter[str]:
    """Returns the number of resources with each outcome. Raises ``Rejected``, having changed nothing."""
    routed = [_route(dataset, entry, sender) for entry in entries]
    schemas.validate(entries)
    with exclusively():
        return Batch(dataset, routed, sender).write()


def find_anywhere(source_ids: Collection[str]) -> dict[str, Held]:
    """What the server holds under these sourceIds, in any dataset. Call it within ``exclusively()``."""
    found: dict[str, Held] = {}
    for backing in (*_model_backings(), StoreBacking("")):
        for source_id, held in backing.find(source_ids).items():
            if held.digest or source_id not in found:
                found[source_id] = held
    return found


def _model_backings() -> list[Backing]:
    every = {backing.name: backing for dataset in get_datasets().values() for backing in dataset.backings}
    return [backing for backing in every.values() if not isinstance(backing, StoreBacking)]


def _route(dataset: Dataset, entry: Entry, sender: Sender) -> tuple[Backing, Entry]:
    if sender.locations is not None and entry.location not in sender.locations:
        raise Rejected(f"You may not push to {entry.location} in this dataset.", entry.index, "location", 403)
    if (backing := dataset.backing_for(entry.type)) is None:
        problem = f"The dataset {dataset.name!r} does not take {entry.type!r}, only {', '.join(dataset.types)}."
        raise Rejected(problem, entry.index, "resourceType")
    source_id = backing.canonical(entry.source_id)
    return backing, entry if source_id == entry.source_id else replace(entry, source_id=source_id)


class Batch:
    def __init__(self, dataset: Dataset, routed: list[tuple[Backing, Entry]], sender: Sender) -> None:
        self.routed, self.sender = routed, sender
        self.backings = {backing.name: backing for backing in dataset.backings}
        #: A resource that comes more than once is judged by its last state.
        self.last = {entry.source_id: (backing, entry) for backing, entry in routed}
        self.held = find_anywhere(self.last.keys())
        self.receipts = versions.receipts_for(self.last.keys())
        self.models = _model_backings()
        self.deleted = self._own_deletions()
        self.now, self.ceiling = versions.now(), versions.ceiling()

    def write(self) -> Counter[str]:
        outcomes, targets = {}, {}
        for source_id, (backing, entry) in self.last.items():
            targets[source_id] = target = self._target(backing, entry)
            outcomes[source_id] = self._judge(target, entry)
        due = [
            entry
            for backing, entry in self.routed
            if outcomes[entry.source_id] in ("stored", "deleted")
            and (entry is self.last[entry.source_id][1] or (backing.sequential and backing is targets[entry.source_id]))
        ]
        digests: dict[str, str] = {}
        for backing, run in groupby(due, lambda entry: targets[entry.source_id]):
            digests |= backing.write(list(run), self.held)
        self._keep_receipts(outcomes, digests)
        return Counter(outcomes.values())

    def _target(self, routed: Backing, entry: Entry) -> Backing:
        """A resource stays with the backing that has it, if that is this dataset's and takes its type."""
        held = self.held.get(entry.source_id)
        holder = self.backings.get(held.backing.name) if held and held.digest else None
        takes = holder and (entry.document is None or not holder.types or entry.type in holder.types)
        return holder if holder and takes else routed

    def _judge(self, backing: Backing, entry: Entry) -> str:
        held = self.held.get(entry.source_id)
        live = held if held and held.digest else None
        if entry.document is None and live is None:
            return "unchanged"
        here = held is not None and held.backing.name == backing.name
        if held and not self._may_touch(held):
            if entry.document is None and self._is_outdated(entry):
                return "outdated"
            raise Rejected("This belongs to a location that you may not push to.", entry.index, "meta.sourceId", 403)
        if not here and (held or self._is_reserved(entry, backing)):
            is_echo = entry.version is not None and (not live or entry.version <= self._version(entry.source_id))
            if self.sender.pulled or is_echo:
                return "elsewhere"
            problem = "This is in use in another dataset or model. A sourceId is unique across the server."
            raise Rejected(problem, entry.index, "meta.sourceId", 409)
        if live and entry.document is not None and backing.is_unchanged(entry, live):
            return "unchanged"
        if self._is_outdated(entry):
            return "outdated"
        return "deleted" if entry.document is None else "stored"

    def _is_reserved(self, entry: Entry, target: Backing) -> bool:
        return any(item.reserves(entry.source_id) and item.name != target.name for item in self.models)

    def _may_touch(self, held: Held) -> bool:
        return self.sender.locations is None or held.location in self.sender.locations

    def _is_outdated(self, entry: Entry) -> bool:
        held, known = self.held.get(entry.source_id), self.receipts.get(entry.source_id)
        if entry.version is None or not (held or known or entry.source_id in self.deleted):
            return False
        untouched = known is not None and known.digest == (held.digest if held else "")
        if known and self._is_own(known) and (untouched or self.sender.in_full_sync):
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
        digest, stamp = (held.digest, held.stamp) if held else ("", self.deleted.get(source_id, 0))
        return versions.current_version(self.receipts.get(source_id), digest, stamp)

    def _own_deletions(self) -> dict[str, int]:
        """Rows that this project made and removed again, which a peer may still be sending back."""
        source = get_icar_settings().SOURCE
        echoes = [
            source_id
            for source_id, (_, entry) in self.last.items()
            if entry.version is not None and entry.source == source and source_id not in self.held
        ]
        if not echoes:
            return {}
        return {key: stamp for backing in self.models for key, stamp in backing.deleted_at(echoes).items()}

    def _keep_receipts(self, outcomes: dict[str, str], digests: dict[str, str]) -> None:
        rows, origin, generation = [], self.sender.origin, self.sender.generation
        for source_id, (_, entry) in self.last.items():
            known = self.receipts.get(source_id)
            sent = None if entry.version is None else min(entry.version, self.ceiling)
            if source_id in digests:
                version = max(self.now, self._version(source_id) + 1) if sent is None else sent
                fresh = Known(version, digests[source_id], origin, generation, str(entry.location))
            elif known is None:
                continue
            else:
                fresh = known._replace(generation=generation) if self._is_own(known) else known
                if outcomes[source_id] == "unchanged" and sent is not None:
                    fresh = fresh._replace(version=max(sent, known.version))
            if fresh != known:
                rows.append((source_id, *fresh))
        upsert(Receipt, ("source_id", *Known._fields), rows)


def remove(dataset: Dataset, source_ids: Collection[str], origin: str = "") -> int:
    """Delete what a dataset holds under these sourceIds. Call it within ``exclusively()``.

    What a link takes back keeps its version, so the removal reaches only those who had it from us.
    """
    held, receipts = find_anywhere(source_ids), versions.receipts_for(source_ids)
    routed = [
        (backing, Entry(source_id, "", item.type, item.location, version=known.version if origin and known else None))
        for backing in reversed(dataset.backings)  # Events before the animals that they refer to.
        for source_id, item in held.items()
        if item.backing.name == backing.name and item.location
        for known in [receipts.get(source_id)]
    ]
    return Batch(dataset, routed, Sender(origin=origin, pulled=True, in_full_sync=True)).write()["deleted"]
