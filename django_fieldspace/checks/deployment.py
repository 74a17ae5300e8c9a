"""What ``check --deploy`` adds: settings that work, but not under load or behind a cache."""

from collections.abc import Iterator
from typing import Any

from django.core.checks import CheckMessage, Warning
from django.db import connections
from django.urls import NoReverseMatch, reverse

from django_fieldspace.checks.models import databases_of
from django_fieldspace.conf import DEFAULTS, get_settings


def check_deployment(**kwargs: Any) -> list[CheckMessage]:
    found: list[CheckMessage] = []
    for alias in databases_of(None):
        found.extend(_check_database(alias))
    found.extend(_check_cache_control())
    found.extend(_check_provider())
    return found


def _check_database(alias: str) -> Iterator[CheckMessage]:
    connection = connections[alias]
    database = connection.settings_dict
    if connection.vendor == "sqlite" and not _is_concurrent(database["OPTIONS"]):
        message = f"Readers and writers of database {alias!r} will block each other."
        hint = (
            "Set its OPTIONS to "
            "{'init_command': 'PRAGMA journal_mode = WAL', 'transaction_mode': 'IMMEDIATE'}."
        )
        yield Warning(message, hint, id="fieldspace.W401")
    if connection.vendor == "postgresql" and not _reuses_connections(database):
        message = f"Each request connects to database {alias!r} anew, and plans its triggers again."
        hint = (
            "Set OPTIONS['pool'], or CONN_MAX_AGE under WSGI. "
            "Silence this behind an external pooler."
        )
        yield Warning(message, hint, id="fieldspace.W402")


def _is_concurrent(sqlite_options: dict[str, Any]) -> bool:
    mode = str(sqlite_options.get("transaction_mode")).upper()
    writers_queue = mode in ("IMMEDIATE", "EXCLUSIVE")
    return writers_queue and "WAL" in sqlite_options.get("init_command", "").upper()


def _reuses_connections(database: dict[str, Any]) -> bool:
    return bool(database["OPTIONS"].get("pool")) or database["CONN_MAX_AGE"] != 0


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
