"""What ``check --deploy`` adds: settings that work, but not under load or behind a cache."""

from collections.abc import Iterator
from typing import Any

from django.core.checks import CheckMessage, Warning
from django.db import connections, router
from django.urls import NoReverseMatch, reverse

from django_fieldspace.checks.models import models_of, uses_mixin
from django_fieldspace.conf import DEFAULTS, get_settings


def check_deployment(**kwargs: Any) -> list[CheckMessage]:
    return [Warning(message, hint, id=f"fieldspace.{number}") for number, message, hint in _problems()]


def _problems() -> Iterator[tuple[str, str, str]]:
    for alias in sorted({router.db_for_write(model) for model in models_of(None) if uses_mixin(model)}):
        vendor, database = connections[alias].vendor, connections[alias].settings_dict
        options = database["OPTIONS"]
        queues = str(options.get("transaction_mode")).upper() in ("IMMEDIATE", "EXCLUSIVE")
        if vendor == "sqlite" and not (queues and "WAL" in options.get("init_command", "").upper()):
            hint = "Set its OPTIONS to {'init_command': 'PRAGMA journal_mode = WAL', 'transaction_mode': 'IMMEDIATE'}."
            yield "W401", f"Readers and writers of database {alias!r} will block each other.", hint
        if vendor == "postgresql" and not options.get("pool") and database["CONN_MAX_AGE"] == 0:
            hint = "Set OPTIONS['pool'], or CONN_MAX_AGE under WSGI. Silence this behind an external pooler."
            yield "W402", f"Each request connects to database {alias!r} anew, and plans its triggers again.", hint
    settings = get_settings()
    if any(word in settings.CACHE_CONTROL.lower() for word in ("public", "s-maxage")):
        hint = "Keep it private, and set cache_control on the viewsets that anyone may read."
        yield "W403", "CACHE_CONTROL lets shared caches keep every user's records.", hint
    try:
        reverse("fieldspace-manifest")
    except (NoReverseMatch, AttributeError):
        return
    if settings.PROVIDER_ID == DEFAULTS.PROVIDER_ID:
        yield "W404", "The manifest names a placeholder provider.", "Set FIELDSPACE['PROVIDER_ID'] and 'PROVIDER_NAME'."
