"""Loads resources from a JSON file."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from django_fieldspace import documents
from django_fieldspace.contrib.icar import writes
from django_fieldspace.contrib.icar.datasets import Dataset, force_full_sync
from django_fieldspace.contrib.icar.locations import Location
from django_fieldspace.contrib.icar.resources import CONTEXT, CONTINUATION, Entry, Rejected, is_marker, parse_entry
from django_fieldspace.models.relations import batches

BATCH = 5_000
OPTION_FOR = {
    "resourceType": "--type",
    "location": "--location",
    "meta": "--source and --source-id-from-id",
    "meta.source": "--source",
    "meta.sourceId": "--source-id-from-id",
}


@dataclass(frozen=True)
class Defaults:
    """What to supply where an item lacks it. Nothing that an item has is replaced."""

    type: str | None = None
    source: str | None = None
    location: Location | None = None
    source_id_from_id: bool = False
    id_prefix: str = ""

    def fill(self, item: dict[str, Any], index: int) -> bool:
        """Returns whether the sourceId was taken from ``id``."""
        if self.type and item.get("resourceType") is None:
            item["resourceType"] = self.type
        if self.location and item.get("location") is None:
            item["location"] = self.location.as_json()
        if item.get("meta") is None and (self.source or self.source_id_from_id):
            item["meta"] = {}
        if not isinstance(meta := item.get("meta"), dict):
            return False
        if self.source and meta.get("source") is None:
            meta["source"] = self.source
        if not self.source_id_from_id or meta.get("sourceId") is not None:
            return False
        if type(item.get("id")) not in (str, int) or item["id"] == "":
            raise Rejected("There is no string or whole number here to take the sourceId from.", index, "id")
        meta["sourceId"] = f"{self.id_prefix}{item['id']}"
        return True


def import_file(
    dataset: Dataset,
    raw: bytes,
    defaults: Defaults,
    *,
    encoding: str | None = None,
    replace: bool = False,
    progress: Callable[[int, int], object] = lambda done, total: None,
) -> Counter[str]:
    """All or nothing. ``replace`` also empties the dataset's stores of all else, and forces a full sync."""
    entries, derived = _entries(documents.loads(documents.decode(raw, encoding)), defaults)
    counts: Counter[str] = Counter()
    with writes.exclusively():
        if replace:
            kept = {entry.source_id for entry in entries}
            stale = [source_id for store in dataset.stores for source_id in store.source_ids() if source_id not in kept]
            for some in batches(stale):
                counts["deleted"] += writes.remove(dataset, some)
            force_full_sync(dataset.name)
        else:
            _refuse_collisions(derived)
        due = _without_superseded(dataset, entries)
        for start in range(0, len(due), BATCH):
            counts += writes.apply(dataset, due[start : start + BATCH], writes.Sender())
            progress(min(start + BATCH, len(due)), len(due))
    return counts


def _entries(document: Any, defaults: Defaults) -> tuple[list[Entry], dict[str, Entry]]:
    items = document.get("member") if isinstance(document, dict) else document
    if not isinstance(items, list):
        raise Rejected("The file must hold an array of resources, or a collection with a 'member' array.")
    entries: list[Entry] = []
    derived: dict[str, Entry] = {}
    for index, item in enumerate(items):
        if is_marker(item, CONTEXT) or is_marker(item, CONTINUATION):  # A saved feed page.
            continue
        from_id = isinstance(item, dict) and defaults.fill(item, index)
        try:
            entries.append(entry := parse_entry(item, index))
        except Rejected as error:
            if error.path in OPTION_FOR and error.problem == "This property is required.":
                raise Rejected(f"{error.problem} Supply it with {OPTION_FOR[error.path]}.", index, error.path) from None
            raise
        if from_id:
            first = derived.setdefault(entry.source_id, entry)
            if (first.type, first.location) != (entry.type, entry.location):
                raise Rejected(f"Item {first.index} has the same id, but another type or location.", index, "id")
    return entries, derived


def _without_superseded(dataset: Dataset, entries: list[Entry]) -> list[Entry]:
    """The file is applied in batches, and importing it again must not replay a resource's earlier states."""
    last = {entry.source_id: entry for entry in entries}
    return [
        entry
        for entry in entries
        if entry is last[entry.source_id] or (backing := dataset.backing_for(entry.type)) is None or backing.sequential
    ]


def _refuse_collisions(derived: dict[str, Entry]) -> None:
    """An ``id`` need only be unique within its type, so as a sourceId it can hit an unrelated resource."""
    for source_id, held in writes.find_anywhere(derived.keys()).items():
        entry = derived.get(source_id)
        if entry and held.digest and held.type != entry.type:
            problem = f"{source_id!r} is already the sourceId of a {held.type}. Keep them apart with --id-prefix."
            raise Rejected(problem, entry.index, "id")
