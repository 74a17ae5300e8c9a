"""Checks on the databases that hold synced models."""

from collections.abc import Iterator, Sequence
from typing import Any

from django.apps import AppConfig, apps
from django.core.checks import CheckMessage, Error, Warning
from django.db import connections, router

from django_fieldspace.checks.models import models_of, uses_mixin
from django_fieldspace.models.tables import Clock
from django_fieldspace.tracking.base import Health
from django_fieldspace.tracking.layout import layouts_of, synced_models
from django_fieldspace.tracking.transactions import is_supported, tracker_for

READ_COMMITTED = 2


def check_routing(app_configs: Sequence[AppConfig] | None = None, **kwargs: Any) -> list[CheckMessage]:
    aliases = {router.db_for_write(model) for model in models_of(app_configs) if uses_mixin(model)}
    return [message for alias in sorted(aliases) for message in _check_database(alias)]


def _check_database(alias: str) -> Iterator[CheckMessage]:
    connection = connections[alias]
    if not is_supported(alias):
        message = f"Database {alias!r} holds synced models, and {connection.display_name} is not supported."
        yield Error(message, "Put them in SQLite or PostgreSQL.", id="fieldspace.E201")
    if not router.allow_migrate_model(alias, Clock):
        message = f"Database {alias!r} holds synced models, but a router keeps the clocks out of it."
        hint = "Make allow_migrate() return True for the app 'django_fieldspace' in that database."
        yield Error(message, hint, id="fieldspace.E202")
    level = connection.settings_dict["OPTIONS"].get("isolation_level")
    if connection.vendor == "postgresql" and isinstance(level, int) and level > READ_COMMITTED:
        message = f"At the isolation level of database {alias!r}, two writers of one model cannot both commit."
        yield Warning(message, "Use READ COMMITTED, the default.", id="fieldspace.W204")


def check_triggers(databases: Sequence[str] | None = None, **kwargs: Any) -> list[CheckMessage]:
    """Warnings, because ``migrate`` runs this check first, and an error would block the cure."""
    found: list[CheckMessage] = []
    for alias in filter(is_supported, databases or ()):
        tracker, synced = tracker_for(alias), synced_models(apps, alias)
        installed = tracker.installed() if synced else {}
        for label, layout in layouts_of(synced, tracker.connection).items():
            health = tracker.health(layout, installed)
            if health is not Health.OK and tracker.has_columns(layout):
                message = f"The triggers that track this model in database {alias!r} are {health.value}."
                hint = f"Run `manage.py makemigrations`, then `manage.py migrate --database {alias}`."
                found.append(Warning(message, hint, synced[label], "fieldspace.W203"))
    return found
