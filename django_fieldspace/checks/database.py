"""System checks on the databases and the deployment."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from django.apps import AppConfig, apps
from django.core.checks import CheckMessage, Error, Warning
from django.db import connections, models, router
from django.urls import NoReverseMatch, reverse

from django_fieldspace.backends import operations_for
from django_fieldspace.backends.base import HAZARD_REMEDY, Health, Obstacle, Tracker
from django_fieldspace.backends.layout import Layout, layouts_of, synced_models
from django_fieldspace.backends.transactions import is_supported, tracker_for
from django_fieldspace.checks.models import databases_of, uses_mixin
from django_fieldspace.conf import DEFAULTS, get_settings
from django_fieldspace.models.tables import Clock


def check_routing(
    app_configs: Sequence[AppConfig] | None = None, **kwargs: Any
) -> list[CheckMessage]:
    found: list[CheckMessage] = []
    for alias in databases_of(app_configs):
        found.extend(_check_database(alias))
    return found


def _check_database(alias: str) -> Iterator[CheckMessage]:
    connection = connections[alias]
    if not is_supported(alias):
        message = (
            f"Database {alias!r} holds synced models, "
            f"and {connection.display_name} is not supported."
        )
        yield Error(message, "Put them in SQLite or PostgreSQL.", id="fieldspace.E201")
    if not router.allow_migrate_model(alias, Clock) and not _is_schema_of_other_models(alias):
        message = (
            f"Database {alias!r} holds synced models, but a router keeps the clocks out of it."
        )
        hint = "Make allow_migrate() return True for the app 'django_fieldspace' in that database."
        yield Error(message, hint, id="fieldspace.E202")
    yield from _warnings(operations_for(alias).settings_problems())


def _is_schema_of_other_models(alias: str) -> bool:
    """Whether the schema in use holds models, but none that is synced.

    A router can answer for that schema alone, as that of django-tenants does for a tenant.
    """
    migrated = [model for model in apps.get_models() if router.allow_migrate_model(alias, model)]
    return bool(migrated) and not any(map(uses_mixin, migrated))


def check_triggers(databases: Sequence[str] | None = None, **kwargs: Any) -> list[CheckMessage]:
    """Report missing or outdated triggers, and tables that they cannot track exactly.

    These are warnings, because ``migrate`` runs this check first, and an error would block the
    cure.
    """
    found: list[CheckMessage] = []
    for alias in filter(is_supported, databases or ()):
        found.extend(_check_triggers_in(alias))
    return found


def _check_triggers_in(alias: str) -> Iterator[CheckMessage]:
    tracker = tracker_for(alias)
    synced = synced_models(apps, alias)
    if not synced:
        return
    installed = tracker.installed()
    for label, layout in layouts_of(synced, tracker.connection).items():
        yield from _check_hazards(tracker, layout, synced[label])  # Before the first migration too.
        if not tracker.has_columns(layout):
            continue
        yield from _warnings(tracker.obstacles(layout), synced[label])
        health = tracker.health(layout, installed)
        if health is not Health.OK:
            message = (
                f"The triggers that track this model in database {alias!r} are {health.value}."
            )
            hint = f"Run `manage.py makemigrations`, then `manage.py migrate --database {alias}`."
            yield Warning(message, hint, synced[label], "fieldspace.W203")


def _check_hazards(
    tracker: Tracker, layout: Layout, model: type[models.Model]
) -> Iterator[CheckMessage]:
    if layout.stamps_on_write:
        return
    hazards = tracker.hazards(layout)
    if hazards:
        message = (
            "Stamping at commit updates each written row a second time, and in database "
            f"{tracker.connection.alias!r} this model's table has {', '.join(hazards)}."
        )
        yield Warning(message, HAZARD_REMEDY, model, "fieldspace.W210")


def check_deployment(**kwargs: Any) -> list[CheckMessage]:
    """Report the settings that work, but not under load or behind a cache."""
    found: list[CheckMessage] = []
    for alias in databases_of(None):
        found.extend(_warnings(operations_for(alias).deployment_problems()))
    found.extend(_check_cache_control())
    found.extend(_check_provider())
    return found


def _check_cache_control() -> Iterator[CheckMessage]:
    directives = get_settings().CACHE_CONTROL.lower()
    if "public" in directives or "s-maxage" in directives:
        message = "CACHE_CONTROL lets shared caches keep every user's records."
        hint = "Keep it private, and set cache_control on the viewsets that anyone may read."
        yield Warning(message, hint, id="fieldspace.W403")


def _check_provider() -> Iterator[CheckMessage]:
    try:
        reverse("fieldspace-manifest")
    except (NoReverseMatch, AttributeError):
        return
    if get_settings().PROVIDER_ID == DEFAULTS.PROVIDER_ID:
        message = "The manifest names a placeholder provider."
        hint = "Set FIELDSPACE['PROVIDER_ID'] and 'PROVIDER_NAME'."
        yield Warning(message, hint, id="fieldspace.W404")


def _warnings(obstacles: Iterable[Obstacle], model: Any = None) -> Iterator[CheckMessage]:
    for obstacle in obstacles:
        yield Warning(obstacle.problem, obstacle.remedy, model, obstacle.check_id)
