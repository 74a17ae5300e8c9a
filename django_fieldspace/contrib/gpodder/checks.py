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


def _is_action(name: object) -> bool:
    return isinstance(name, str) and bool(re.fullmatch("[a-z][a-z0-9_-]{0,31}", name))


def _is_authenticator(path: object) -> bool:
    try:
        return isinstance(path, str) and issubclass(import_string(path), BaseAuthentication)
    except (ImportError, TypeError, ValueError):
        return False


def _lists_actions(value: object) -> bool:
    return isinstance(value, list | tuple) and all(map(_is_action, value))


def _lists_authenticators(value: object) -> bool:
    if not isinstance(value, list | tuple) or not value:
        return False
    return all(map(_is_authenticator, value))


RULES: dict[str, Rule] = {
    "EXTRA_ACTIONS": (
        "a list of lower-case names of up to 32 characters, such as ['bookmark']",
        _lists_actions,
    ),
    "AUTHENTICATION_CLASSES": (
        "None, or a list of the dotted paths of one or more DRF authentication classes",
        _lists_authenticators,
    ),
    "VIOLATION_WINDOW_DAYS": (
        "a whole number from 1 to 366",
        lambda value: type(value) is int and 0 < value <= 366,
    ),
}


def check_configuration(**kwargs: Any) -> list[CheckMessage]:
    # A setting that is no dict is reported as fieldspace.E002.
    outer = getattr(settings, "FIELDSPACE", {})
    if not isinstance(outer, dict):
        return []
    given = outer.get("GPODDER") or {}
    if not isinstance(given, dict):
        return []
    found = list(check_section(given, GpodderSettings, SECTION, RULES, POSITIVE, ("E701", "E702")))
    if found:
        return found
    return list(_as_a_whole())


def _as_a_whole() -> Iterator[CheckMessage]:
    chosen = gpodder_settings()
    if chosen.VIOLATION_DAYS > chosen.VIOLATION_WINDOW_DAYS:
        message = f"{SECTION} blocks a client after more days than it remembers, so it never would."
        hint = "Make VIOLATION_DAYS no greater than VIOLATION_WINDOW_DAYS."
        yield Error(message, hint, id="fieldspace.E703")
    if not accepts_passwords():
        message = "Podcast apps cannot log in: they only know Basic authentication."
        hint = (
            f"Set {SECTION}['AUTHENTICATION_CLASSES'] to a list that has "
            "'django_fieldspace.authentication.CachedBasicAuthentication'."
        )
        yield Warning(message, hint, id="fieldspace.W701")
