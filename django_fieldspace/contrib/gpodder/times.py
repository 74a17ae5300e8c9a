"""Event times: RFC 3339 on the wire, epoch microseconds in the database."""

import re
from datetime import UTC, datetime, timedelta

from django.utils import dateparse

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
MICROSECOND = timedelta(microseconds=1)
DATE = re.compile(r"\d{4}-\d\d-\d\d", re.ASCII)
LEAP_SECOND = re.compile(r"(?<=[T ]\d\d:\d\d:)60", re.ASCII)


def microseconds(moment: datetime) -> int:
    return (moment - EPOCH) // MICROSECOND


def parse(text: str) -> int | None:
    """A time with no offset is in UTC, whatever the project's time zone."""
    try:
        moment = dateparse.parse_datetime(LEAP_SECOND.sub("59", text.upper())) if DATE.match(text) else None
        return microseconds(moment.replace(tzinfo=moment.tzinfo or UTC).astimezone(UTC)) if moment else None
    except (ValueError, OverflowError):
        return None


def rfc3339(occurred: int) -> str:
    return (EPOCH + occurred * MICROSECOND).isoformat().replace("+00:00", "Z")


def whole_seconds(occurred: int) -> str:
    """The one form that every app written for API 2 parses."""
    return rfc3339(occurred)[:19]
