"""What a sync's query string asks for."""

from __future__ import annotations

from dataclasses import dataclass

from django_fieldspace.api.sync.cursors import Places, parse_cursor
from django_fieldspace.conf import get_settings
from django_fieldspace.query.paging import Style, parse_paging
from django_fieldspace.query.parameters import (
    IGNORED,
    PAGING,
    POLLING,
    SORTING,
    Parameters,
    QueryError,
    split_names,
)

MOST_COLLECTIONS = 100
OWN = frozenset({"collections", "cursor", "limit", "ticket"})
#: A list takes these, but the cursor does their job here.
NOT_FOR_SYNC = PAGING | SORTING | POLLING
IN_ORDER = "a sync sends all changes after its cursor, in the order that they were made."


@dataclass(frozen=True)
class SyncQuery:
    #: Each collection's name, and the parameters for its list.
    collections: dict[str, Parameters]
    places: Places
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
    """The collections that a parameter is for, and what their lists call it.

    One with no dot is for all of them, since an authenticator or a version may be read from it.
    """
    if "." not in parameter:
        return names, parameter
    owners = [name for name in names if parameter.startswith(f"{name}.")]
    if not owners:
        raise QueryError(parameter, "it does not begin with a name that is in 'collections'.")
    owner = max(owners, key=len)
    return [owner], parameter.removeprefix(f"{owner}.")
