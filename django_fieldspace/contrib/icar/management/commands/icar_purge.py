"""``manage.py icar_purge``: forget the versions of resources that were deleted long ago."""

from datetime import timedelta
from typing import Any

from django.core.management.base import CommandParser
from django.template.defaultfilters import pluralize

from django_fieldspace.contrib.icar import writes
from django_fieldspace.contrib.icar.management.base import IcarCommand
from django_fieldspace.management.commands.fieldspace import add_purge_arguments


class Command(IcarCommand):
    help = "Forget the versions of deleted resources. No resource is removed."

    def add_arguments(self, parser: CommandParser) -> None:
        add_purge_arguments(parser)

    def handle(self, *, older_than: timedelta, dry_run: bool, **options: Any) -> None:
        if dry_run:
            count = writes.old_receipts(older_than).count()
            self.stdout.write(f"Would purge {count} version{pluralize(count)}.")
        else:
            count = writes.purge(older_than)
            self.stdout.write(f"Purged {count} version{pluralize(count)}.")
