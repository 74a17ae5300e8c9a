"""The ``FIELDSPACE`` setting: its keys, their defaults, and live access to them."""

import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, TypeVar

from django.conf import settings

#: The response headers that a browser hides from another origin's scripts unless CORS exposes them.
EXPOSE_HEADERS = (
    "Alert",
    "Backoff",
    "Content-Length",
    "Date",
    "ETag",
    "Fieldspace-Caller",
    "icar-full-sync",
    "Idempotent-Replayed",
    "Last-Modified",
    "Link",
    "Location",
    "Next-Page",
    "Retry-After",
    "Total-Records",
)
#: The request headers that CORS must allow, beyond the defaults of django-cors-headers.
ALLOW_HEADERS = (
    "fieldspace-caller",
    "idempotency-key",
    "if-match",
    "if-none-match",
    "last-event-id",
    "response-behavior",
    "x-client-key",
)

SectionT = TypeVar("SectionT")


@dataclass(frozen=True)
class Settings:
    PAGE_SIZE: int = 20
    POLL_PAGE_SIZE: int = 1_000
    MAX_PER_PAGE: int = 100
    MAX_LIMIT: int = 10_000
    MAX_FILTERS: int = 50
    MAX_LIST_VALUES: int = 1_000
    MAX_BODY_BYTES: int = 10 * 1024 * 1024
    MAX_UPLOAD_BYTES: int = 100 * 1024 * 1024
    MAX_JSON_DEPTH: int = 64
    MAX_PAGE_BYTES: int = 32 * 1024 * 1024
    MAX_QUERY_SECONDS: float = 10
    MAX_BATCH_READ_SECONDS: float = 1
    MAX_PRINCIPALS_PER_RECORD: int = 4_000
    MAX_JSON_VALUES: int = 2_000_000
    MAX_FORCED_AHEAD_SECONDS: int = 24 * 60 * 60
    BASIC_AUTH_CACHE_SECONDS: int = 300
    RETRY_AFTER_SECONDS: int = 5
    MIGRATION_RESEND_ROWS: int = 50_000
    CACHE_CONTROL: str = "private, no-cache"
    BACKOFF_SECONDS: int | None = None
    ALERT: dict[str, str] | None = None
    PUBLIC_URL: str | None = None
    MAX_BATCH_REQUESTS: int = 100
    IDEMPOTENCY_KEY_DAYS: int = 90
    MAX_IDEMPOTENCY_KEY_LENGTH: int = 255
    MAX_IDEMPOTENCY_KEYS_PER_USER: int = 100_000
    MAX_IDEMPOTENCY_BYTES_PER_USER: int = 256 * 1024 * 1024
    MAX_READERS_PER_USER: int = 1_000
    MAX_SCOPELESS_READERS_PER_USER: int = 20
    MAX_HORIZONS: int = 1_000_000
    PROVIDER_ID: str = "org.example.provider"
    PROVIDER_NAME: str = "FieldSpace provider"
    MANIFEST_AUTHENTICATION: dict[str, Any] | None = None
    MANIFEST_MAX_AGE_SECONDS: int = 60 * 60
    REFRESH_INTERVAL_SECONDS: int = 5
    STATE_PUBLIC: bool = False
    STATE_SECTIONS: dict[str, dict[str, Any]] = field(default_factory=dict)
    STREAM_HEARTBEAT_SECONDS: float = 15
    STREAM_RECHECK_SECONDS: float = 60
    STREAM_POLL_SECONDS: float | None = None
    STREAM_OUTAGE_SECONDS: float = 30
    STREAM_TICKET_SECONDS: int = 60
    STREAM_ORIGINS: Sequence[str] = ()
    MAX_STREAMS_PER_USER: int = 100
    MAX_ANONYMOUS_STREAMS: int = 10_000
    FAST_PATHS: bool = True
    #: Each optional app reads and checks a dict of its own.
    ICAR: dict[str, Any] | None = None
    GPODDER: dict[str, Any] | None = None


DEFAULTS = Settings()
NAMES = frozenset(item.name for item in fields(Settings))


class _LastRead(threading.local):
    """Caches the parsed settings, which a request asks for dozens of times."""

    given: object = None
    #: A copy, since the project's dict can be changed in place.
    values: object = None
    settings = DEFAULTS


_last = _LastRead()


def get_settings() -> Settings:
    """Return the settings as they are now, so that ``override_settings`` applies."""
    given = getattr(settings, "FIELDSPACE", None)
    if not given:
        return DEFAULTS
    if _last.given is not given or _last.values != given:
        _last.settings = build_section(Settings, given)
        _last.given = given
        _last.values = dict(given)
    return _last.settings


def build_section(section: type[SectionT], given: Mapping[str, Any]) -> SectionT:
    """Fill a settings dataclass from a dict. Unknown keys are left for the checks to report."""
    names = {item.name for item in fields(section)}  # type: ignore[arg-type]
    return section(**{name: given[name] for name in names & given.keys()})
