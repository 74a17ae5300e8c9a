"""Checks on the ``FIELDSPACE`` setting."""

import dataclasses
import re
from collections.abc import Callable, Iterator
from typing import Any

import jsonschema
from django.conf import settings
from django.core.checks import CheckMessage, Error

from django_fieldspace.conf import Settings
from django_fieldspace.models.state import NAME, RESERVED_NAMES
from django_fieldspace.query.parameters import nearest

Rule = tuple[str, Callable[[Any], Any]]

#: Check messages end up in logs.
MAY_HOLD_A_SECRET = re.compile(r"SECRET|^JWT ", re.IGNORECASE)

POSITIVE: Rule = ("a whole number of 1 or more", lambda value: type(value) is int and value > 0)
NOT_NEGATIVE: Rule = ("a whole number of 0 or more", lambda value: type(value) is int and value >= 0)
SECTION: Rule = ("a dict", lambda value: isinstance(value, dict))
SECONDS: Rule = ("a number above 0", lambda value: type(value) in (int, float) and value > 0)


def _describes_sections(value: Any) -> bool:
    rules = {
        "schema": lambda schema: jsonschema.Draft7Validator(jsonschema.Draft7Validator.META_SCHEMA).is_valid(schema),
        "refresh_interval_seconds": POSITIVE[1],
    }
    return isinstance(value, dict) and all(
        re.fullmatch(NAME, str(name))
        and name not in RESERVED_NAMES
        and isinstance(options, dict)
        and all(key in rules and rules[key](given) for key, given in options.items())
        for name, options in value.items()
    )


RULES: dict[str, Rule] = {
    "STREAM_HEARTBEAT_SECONDS": SECONDS,
    "STREAM_RECHECK_SECONDS": SECONDS,
    "STREAM_POLL_SECONDS": SECONDS,
    "STATE_PUBLIC": ("True or False", lambda value: isinstance(value, bool)),
    "STATE_SECTIONS": (
        "a dict such as {'playback': {'schema': <a JSON Schema>, 'refresh_interval_seconds': 1}}",
        _describes_sections,
    ),
    "STREAM_ORIGINS": (
        "a list such as ['https://app.example.com']",
        lambda value: (
            isinstance(value, list | tuple) and all(re.fullmatch(r"\w[\w+.-]*://[^/]+", str(x)) for x in value)
        ),
    ),
    "PROVIDER_ID": (
        "a reversed domain in lower case, such as 'com.example.media'",
        lambda value: re.fullmatch(r"[a-z][a-z0-9]*(\.[a-z][a-z0-9-]*)+", str(value)),
    ),
    "PROVIDER_NAME": ("text of 1 to 64 characters", lambda value: isinstance(value, str) and 0 < len(value) <= 64),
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
    return list(check_section(given, Settings, "FIELDSPACE", RULES, POSITIVE, ("E001", "E002")))


def check_section(
    given: dict[Any, Any], section: Any, where: str, rules: dict[str, Rule], otherwise: Rule, ids: tuple[str, str]
) -> Iterator[CheckMessage]:
    """Compare a dict with the dataclass that it fills. ``ids`` are for an unknown key, and for a bad value."""
    defaults = {field.name: field.default for field in dataclasses.fields(section)}
    for name, value in given.items():
        expected, is_valid = rules.get(name, otherwise)
        if name not in defaults:
            match = nearest(str(name), defaults)
            hint = f"Did you mean {match!r}?" if match else f"The settings are: {', '.join(sorted(defaults))}."
            yield Error(f"{where} has no setting {name!r}.", hint, id=f"fieldspace.{ids[0]}")
        elif not is_valid(value) and not (value is None and defaults[name] is None):
            shown = "not valid" if MAY_HOLD_A_SECRET.search(f"{name} {value!r}") else repr(value)
            yield Error(f"{where}[{name!r}] is {shown}.", f"Make it {expected}.", id=f"fieldspace.{ids[1]}")
