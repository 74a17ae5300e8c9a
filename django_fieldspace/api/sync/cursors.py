"""A sync's cursor, which holds one cursor of the feed for each collection."""

from __future__ import annotations

import re
from collections.abc import Mapping

from django_fieldspace.feed.cursor import Cursor
from django_fieldspace.query.parameters import QueryError, shorten

VERSION = "s1"
KEY_LENGTH = 12
ENTRY = re.compile(rf"([0-9a-f]{{{KEY_LENGTH}}})\.(.+)")

#: How far each collection has been read, by ``Member.key``.
Places = Mapping[str, str]


def write_cursor(places: Places) -> str:
    return "~".join([VERSION, *(f"{key}.{place}" for key, place in places.items())])


def parse_cursor(text: str) -> Places:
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
