"""A sync's cursor, which holds one feed cursor for each subscription."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass

from django_fieldspace.conf import get_settings
from django_fieldspace.feed.cursor import Cursor
from django_fieldspace.query.parameters import QueryError, shorten

VERSION = "s1"
KEY_LENGTH = 12
ENTRY = re.compile(rf"([0-9a-f]{{{KEY_LENGTH}}})\.(.+)")

#: The key of the entry that holds a ``Pace``. Servers of 0.2.0 pass over it.
PACE = "0" * KEY_LENGTH
#: A client keeps its own limit until this many pages have been filled by newer writes.
PATIENCE = 3
MOST_SETBACKS = 32

#: How far each subscription has been read, by ``SyncedCollection.key``.
Cursors = Mapping[str, str]


def write_cursor(cursors: Cursors) -> str:
    return "~".join([VERSION, *(f"{key}.{cursor}" for key, cursor in cursors.items())])


def parse_cursor(text: str) -> Cursors:
    if not text:
        return {}
    version, *entries = text.split("~")
    try:
        if version != VERSION:
            raise ValueError(version)
        return dict(map(_parse_entry, entries))
    except ValueError as error:
        problem = f"{shorten(text)!r} is not a cursor of this endpoint."
        raise QueryError("cursor", f"{problem} Send the last one as it came, or none.") from error


def _parse_entry(entry: str) -> tuple[str, str]:
    match = ENTRY.fullmatch(entry)
    if match is None:
        raise ValueError(entry)
    Cursor.parse(match[2])
    return match[1], match[2]


@dataclass(frozen=True)
class Pace:
    """Whether a client that is between two checkpoints gains on the writers.

    A checkpoint needs one page that holds all that is left. So pages grow while writes outrun them.
    """

    #: The furthest subscription at which a page has ended, and its head when one first did.
    key: str = ""
    head: int = 0
    #: Goes up with each page that newer writes have half filled, and down with any other.
    setbacks: int = 0

    @classmethod
    def of(cls, cursors: Cursors) -> Pace:
        if PACE not in cursors:
            return cls()
        entry = Cursor.parse(cursors[PACE])
        return cls(entry.audience[:KEY_LENGTH], entry.position, min(entry.began, MOST_SETBACKS))

    def as_entry(self) -> Cursors:
        return {PACE: str(Cursor(self.head, self.setbacks, self.key.ljust(16, "0")))}

    def page_size(self, limit: int) -> int:
        doublings = max(self.setbacks - PATIENCE, 0)
        return min(limit << doublings, max(limit, get_settings().MAX_LIMIT))
