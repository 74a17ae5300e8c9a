"""``manage.py icar_import``: load a JSON file into a dataset."""

from __future__ import annotations

import sys
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from django.core.management.base import CommandError, CommandParser
from tqdm import tqdm

from django_fieldspace.contrib.icar import writes
from django_fieldspace.contrib.icar.conf import get_icar_settings
from django_fieldspace.contrib.icar.datasets import Dataset, force_full_sync
from django_fieldspace.contrib.icar.management.base import IcarCommand, location, summary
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
        """Fill in the item, and return whether its sourceId was taken from ``id``."""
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


class Command(IcarCommand):
    help = (
        "Load a JSON array of ICAR resources, or a collection with 'member', into a dataset. "
        "All or nothing."
    )

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("file", help="The file, or - for standard input.")
        parser.add_argument("dataset", help="The local dataset to write to.")
        parser.add_argument("--type", help="The resourceType of items that have none.")
        parser.add_argument("--source", help="The meta.source of items that have none.")
        parser.add_argument(
            "--location", type=location, metavar="SCHEME/ID", help="For items that have none."
        )
        parser.add_argument(
            "--source-id-from-id", action="store_true", help="Take a missing meta.sourceId from id."
        )
        parser.add_argument(
            "--id-prefix", default="", help="Put this before each sourceId that is taken from id."
        )
        parser.add_argument("--encoding", help="For a file that is not Unicode, such as cp1252.")
        parser.add_argument(
            "--replace",
            action="store_true",
            help="Reload: delete what the file lacks, and force a full sync.",
        )

    def handle(self, *, file: str, verbosity: int, **options: Any) -> None:
        dataset = self.get_dataset(options["dataset"])
        if options["id_prefix"] and not options["source_id_from_id"]:
            raise CommandError("--id-prefix does nothing without --source-id-from-id.")
        if options["replace"] and len(dataset.stores) < len(dataset.backings):
            raise CommandError(
                f"--replace is for the built-in store, and {dataset.name!r} has models."
            )
        defaults = Defaults(
            type=options["type"],
            source=options["source"],
            location=options["location"],
            source_id_from_id=options["source_id_from_id"],
            id_prefix=options["id_prefix"],
        )
        if options["encoding"]:
            _check_encoding(options["encoding"])
        raw = _read(file)
        try:
            document = _load(raw, options["encoding"])
            with self.bar(verbosity) as bar:
                counts = _import(dataset, document, defaults, options["replace"], bar)
        except documents.DocumentError as error:
            message = f"{file} {error}"
            if isinstance(error.__cause__, UnicodeError):
                message += " Name its encoding with --encoding."
            raise CommandError(message) from error
        except Rejected as error:
            raise CommandError(f"Nothing was imported from {file}. {error}") from error
        if verbosity:
            self.stdout.write(f"Import into {dataset.name}: {summary(counts)}.")


def _check_encoding(name: str) -> None:
    try:
        b"a\0\0\0".decode(name, "replace")  # Empty bytes would decode without a look at the name.
    except LookupError as error:
        raise CommandError(f"{name!r} is not a text encoding. Try cp1252 or latin-1.") from error


def _read(file: str) -> bytes:
    try:
        return sys.stdin.buffer.read() if file == "-" else Path(file).read_bytes()
    except OSError as error:
        raise CommandError(f"Cannot read {file}: {error.strerror}.") from error


def _load(raw: bytes, encoding: str | None) -> Any:
    """Parse a file of any size, which may hold as many values as pushes of that size could."""
    settings = get_icar_settings()
    pushes = len(raw) // settings.MAX_PUSH_BYTES + 1
    return documents.loads(documents.decode(raw, encoding), settings.value_limit(pushes))


def _import(
    dataset: Dataset, document: object, defaults: Defaults, replace: bool, bar: tqdm[Any]
) -> Counter[str]:
    """Import all or nothing. ``replace`` also deletes all else, and forces a full sync."""
    entries, derived = _entries(document, defaults)
    counts: Counter[str] = Counter()
    with writes.write_lock():
        if replace:
            for batch in batches(_stale(dataset, entries)):
                counts["deleted"] += writes.remove(dataset, batch)
            force_full_sync(dataset.name)
        else:
            _refuse_collisions(derived)
        to_write = _without_superseded(dataset, entries)
        bar.total = len(to_write)
        for start in range(0, len(to_write), BATCH):
            part = to_write[start : start + BATCH]
            counts += writes.apply(dataset, part, writes.Sender())
            bar.update(len(part))
    return counts


def _entries(document: object, defaults: Defaults) -> tuple[list[Entry], dict[str, Entry]]:
    """Return every entry, and the first under each sourceId that was taken from an ``id``."""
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
    """Return the sourceIds that the dataset's stores have and the entries lack."""
    kept = {entry.source_id for entry in entries}
    return [key for store in dataset.stores for key in store.source_ids() if key not in kept]


def _without_superseded(dataset: Dataset, entries: list[Entry]) -> list[Entry]:
    """Drop a resource's earlier states, which a second import in batches would replay."""
    last = {entry.source_id: entry for entry in entries}
    to_write = []
    for entry in entries:
        backing = dataset.backing_for(entry.type)
        # An entry that nothing takes is kept, to be refused.
        if entry is last[entry.source_id] or backing is None or backing.sequential:
            to_write.append(entry)
    return to_write


def _refuse_collisions(derived: dict[str, Entry]) -> None:
    """Refuse a sourceId that another type has: an ``id`` is unique only within its type."""
    for source_id, stored in writes.find_anywhere(derived.keys()).items():
        entry = derived.get(source_id)
        if entry and stored.digest and stored.type != entry.type:
            problem = (
                f"{source_id!r} is already the sourceId of a {stored.type}. "
                "Keep them apart with --id-prefix."
            )
            raise Rejected(problem, entry.index, "id")
