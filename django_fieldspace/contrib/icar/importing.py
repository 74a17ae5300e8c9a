"""Loads resources from a JSON file."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from django_fieldspace.contrib.icar import writes
from django_fieldspace.contrib.icar.conf import get_icar_settings
from django_fieldspace.contrib.icar.datasets import Dataset, force_full_sync
from django_fieldspace.contrib.icar.resources import (
    CONTEXT,
    CONTINUATION,
    REQUIRED,
    Entry,
    Location,
    Rejected,
    is_marker,
    parse_entry,
)
from django_fieldspace.models import documents
from django_fieldspace.models.deletion import batches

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
        meta = item.get("meta")
        if not isinstance(meta, dict):
            return False
        if self.source and meta.get("source") is None:
            meta["source"] = self.source
        if not self.source_id_from_id or meta.get("sourceId") is not None:
            return False
        if type(item.get("id")) not in (str, int) or item["id"] == "":
            raise Rejected(
                "There is no string or whole number here to take the sourceId from.", index, "id"
            )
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
    """All or nothing. ``replace`` also empties the stores of all else, and forces a full sync."""
    # A file may be of any size, and hold as many values as pushes of that size could.
    settings = get_icar_settings()
    pushes = len(raw) // settings.MAX_PUSH_BYTES + 1
    document = documents.loads(documents.decode(raw, encoding), settings.value_limit(pushes))
    entries, derived = _entries(document, defaults)
    counts: Counter[str] = Counter()
    with writes.exclusively():
        if replace:
            for batch in batches(_stale(dataset, entries)):
                counts["deleted"] += writes.remove(dataset, batch)
            force_full_sync(dataset.name)
        else:
            _refuse_collisions(derived)
        due = _without_superseded(dataset, entries)
        for start in range(0, len(due), BATCH):
            end = min(start + BATCH, len(due))
            counts += writes.apply(dataset, due[start:end], writes.Sender())
            progress(end, len(due))
    return counts


def _entries(document: object, defaults: Defaults) -> tuple[list[Entry], dict[str, Entry]]:
    """Every entry, and the first under each sourceId that was taken from an ``id``."""
    items = document.get("member") if isinstance(document, dict) else document
    if not isinstance(items, list):
        raise Rejected(
            "The file must hold an array of resources, or a collection with a 'member' array."
        )
    entries: list[Entry] = []
    derived: dict[str, Entry] = {}
    for index, item in enumerate(items):
        if is_marker(item, CONTEXT) or is_marker(item, CONTINUATION):  # A saved feed page.
            continue
        from_id = isinstance(item, dict) and defaults.fill(item, index)
        entry = _parse(item, index)
        entries.append(entry)
        if from_id:
            first = derived.setdefault(entry.source_id, entry)
            if (first.type, first.location) != (entry.type, entry.location):
                problem = f"Item {first.index} has the same id, but another type or location."
                raise Rejected(problem, index, "id")
    return entries, derived


def _parse(item: object, index: int) -> Entry:
    try:
        return parse_entry(item, index)
    except Rejected as error:
        if error.path in OPTION_FOR and error.problem == REQUIRED:
            problem = f"{REQUIRED} Supply it with {OPTION_FOR[error.path]}."
            raise Rejected(problem, index, error.path) from None
        raise


def _stale(dataset: Dataset, entries: list[Entry]) -> list[str]:
    """The sourceIds that the dataset's stores have and the entries lack."""
    kept = {entry.source_id for entry in entries}
    stale = []
    for store in dataset.stores:
        stale += [source_id for source_id in store.source_ids() if source_id not in kept]
    return stale


def _without_superseded(dataset: Dataset, entries: list[Entry]) -> list[Entry]:
    """The file is applied in batches, and a second import must not replay earlier states."""
    last = {entry.source_id: entry for entry in entries}
    due = []
    for entry in entries:
        backing = dataset.backing_for(entry.type)
        # An entry that nothing takes is kept, to be refused.
        if entry is last[entry.source_id] or backing is None or backing.sequential:
            due.append(entry)
    return due


def _refuse_collisions(derived: dict[str, Entry]) -> None:
    """An ``id`` is unique only within its type, so as a sourceId it can hit another resource."""
    for source_id, held in writes.find_anywhere(derived.keys()).items():
        entry = derived.get(source_id)
        if entry and held.digest and held.type != entry.type:
            problem = (
                f"{source_id!r} is already the sourceId of a {held.type}. "
                "Keep them apart with --id-prefix."
            )
            raise Rejected(problem, entry.index, "id")
