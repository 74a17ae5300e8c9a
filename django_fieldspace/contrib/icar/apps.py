"""Registers the app and its system checks."""

from django.apps import AppConfig
from django.core import checks


class IcarConfig(AppConfig):
    name = "django_fieldspace.contrib.icar"
    label = "fieldspace_icar"
    verbose_name = "ICAR data exchange"
    default_auto_field = "django.db.models.BigAutoField"

    def ready(self) -> None:
        from django_fieldspace.contrib.icar.checks import check_icar

        checks.register(check_icar)
