"""Connects the app to Django's signals and system checks."""

from importlib import import_module

from django.apps import AppConfig, apps
from django.conf import settings
from django.db.backends.signals import connection_created
from django.db.models.signals import post_delete, post_migrate, post_save, pre_migrate, pre_save


class FieldSpaceConfig(AppConfig):
    name = "django_fieldspace"
    verbose_name = "FieldSpace"
    default_auto_field = "django.db.models.BigAutoField"

    def ready(self) -> None:
        from django_fieldspace import backends, checks, state
        from django_fieldspace.feed.maintenance import keep_loaded_clock_ahead
        from django_fieldspace.live import watcher
        from django_fieldspace.tracking import installation, operations

        if apps.is_installed("drf_spectacular"):
            import_module("django_fieldspace.api.openapi.inspector")
        checks.register()
        pre_migrate.connect(operations.guard_plan, sender=self)
        post_migrate.connect(installation.after_migrate, sender=self)
        pre_save.connect(keep_loaded_clock_ahead, sender=self.get_model("Clock"))
        post_save.connect(installation.after_loading_clock, sender=self.get_model("Clock"))
        connection_created.connect(backends.prepare_connection)
        connection_created.connect(watcher.install)
        post_delete.connect(state.forget_user, sender=settings.AUTH_USER_MODEL)
