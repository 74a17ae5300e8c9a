"""The ``FIELDSPACE["GPODDER"]`` setting: its keys, their defaults, and the checks on them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from django.core.checks import CheckMessage, Error, Warning
from django.utils.module_loading import import_string
from rest_framework.authentication import BaseAuthentication, BasicAuthentication

from django_fieldspace.api.http.authentication import default_authentication_classes
from django_fieldspace.checks.settings import POSITIVE, Rule, check_section, given_section
from django_fieldspace.conf import build_section, get_settings

#: The only actions that apps written for API 2 can read.
STANDARD_ACTIONS = ("play", "download", "flattr", "delete", "new")

SECTION = "FIELDSPACE['GPODDER']"
ACTION_NAME = re.compile("[a-z][a-z0-9_-]{0,31}")


@dataclass(frozen=True)
class GpodderSettings:
    EXTRA_ACTIONS: Sequence[str] = ()
    MAX_UPLOAD_EVENTS: int = 50_000
    MAX_UPLOAD_BYTES: int = 50 * 1024 * 1024
    MAX_EVENTS_PER_USER: int = 2_000_000
    MAX_DEVICES_PER_USER: int = 1_000
    MAX_SUBSCRIPTIONS_PER_USER: int = 5_000
    MAX_REMOVALS_PER_USER: int = 10_000
    MAX_TIMESTAMPS_PER_USER: int = 10_000
    MAX_LOGOUTS_PER_USER: int = 100
    MAX_AGENTS_PER_USER: int = 20
    MAX_LEAD_SECONDS: int = 60 * 60
    MAX_INLINE_EVENTS: int = 1_000
    MAX_INLINE_BYTES: int = 10 * 1024 * 1024
    PREPARED_SECONDS: int = 60 * 60
    VIOLATIONS_PER_DAY: int = 100
    VIOLATION_DAYS: int = 3
    VIOLATION_WINDOW_DAYS: int = 7
    MAX_REPORTS: int = 200
    COOKIE_SECONDS: int = 30 * 24 * 60 * 60
    AUTHENTICATION_CLASSES: Sequence[str] | None = None

    @property
    def actions(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*STANDARD_ACTIONS, *self.EXTRA_ACTIONS]))


def get_gpodder_settings() -> GpodderSettings:
    return build_section(GpodderSettings, get_settings().GPODDER or {})


def authentication_classes() -> list[Any]:
    paths = get_gpodder_settings().AUTHENTICATION_CLASSES
    if paths is None:
        return default_authentication_classes()
    return [import_string(path) for path in paths]


def is_basic(kind: object) -> bool:
    return isinstance(kind, type) and issubclass(kind, BasicAuthentication)


def accepts_passwords() -> bool:
    return any(map(is_basic, authentication_classes()))


# System checks, which ``docs/gpodder.md`` lists


def _is_authenticator(path: object) -> bool:
    try:
        return isinstance(path, str) and issubclass(import_string(path), BaseAuthentication)
    except (ImportError, TypeError, ValueError):
        return False


def _lists_authenticators(value: object) -> bool:
    return isinstance(value, list | tuple) and bool(value) and all(map(_is_authenticator, value))


def _lists_actions(value: object) -> bool:
    if not isinstance(value, list | tuple):
        return False
    return all(isinstance(name, str) and ACTION_NAME.fullmatch(name) for name in value)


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
    given = given_section("GPODDER")
    if given is None:
        return []
    found = list(check_section(given, GpodderSettings, SECTION, RULES, POSITIVE, ("E701", "E702")))
    if found:
        return found
    chosen = get_gpodder_settings()
    if chosen.VIOLATION_DAYS > chosen.VIOLATION_WINDOW_DAYS:
        message = f"{SECTION} blocks a client after more days than it remembers, so it never would."
        hint = "Make VIOLATION_DAYS no greater than VIOLATION_WINDOW_DAYS."
        found.append(Error(message, hint, id="fieldspace.E703"))
    if not accepts_passwords():
        message = "Podcast apps cannot log in: they only know Basic authentication."
        hint = (
            f"Set {SECTION}['AUTHENTICATION_CLASSES'] to a list that has "
            "'django_fieldspace.authentication.CachedBasicAuthentication'."
        )
        found.append(Warning(message, hint, id="fieldspace.W701"))
    return found
