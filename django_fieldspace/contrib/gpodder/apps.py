"""Registers the app and its checks."""

from django.apps import AppConfig
from django.core import checks


class GpodderConfig(AppConfig):
    name = "django_fieldspace.contrib.gpodder"
    label = "fieldspace_gpodder"
    verbose_name = "Podcast events"
    default_auto_field = "django.db.models.BigAutoField"

    def ready(self) -> None:
        from django_fieldspace.contrib.gpodder.conf import check_configuration

        checks.register(check_configuration)
