"""``manage.py icar_import``: load a JSON file into a dataset."""

import sys
from pathlib import Path
from typing import Any

from django.core.management.base import CommandError, CommandParser

from django_fieldspace.contrib.icar.importing import Defaults, import_file
from django_fieldspace.contrib.icar.management.base import IcarCommand, location, summary
from django_fieldspace.contrib.icar.resources import Rejected
from django_fieldspace.models import documents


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
        with self.bar(verbosity) as bar:

            def progress(done: int, total: int) -> None:
                bar.total = total
                bar.update(done - bar.n)

            try:
                counts = import_file(
                    dataset,
                    raw,
                    defaults,
                    encoding=options["encoding"],
                    replace=options["replace"],
                    progress=progress,
                )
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
