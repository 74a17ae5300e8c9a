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


def now() -> int:
    return microseconds(datetime.now(UTC))


def parse(text: str) -> int | None:
    """A time with no offset is in UTC, whatever the project's time zone."""
    if not DATE.match(text):
        return None
    try:
        moment = dateparse.parse_datetime(LEAP_SECOND.sub("59", text.upper()))
        if moment is None:
            return None
        if moment.tzinfo is None:
            moment = moment.replace(tzinfo=UTC)
        return microseconds(moment.astimezone(UTC))
    except (ValueError, OverflowError):
        return None


def rfc3339(occurred: int) -> str:
    return (EPOCH + occurred * MICROSECOND).isoformat().replace("+00:00", "Z")


def whole_seconds(occurred: int) -> str:
    """The one form that every app written for API 2 parses."""
    return rfc3339(occurred)[:19]
