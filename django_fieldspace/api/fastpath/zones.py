"""SQL with which PostgreSQL prints a time in a zone, by Python's rules for that zone.

PostgreSQL has its own copy of the zones' rules, which can be of another age than Python's. So the
statement carries the moments at which the zone's offset changes.
"""

from __future__ import annotations

import datetime
import functools
import zoneinfo

DAY = 24 * 60 * 60
#: Each offset since has been a whole number of minutes.
FIRST = int(datetime.datetime(1973, 1, 1, tzinfo=datetime.UTC).timestamp())
LAST = int(datetime.datetime(2050, 1, 1, tzinfo=datetime.UTC).timestamp())
#: Printed in place of a time outside those years. JSON never holds it unescaped.
UNPRINTABLE = "\x01"
UNPRINTABLE_SQL = "chr(1)"

LOCAL_TIME = r"""CASE WHEN {{0}} IS NOT NULL THEN coalesce(replace(
    to_char({{0}} AT TIME ZONE 'UTC' + ('{{{{{shifts}}}}}'::interval[])[{era}],
    '\"YYYY-MM-DD"T"HH24:MI:SS.US'), '.000000', '')
    || ('{{{{{endings}}}}}'::text[])[{era}] || '"', {unprintable}) END"""


def has_fixed_rules(zone: datetime.tzinfo) -> bool:
    """A class of the project's own could answer differently from one request to the next."""
    return type(zone) in (zoneinfo.ZoneInfo, datetime.timezone)


@functools.lru_cache(maxsize=1024)
def local_time_template(zone: datetime.tzinfo) -> str | None:
    """As the templates of ``printing``."""
    starts = _changes(zone)
    offsets = [_offset(zone, start) for start in starts]
    if any(offset % 60 for offset in offsets):
        return None
    bounds = ",".join(map(str, [*starts, LAST]))
    era = f"width_bucket(floor(date_part('epoch', {{0}})), '{{{{{bounds}}}}}'::float8[])"
    return LOCAL_TIME.format(
        era=era,
        unprintable=UNPRINTABLE_SQL,
        shifts=",".join(map(str, offsets)),
        endings=",".join(map(_ending, offsets)),
    )


def _offset(zone: datetime.tzinfo, second: int) -> float:
    offset = datetime.datetime.fromtimestamp(second, zone).utcoffset()
    return offset.total_seconds() if offset else 0


def _changes(zone: datetime.tzinfo) -> list[int]:
    """The first second of each span with one offset. No zone has changed twice within a day."""
    starts = [FIRST]
    current = _offset(zone, FIRST)
    for day in range(FIRST + DAY, LAST + 1, DAY):
        following = _offset(zone, day)
        if following != current:
            starts.append(_first_second_after(current, zone, day - DAY, day))
            current = following
    return starts


def _first_second_after(offset: float, zone: datetime.tzinfo, before: int, after: int) -> int:
    while after - before > 1:
        middle = (before + after) // 2
        if _offset(zone, middle) == offset:
            before = middle
        else:
            after = middle
    return after


def _ending(offset: float) -> str:
    if not offset:
        return "Z"
    hours, minutes = divmod(int(abs(offset)) // 60, 60)
    sign = "-" if offset < 0 else "+"
    return f"{sign}{hours:02}:{minutes:02}"
