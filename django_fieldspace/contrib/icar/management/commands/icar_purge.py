"""``manage.py icar_purge``: forget the versions of resources that were deleted long ago."""

from datetime import timedelta
from typing import Any

from django.core.management.base import CommandParser
from django.template.defaultfilters import pluralize

from django_fieldspace.contrib.icar import writes
from django_fieldspace.contrib.icar.management.base import IcarCommand
from django_fieldspace.management.commands.fieldspace import age


class Command(IcarCommand):
    help = "Forget the versions of deleted resources. No resource is removed."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument(
            "--older-than",
            type=age,
            required=True,
            metavar="AGE",
            help="90d, 12h, 30m, 45s or 2w. 0 is all.",
        )
        parser.add_argument("--dry-run", action="store_true", help="Count, and remove nothing.")

    def handle(self, *, older_than: timedelta, dry_run: bool, **options: Any) -> None:
        if dry_run:
            count = writes.old_receipts(older_than).count()
            self.stdout.write(f"Would purge {count} version{pluralize(count)}.")
        else:
            count = writes.purge(older_than)
            self.stdout.write(f"Purged {count} version{pluralize(count)}.")
