"""``manage.py icar_resync``: make a dataset's clients start again."""

from typing import Any

from django.core.management.base import CommandParser

from django_fieldspace.contrib.icar.datasets import force_full_sync
from django_fieldspace.contrib.icar.management.base import IcarCommand


class Command(IcarCommand):
    help = (
        "Force a full sync on every client of an ICAR dataset, "
        "and of the datasets that share its data."
    )

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("dataset")

    def handle(self, *, dataset: str, verbosity: int, **options: Any) -> None:
        names = force_full_sync(self.get_dataset(dataset).name)
        if verbosity:
            self.stdout.write(f"Every client of {', '.join(names)} will start again.")
