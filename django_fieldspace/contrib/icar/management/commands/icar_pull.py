"""``manage.py icar_pull``: follow a remote dataset into a local one."""

from collections import Counter

from django.core.management.base import CommandParser

from django_fieldspace.contrib.icar.client import Reporter, pull
from django_fieldspace.contrib.icar.datasets import Dataset
from django_fieldspace.contrib.icar.management.base import ExchangeCommand
from django_fieldspace.contrib.icar.models import Link
from django_fieldspace.contrib.icar.remote import Remote


class Command(ExchangeCommand):
    help = "Pull the changes of a remote ICAR dataset into a local one."
    direction = "pull"

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument(
            "url", help="The remote dataset, such as https://example.com/datasets/animals."
        )
        parser.add_argument("dataset", help="The local dataset to write to.")
        super().add_arguments(parser)

    def exchange(
        self, link: Link, dataset: Dataset, remote: Remote, reporter: Reporter
    ) -> Counter[str]:
        return pull(link, dataset, remote, reporter)
