"""System checks on the ``FIELDSPACE`` setting."""

import dataclasses
import re
from collections.abc import Callable, Collection, Iterator
from typing import Any

import jsonschema
from django.conf import settings
from django.core.checks import CheckMessage, Error

from django_fieldspace.conf import Settings
from django_fieldspace.models.state import NAME, RESERVED_NAMES
from django_fieldspace.query.parameters import nearest

#: What a value must be, in words, and the test of it.
Rule = tuple[str, Callable[[Any], object]]

#: A value that matches is not quoted, since check messages end up in logs.
MAY_HOLD_A_SECRET = re.compile(r"SECRET|^JWT ", re.IGNORECASE)

_WEB_ADDRESS = {"type": "string", "pattern": "^https?://"}
MANIFEST_AUTHENTICATION = {
    "type": "object",
    "additionalProperties": False,
    "properties": {
        "required": {"type": "boolean"},
        "methods": {"type": "array", "items": {"enum": ["none", "api_key", "bearer", "oauth2"]}},
        "oauth2": {
            "type": "object",
            "additionalProperties": False,
            "properties": {
                "authorization_url": _WEB_ADDRESS,
                "token_url": _WEB_ADDRESS,
                "scopes": {"type": "object", "additionalProperties": {"type": "string"}},
            },
        },
    },
}
NOT_NEGATIVE: Rule = (
    "a whole number of 0 or more",
    lambda value: type(value) is int and value >= 0,
)
BOOLEAN: Rule = ("True or False", lambda value: isinstance(value, bool))
SECTION: Rule = ("a dict", lambda value: isinstance(value, dict))
SECONDS: Rule = ("a number above 0", lambda value: type(value) in (int, float) and value > 0)


def _is_positive(value: object) -> bool:
    return type(value) is int and value > 0


def _is_schema(value: Any) -> bool:
    validator = jsonschema.Draft7Validator(jsonschema.Draft7Validator.META_SCHEMA)
    return validator.is_valid(value)


def _describes_section(name: object, options: object) -> bool:
    if not re.fullmatch(NAME, str(name)) or name in RESERVED_NAMES:
        return False
    if not isinstance(options, dict):
        return False
    tests = {"schema": _is_schema, "refresh_interval_seconds": _is_positive}
    return all(key in tests and tests[key](given) for key, given in options.items())


def _describes_sections(value: object) -> bool:
    return isinstance(value, dict) and all(map(_describes_section, value, value.values()))


def _lists_origins(value: object) -> bool:
    if not isinstance(value, list | tuple):
        return False
    return all(re.fullmatch(r"\w[\w+.-]*://[^/]+", str(origin)) for origin in value)


def _is_dict_of_strings(value: object) -> bool:
    if not isinstance(value, dict):
        return False
    return all(isinstance(key, str) and isinstance(text, str) for key, text in value.items())


def _is_absolute_url(value: object) -> bool:
    if not isinstance(value, str) or not value.isascii():
        return False
    return bool(re.fullmatch(r"https?://[^\s?#]+", value))


POSITIVE: Rule = ("a whole number of 1 or more", _is_positive)

RULES: dict[str, Rule] = {
    "MAX_QUERY_SECONDS": SECONDS,
    "MAX_BATCH_READ_SECONDS": SECONDS,
    "STREAM_HEARTBEAT_SECONDS": SECONDS,
    "STREAM_RECHECK_SECONDS": SECONDS,
    "STREAM_POLL_SECONDS": SECONDS,
    "STREAM_OUTAGE_SECONDS": SECONDS,
    "FAST_PATHS": BOOLEAN,
    "STATE_PUBLIC": BOOLEAN,
    "STATE_SECTIONS": (
        "a dict such as {'playback': {'schema': <a JSON Schema>, 'refresh_interval_seconds': 1}}",
        _describes_sections,
    ),
    "STREAM_ORIGINS": ("a list such as ['https://app.example.com']", _lists_origins),
    "PROVIDER_ID": (
        "a reversed domain in lower case, such as 'com.example.media'",
        lambda value: re.fullmatch(r"[a-z][a-z0-9]*(\.[a-z][a-z0-9-]*)+", str(value)),
    ),
    "PROVIDER_NAME": (
        "text of 1 to 64 characters",
        lambda value: isinstance(value, str) and 0 < len(value) <= 64,
    ),
    "MANIFEST_AUTHENTICATION": (
        "a dict with any of 'required' (True or False), 'methods' (a list from 'none', 'api_key', "
        "'bearer' and 'oauth2') and 'oauth2' ('authorization_url', 'token_url' and 'scopes')",
        jsonschema.Draft7Validator(MANIFEST_AUTHENTICATION).is_valid,
    ),
    "MANIFEST_MAX_AGE_SECONDS": NOT_NEGATIVE,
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
        _is_dict_of_strings,
    ),
    "PUBLIC_URL": ("an absolute URL such as 'https://example.com/v1'", _is_absolute_url),
}


def check_settings(**kwargs: Any) -> list[CheckMessage]:
    given = getattr(settings, "FIELDSPACE", {})
    if not isinstance(given, dict):
        hint = "Write FIELDSPACE = {'PAGE_SIZE': 50}."
        return [Error("FIELDSPACE is not a dict.", hint, id="fieldspace.E002")]
    return list(check_section(given, Settings, "FIELDSPACE", RULES, POSITIVE, ("E001", "E002")))


def given_section(name: str) -> dict[Any, Any] | None:
    """Return an optional app's part of the setting, or None if E002 reports it as no dict."""
    outer = getattr(settings, "FIELDSPACE", {})
    if not isinstance(outer, dict) or not isinstance(outer.get(name), dict | None):
        return None
    return outer.get(name) or {}


def check_section(
    given: dict[Any, Any],
    section: type,
    where: str,
    rules: dict[str, Rule],
    otherwise: Rule,
    ids: tuple[str, str],
) -> Iterator[CheckMessage]:
    """Compare a dict with the dataclass that it fills.

    A key with no rule follows ``otherwise``. ``ids`` are for an unknown key and for a bad value.
    """
    unknown_key_id, bad_value_id = ids
    defaults = {field.name: field.default for field in dataclasses.fields(section)}
    for name, value in given.items():
        if name not in defaults:
            message = f"{where} has no setting {name!r}."
            hint = _suggestion(str(name), defaults)
            yield Error(message, hint, id=f"fieldspace.{unknown_key_id}")
            continue
        if value is None and defaults[name] is None:
            continue
        expected, is_valid = rules.get(name, otherwise)
        if not is_valid(value):
            shown = "not valid" if MAY_HOLD_A_SECRET.search(f"{name} {value!r}") else repr(value)
            message = f"{where}[{name!r}] is {shown}."
            yield Error(message, f"Make it {expected}.", id=f"fieldspace.{bad_value_id}")


def _suggestion(name: str, known: Collection[str]) -> str:
    match = nearest(name, known)
    if match:
        return f"Did you mean {match!r}?"
    return f"The settings are: {', '.join(sorted(known))}."
