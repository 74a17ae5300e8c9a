"""Django's ``dumpdata``, whose ``--all`` also keeps many-to-many links to soft-deleted rows."""

from typing import Any

from django.core.management.commands import dumpdata

from django_fieldspace.models.managers import showing_deleted


class Command(dumpdata.Command):
    def handle(self, *app_labels: str, **options: Any) -> None:
        # Serializers read links through the default manager, whichever manager gave the rows.
        with showing_deleted(options["use_base_manager"]):
            super().handle(*app_labels, **options)
