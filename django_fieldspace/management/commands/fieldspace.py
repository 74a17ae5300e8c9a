"""``manage.py fieldspace``: look after synced models' feeds, and write the client's schema."""

import re
from argparse import ArgumentTypeError
from collections.abc import Iterator
from datetime import timedelta
from pathlib import Path
from typing import Any

from django.apps import apps
from django.core.management.base import BaseCommand, CommandError, CommandParser
from django.db import DEFAULT_DB_ALIAS, DatabaseError, connections, models, router
from django.template.defaultfilters import pluralize
from tqdm import tqdm

from django_fieldspace import feed
from django_fieldspace.api.idempotency.receipts import purge_receipts
from django_fieldspace.backends.transactions import is_supported
from django_fieldspace.client_schema import files
from django_fieldspace.client_schema.collections import describe_router
from django_fieldspace.declarations import concrete, is_synced
from django_fieldspace.models.deletion import forget_cleared_links
from django_fieldspace.models.tables import Receipt

UNITS = {"s": "seconds", "m": "minutes", "h": "hours", "d": "days", "w": "weeks"}
COLUMNS = ("model", "database", "triggers", "head", "live_rows", "tombstones", "horizon", "reset")

#: A synced model, and the alias of a database that holds it.
Target = tuple[type[models.Model], str]


def age(text: str) -> timedelta:
    match = re.fullmatch(r"(\d{1,7}(?:\.\d+)?)\s*([a-z]*)", text.strip().lower(), re.ASCII)
    if match:
        amount, suffix = match.groups()
        unit = UNITS.get(suffix[:1] or "d")
        if unit and unit.startswith(suffix):
            return timedelta(**{unit: float(amount)})
    raise ArgumentTypeError(f"{text!r} is not an age. Write it like 90d, 12h, 30m, 45s or 2w.")


def add_purge_arguments(parser: CommandParser) -> None:
    ages = "90d, 12h, 30m, 45s or 2w. 0 is all."
    parser.add_argument("--older-than", type=age, required=True, metavar="AGE", help=ages)
    parser.add_argument("--dry-run", action="store_true", help="Count, and remove nothing.")


def add_schema_arguments(parser: CommandParser) -> None:
    parser.add_argument(
        "--output", required=True, metavar="FILE", help="The module. Its .d.ts goes beside it."
    )
    parser.add_argument(
        "--check", action="store_true", help="Write nothing, and fail if a file is out of date."
    )
    parser.add_argument("--url", help="Where the router is mounted, if there are several.")
    parser.add_argument(
        "--untyped",
        action="append",
        metavar="COLLECTION",
        help="Leave a collection without types and checks. It can be repeated.",
    )


def database_failure(error: Exception) -> CommandError:
    return CommandError(f"The database refused: {error}. Has `manage.py migrate` been run?")


