"""System checks on ``FIELDSPACE["GPODDER"]``. ``docs/gpodder.md`` lists them."""

import re
from collections.abc import Iterator
from typing import Any

from django.conf import settings
from django.core.checks import CheckMessage, Error, Warning
from django.utils.module_loading import import_string
from rest_framework.authentication import BaseAuthentication

from django_fieldspace.checks.settings import POSITIVE, Rule, check_section
from django_fieldspace.contrib.gpodder.authentication import accepts_passwords
from django_fieldspace.contrib.gpodder.conf import GpodderSettings, gpodder_settings

SECTION = "FIELDSPACE['GPODDER']"


def _is_action(name: Any) -> bool:
    return isinstance(name, str) and bool(re.fullmatch("[a-z][a-z0-9_-]{0,31}", name))


def _is_authenticator(path: Any) -> bool:
    try:
        return isinstance(path, str) and issubclass(import_string(path), BaseAuthentication)
    except (ImportError, TypeError, ValueError):
        return False


RULES: dict[str, Rule] = {
    "EXTRA_ACTIONS": (
        "a list of lower-case names of up to 32 characters, such as ['bookmark']",
        lambda value: isinstance(value, list | tuple) and all(map(_is_action, value)),
    ),
    "AUTHENTICATION_CLASSES": (
        "None, or a list of the dotted paths of one or more DRF authentication classes",
        lambda value: isinstance(value, list | tuple) and value and all(map(_is_authenticator, value)),
    ),
    "VIOLATION_WINDOW_DAYS": ("a whole number from 1 to 366", lambda value: type(value) is int and 0 < value <= 366),
}


def check_configuration(**kwargs: Any) -> list[CheckMessage]:
    outer = getattr(settings, "FIELDSPACE", {})
    given = (outer.get("GPODDER") or {}) if isinstance(outer, dict) else None
    if not isinstance(given, dict):
        return []  # That is fieldspace.E002.
    return list(check_section(given, GpodderSettings, SECTION, RULES, POSITIVE, ("E701", "E702"))) or list(
        _as_a_whole()
    )


def _as_a_whole() -> Iterator[CheckMessage]:
    chosen = gpodder_settings()
    if chosen.VIOLATION_DAYS > chosen.VIOLATION_WINDOW_DAYS:
        message = f"{SECTION} blocks a client after more days than it remembers, so it never would."
        yield Error(message, "Make VIOLATION_DAYS no greater than VIOLATION_WINDOW_DAYS.", id="fieldspace.E703")
    if not accepts_passwords():
        hint = (
            f"Set {SECTION}['AUTHENTICATION_CLASSES'] to a list that has "
            "'django_fieldspace.authentication.CachedBasicAuthentication'."
        )
        yield Warning("Podcast apps cannot log in: they only know Basic authentication.", hint, id="fieldspace.W701")
