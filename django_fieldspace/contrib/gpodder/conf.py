"""``FIELDSPACE["GPODDER"]``: its keys, their defaults, and live access to them."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

from django_fieldspace.conf import get_settings

#: The only actions that apps written for API 2 can read.
STANDARD_ACTIONS = ("play", "download", "flattr", "delete", "new")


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


NAMES = frozenset(field.name for field in fields(GpodderSettings))


def gpodder_settings() -> GpodderSettings:
    given = get_settings().GPODDER or {}
    return GpodderSettings(**{name: given[name] for name in NAMES & given.keys()})
