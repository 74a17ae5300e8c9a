"""``manage.py icar_push``: send a local dataset's changes to a remote one."""

from collections import Counter

from django.core.management.base import CommandError, CommandParser

from django_fieldspace.contrib.icar.client import Push, Reporter
from django_fieldspace.contrib.icar.datasets import Dataset
from django_fieldspace.contrib.icar.management.base import ExchangeCommand, location, whole
from django_fieldspace.contrib.icar.models import Link
from django_fieldspace.contrib.icar.remote import Remote


class Command(ExchangeCommand):
    help = "Push the changes of a local ICAR dataset to a remote one."
    direction = "push"

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("dataset", help="The local dataset to read.")
        parser.add_argument(
            "url", help="The remote dataset, such as https://example.com/datasets/inbox."
        )
        parser.add_argument(
            "--location",
            type=location,
            action="append",
            metavar="SCHEME/ID",
            help=(
                "Send only this location. Repeat it for more. "
                "One that you drop later is deleted on the remote."
            ),
        )
        parser.add_argument(
            "--batch-size", type=whole, default=1000, help="Resources in a request. Default: 1000."
        )
        super().add_arguments(parser)

    def exchange(
        self, link: Link, dataset: Dataset, remote: Remote, reporter: Reporter
    ) -> Counter[str]:
        if self.options["batch_size"] < 1:
            raise CommandError("--batch-size must be at least 1.")
        locations = frozenset(self.options["location"]) if self.options["location"] else None
        push = Push(link, remote, reporter, self.options["batch_size"])
        return push.run(dataset, locations)