class Command(BaseCommand):
    help = (
        "Show the state of synced models, purge old tombstones, make a model's clients resync, "
        "or write the JavaScript client's schema."
    )

    def add_arguments(self, parser: CommandParser) -> None:
        actions = parser.add_subparsers(dest="action", required=True)
        status = actions.add_parser(
            "status", help="Show each feed. Fails if triggers need `migrate`."
        )
        purge = actions.add_parser(
            "purge",
            help="Remove old tombstones and expired idempotency keys. Soft-deleted rows stay.",
        )
        add_purge_arguments(purge)
        resync = actions.add_parser("resync", help="Make every client of a model start again.")
        resync.add_argument(
            "--all", action="store_true", help="Every synced model, as after restoring a backup."
        )
        resync.add_argument(
            "--ahead",
            type=age,
            default="0",
            metavar="AGE",
            help="Also move the clock this far past now.",
        )
        for action in (status, purge, resync):
            action.add_argument(
                "models", nargs="*", metavar="MODEL", help="As app_label.ModelName."
            )
            action.add_argument(
                "--database", choices=tuple(connections), help="Default: the router's choice."
            )
        add_schema_arguments(
            actions.add_parser("schema", help="Write the client's schema from the serializers.")
        )

    def handle(self, *, action: str, **options: Any) -> None:
        if action == "schema":
            self._schema(**options)
        else:
            self._maintain(action, **options)

    def _schema(
        self, output: str, check: bool, url: str | None, untyped: list[str] | None, **options: Any
    ) -> None:
        stale = files.stale_among(files.render(Path(output), describe_router(url, untyped or ())))
        names = " and ".join(map(str, stale))
        if stale and check:
            raise CommandError(f"Missing or out of date: {names}. Run this again without --check.")
        files.write(stale)
        if options["verbosity"]:
            self.stdout.write(f"Wrote {names}." if stale else "The schema is up to date.")

    def _maintain(
        self, action: str, models: list[str], database: str | None, **options: Any
    ) -> None:
        if action == "resync" and bool(models) == options["all"]:
            raise CommandError("Name the models to resync, or pass --all.")
        targets = list(_targets(models, database))
        try:
            if action == "status":
                self._status(targets)
            elif action == "purge":
                self._purge(
                    targets, options["older_than"], options["dry_run"], options["verbosity"]
                )
                if not models:
                    self._purge_keys(targets, database, options["dry_run"])
            else:
                self._resync(targets, options["ahead"])
        except DatabaseError as error:
            raise database_failure(error) from error

    def _status(self, targets: list[Target]) -> None:
        statuses = [feed.status(model, using=using) for model, using in targets]
        table = [[name.replace("_", " ") for name in COLUMNS]]
        for status in statuses:
            table.append([str(getattr(status, name)) for name in COLUMNS])
        self._write_table(table)
        broken = [status.model for status in statuses if status.triggers != "ok"]
        if broken:
            raise CommandError(
                f"Run `manage.py migrate` to install the triggers of {', '.join(broken)}."
            )

    def _write_table(self, table: list[list[str]]) -> None:
        columns = zip(*table, strict=True)
        widths = [max(map(len, column)) for column in columns]
        for row in table:
            cells = [cell.ljust(width) for cell, width in zip(row, widths, strict=True)]
            self.stdout.write("  ".join(cells).rstrip())

    def _purge(
        self, targets: list[Target], older_than: timedelta, dry_run: bool, verbosity: int
    ) -> None:
        for model, using in targets:
            label = model._meta.label_lower
            count = feed.purge(model, older_than, using=using, dry_run=True)
            if dry_run:
                self.stdout.write(f"{label}: would purge {count} tombstone{pluralize(count)}.")
                continue
            # With None, tqdm shows the bar only on a terminal.
            hidden = None if verbosity else True
            bar = tqdm(desc=label, total=count, unit=" tombstones", delay=0.5, disable=hidden)
            with bar:
                count = feed.purge(model, older_than, using=using, progress=bar.update)
            self.stdout.write(f"{label}: purged {count} tombstone{pluralize(count)}.")
        if not dry_run:
            for using in {using for _, using in targets}:
                forget_cleared_links(using)

    def _purge_keys(self, targets: list[Target], database: str | None, dry_run: bool) -> None:
        """Remove expired idempotency keys.

        Their age is a setting, so that purging tombstones cannot get a write applied twice.
        """
        databases = {using for _, using in targets} | {database or DEFAULT_DB_ALIAS}
        verb = "would purge" if dry_run else "purged"
        for using in sorted(databases):
            if not is_supported(using) or not router.allow_migrate_model(using, Receipt):
                continue
            count = purge_receipts(using, dry_run=dry_run)
            if count:
                self.stdout.write(f"{using}: {verb} {count} idempotency key{pluralize(count)}.")

    def _resync(self, targets: list[Target], ahead: timedelta) -> None:
        for model, using in targets:
            feed.resync(model, using=using, ahead=ahead)
            self.stdout.write(f"{model._meta.label_lower}: every client will start again.")


def _targets(labels: list[str], database: str | None) -> Iterator[Target]:
    synced = [model for model in apps.get_models() if is_synced(model)]
    chosen = [_model_named(label, synced) for label in labels]
    for model in dict.fromkeys(map(concrete, chosen or synced)):
        using = database or router.db_for_write(model)
        if router.allow_migrate_model(using, model):
            yield model, using
        elif labels:
            raise CommandError(f"{model._meta.label} has no table in database {using!r}.")


def _model_named(label: str, synced: list[type[models.Model]]) -> type[models.Model]:
    name = label.lower()
    matches = [
        model for model in synced if name in (model._meta.label_lower, model._meta.model_name)
    ]
    if len(matches) != 1:
        labels = sorted(model._meta.label for model in synced)
        known = ", ".join(labels) or "there are none"
        raise CommandError(f"{label!r} does not name one synced model. Choose from: {known}.")
    return matches[0]
