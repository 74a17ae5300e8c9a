"""The ``FIELDSPACE`` setting: its keys, their defaults, and live access to them."""

from dataclasses import dataclass, fields
from typing import Any

from django.conf import settings


@dataclass(frozen=True)
class Settings:
    PAGE_SIZE: int = 20
    POLL_PAGE_SIZE: int = 1_000
    MAX_PER_PAGE: int = 100
    MAX_LIMIT: int = 10_000
    MAX_FILTERS: int = 50
    MAX_LIST_VALUES: int = 1_000
    MAX_BODY_BYTES: int = 10 * 1024 * 1024
    MAX_JSON_DEPTH: int = 64
    MAX_FORCED_AHEAD_SECONDS: int = 24 * 60 * 60
    BASIC_AUTH_CACHE_SECONDS: int = 300
    RETRY_AFTER_SECONDS: int = 5
    MIGRATION_RESEND_ROWS: int = 50_000
    CACHE_CONTROL: str = "private, no-cache"
    BACKOFF_SECONDS: int | None = None
    ALERT: dict[str, str] | None = None
    PUBLIC_URL: str | None = None
    #: Each optional app reads and checks a dict of its own.
    ICAR: dict[str, Any] | None = None
    GPODDER: dict[str, Any] | None = None


#: The response headers that a browser hides from another origin's scripts unless CORS exposes them.
EXPOSE_HEADERS = (
    "Alert",
    "Backoff",
    "Content-Length",
    "ETag",
    "Last-Modified",
    "Link",
    "Location",
    "Next-Page",
    "Retry-After",
    "Total-Records",
)
#: The request headers that CORS must allow, beyond the defaults of django-cors-headers.
ALLOW_HEADERS = ("if-match", "if-none-match", "response-behavior")

NAMES = frozenset(field.name for field in fields(Settings))


def get_settings() -> Settings:
    """Read the setting now, so that ``override_settings`` applies. Unknown keys are the checks' job."""
    given = getattr(settings, "FIELDSPACE", {})
    return Settings(**{name: value for name, value in given.items() if name in NAMES})
