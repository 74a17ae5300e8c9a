"""Parses a sync's query string and cursor."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass

from django_fieldspace.conf import get_settings
from django_fieldspace.feed.cursor import Cursor
from django_fieldspace.query.paging import Style, parse_paging
from django_fieldspace.query.parameters import (
    IGNORED,
    PAGING,
    POLLING,
    SORTING,
    Parameters,
    QueryError,
    shorten,
    split_names,
)

# The cursor, which holds one feed cursor for each collection

VERSION = "s1"
KEY_LENGTH = 12
IN_ORDER = "a sync sends all changes after its cursor, in the order that they were made."
ENTRY = re.compile(rf"([0-9a-f]{{{KEY_LENGTH}}})\.(.+)")

#: How far each collection has been read, by ``SyncedCollection.key``.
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


# The query string

MOST_COLLECTIONS = 100
OWN = frozenset({"collections", "cursor", "limit", "ticket"})
#: A list takes these, but the cursor does their job here.
NOT_FOR_SYNC = PAGING | SORTING | POLLING


@dataclass(frozen=True)
class SyncQuery:
    #: Each collection's name, and the parameters for its list.
    collections: dict[str, Parameters]
    cursors: Cursors
    limit: int


def parse_query(parameters: Parameters) -> SyncQuery:
    pairs: dict[str, list[tuple[str, str]]] = {name: [] for name in _names(parameters)}
    for parameter, value in parameters.without(OWN | IGNORED).pairs:
        names, bare = _addressees(parameter, list(pairs))
        if bare in NOT_FOR_SYNC:
            raise QueryError(parameter, f"{IN_ORDER} Leave it out.")
        for name in names:
            pairs[name].append((bare, value))
    collections = {name: Parameters(tuple(own)) for name, own in pairs.items()}
    sizing = parameters.without(parameters.names - {"limit"})
    paging = parse_paging(sizing, get_settings().POLL_PAGE_SIZE, Style.KEYSET)
    return SyncQuery(collections, parse_cursor(parameters.get("cursor") or ""), paging.size)


def _names(parameters: Parameters) -> list[str]:
    names = split_names(parameters.get("collections") or "")
    if not names:
        raise QueryError("collections", "this is required: a list such as projects,tasks.")
    if len(names) > MOST_COLLECTIONS:
        problem = f"there are {len(names)}, and the limit is {MOST_COLLECTIONS}."
        raise QueryError("collections", problem)
    return names


def _addressees(parameter: str, names: list[str]) -> tuple[list[str], str]:
    """Return the collections that a parameter is for, and what their lists call it.

    One with no dot is for all of them, since an authenticator or a version may be read from it.
    """
    if "." not in parameter:
        return names, parameter
    owners = [name for name in names if parameter.startswith(f"{name}.")]
    if not owners:
        raise QueryError(parameter, "it does not begin with a name that is in 'collections'.")
    owner = max(owners, key=len)
    return [owner], parameter.removeprefix(f"{owner}.")
