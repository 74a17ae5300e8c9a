"""``manage.py fieldspace``: look after the feeds of synced models."""

import re
from argparse import ArgumentTypeError
from collections.abc import Iterator
from datetime import timedelta
from typing import Any

from django.apps import apps
from django.core.management.base import BaseCommand, CommandError, CommandParser
from django.db import DatabaseError, connections, models, router
from tqdm import tqdm

from django_fieldspace import feed
from django_fieldspace.models.restoration import forget_cleared_links
from django_fieldspace.tracking.layout import concrete, is_synced

UNITS = {"s": "seconds", "m": "minutes", "h": "hours", "d": "days", "w": "weeks"}
COLUMNS = ("model", "database", "triggers", "head", "live_rows", "tombstones", "horizon", "reset")


def age(text: str) -> timedelta:
    match = re.fullmatch(r"(\d{1,7}(?:\.\d+)?)\s*([a-z]*)", text.strip().lower(), re.ASCII)
    unit = match and UNITS.get(match[2][:1] or "d")
    if not match or not unit or not unit.startswith(match[2]):
        raise ArgumentTypeError(f"{text!r} is not an age. Write it like 90d, 12h, 30m, 45s or 2w.")
    return timedelta(**{unit: float(match[1])})


class Command(BaseCommand):
    help = "Show the state of synced models, purge old tombstones, or make a model's clients resync."

    def add_arguments(self, parser: CommandParser) -> None:
        actions = parser.add_subparsers(dest="action", required=True)
        status = actions.add_parser("status", help="Show each feed. Fails if triggers need `migrate`.")
        purge = actions.add_parser("purge", help="Remove old tombstones. Soft-deleted rows stay.")
        purge.add_argument(
            "--older-than", type=age, required=True, metavar="AGE", help="90d, 12h, 30m, 45s or 2w. 0 is all."
        )
        purge.add_argument("--dry-run", action="store_true", help="Count, and remove nothing.")
        resync = actions.add_parser("resync", help="Make every client of a model start again.")
        resync.add_argument("--all", action="store_true", help="Every synced model, as after restoring a backup.")
        resync.add_argument(
            "--ahead", type=age, default="0", metavar="AGE", help="Also move the clock this far past now."
        )
        for action in (status, purge, resync):
            action.add_argument("models", nargs="*", metavar="MODEL", help="As app_label.ModelName.")
            action.add_argument("--database", choices=tuple(connections), help="Default: the router's choice.")

    def handle(self, *, action: str, models: list[str], database: str | None, **options: Any) -> None:
        if action == "resync" and bool(models) == options["all"]:
            raise CommandError("Name the models to resync, or pass --all.")
        targets = list(_targets(models, database))
        try:
            if action == "status":
                self._status(targets)
            elif action == "purge":
                self._purge(targets, options["older_than"], options["dry_run"], options["verbosity"])
            else:
                for model, using in targets:
                    feed.resync(model, using=using, ahead=options["ahead"])
                    self.stdout.write(f"{model._meta.label_lower}: every client will start again.")
        except DatabaseError as error:
            raise CommandError(f"The database refused: {error}. Has `manage.py migrate` been run?") from error

    def _status(self, targets: list[tuple[type[models.Model], str]]) -> None:
        found = [feed.status(model, using=using) for model, using in targets]
        table = [[name.replace("_", " ") for name in COLUMNS]]
        table += [[str(getattr(status, name)) for name in COLUMNS] for status in found]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        for row in table:
            self.stdout.write("  ".join(map(str.ljust, row, widths)).rstrip())
        if broken := [status.model for status in found if status.triggers != "ok"]:
            raise CommandError(f"Run `manage.py migrate` to install the triggers of {', '.join(broken)}.")

    def _purge(
        self,
        targets: list[tuple[type[models.Model], str]],
        older_than: timedelta,
        dry_run: bool,
        verbosity: int,
    ) -> None:
        for model, using in targets:
            label = model._meta.label_lower
            count = feed.purge(model, older_than, using=using, dry_run=True)
            if not dry_run:
                hidden = None if verbosity else True
                with tqdm(desc=label, total=count, unit=" tombstones", delay=0.5, disable=hidden) as bar:
                    count = feed.purge(model, older_than, using=using, progress=bar.update)
            verb = "would purge" if dry_run else "purged"
            self.stdout.write(f"{label}: {verb} {count} tombstone{'' if count == 1 else 's'}.")
        if not dry_run:
            for using in {using for _, using in targets}:
                forget_cleared_links(using)


def _targets(labels: list[str], database: str | None) -> Iterator[tuple[type[models.Model], str]]:
    synced = [model for model in apps.get_models() if is_synced(model)]
    chosen = []
    for label in labels:
        matches = [model for model in synced if label.lower() in (model._meta.label_lower, model._meta.model_name)]
        if len(matches) != 1:
            known = ", ".join(sorted(model._meta.label for model in synced)) or "there are none"
            raise CommandError(f"{label!r} does not name one synced model. Choose from: {known}.")
        chosen += matches
    for model in dict.fromkeys(map(concrete, chosen or synced)):
        using = database or router.db_for_write(model)
        if router.allow_migrate_model(using, model):
            yield model, using
        elif labels:
            raise CommandError(f"{model._meta.label} has no table in database {using!r}.")
