"""Checks on the ``FIELDSPACE`` setting."""

import re
from collections.abc import Callable
from typing import Any

from django.conf import settings
from django.core.checks import CheckMessage, Error

from django_fieldspace.conf import NAMES, Settings
from django_fieldspace.query.parameters import nearest

Rule = tuple[str, Callable[[Any], Any]]

POSITIVE: Rule = ("a whole number of 1 or more", lambda value: type(value) is int and value > 0)
NOT_NEGATIVE: Rule = ("a whole number of 0 or more", lambda value: type(value) is int and value >= 0)
SECTION: Rule = ("a dict", lambda value: isinstance(value, dict))
RULES: dict[str, Rule] = {
    "ICAR": SECTION,
    "GPODDER": SECTION,
    "BASIC_AUTH_CACHE_SECONDS": NOT_NEGATIVE,
    "MIGRATION_RESEND_ROWS": NOT_NEGATIVE,
    "MAX_FORCED_AHEAD_SECONDS": NOT_NEGATIVE,
    "BACKOFF_SECONDS": NOT_NEGATIVE,
    "MAX_JSON_DEPTH": (
        "a whole number from 2 to 200",
        lambda value: type(value) is int and 2 <= value <= 200,
    ),
    "CACHE_CONTROL": (
        "a header value such as 'private, max-age=60'",
        lambda value: isinstance(value, str) and re.fullmatch("[ -~]+", value),
    ),
    "ALERT": (
        "a dict of strings such as {'code': 'soft-eol', 'message': '...', 'url': '...'}",
        lambda value: isinstance(value, dict) and all(isinstance(item, str) for item in [*value, *value.values()]),
    ),
    "PUBLIC_URL": (
        "an absolute URL such as 'https://example.com/v1'",
        lambda value: isinstance(value, str) and re.fullmatch(r"https?://[^\s?#]+", value) and value.isascii(),
    ),
}


def check_settings(**kwargs: Any) -> list[CheckMessage]:
    given = getattr(settings, "FIELDSPACE", {})
    if not isinstance(given, dict):
        return [
            Error(
                "FIELDSPACE is not a dict.",
                hint="Write FIELDSPACE = {'PAGE_SIZE': 50}.",
                id="fieldspace.E002",
            )
        ]
    found: list[CheckMessage] = []
    for name, value in given.items():
        if name not in NAMES:
            match = nearest(str(name), NAMES)
            hint = f"Did you mean {match!r}?" if match else f"The settings are: {', '.join(sorted(NAMES))}."
            found.append(Error(f"FIELDSPACE has no setting {name!r}.", hint=hint, id="fieldspace.E001"))
            continue
        expected, is_valid = RULES.get(name, POSITIVE)
        if not is_valid(value) and not (value is None and getattr(Settings, name) is None):
            found.append(
                Error(f"FIELDSPACE[{name!r}] is {value!r}.", hint=f"Make it {expected}.", id="fieldspace.E002")
            )
    return found
