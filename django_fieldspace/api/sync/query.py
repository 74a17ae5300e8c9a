"""Parses what a sync asks for: the GET's query string, or the POST's body."""

from __future__ import annotations

import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from django_fieldspace.api.http.errors import Refusal
from django_fieldspace.api.sync.cursors import Cursors, parse_cursor
from django_fieldspace.conf import get_settings
from django_fieldspace.query.paging import Style, parse_paging
from django_fieldspace.query.parameters import (
    IGNORED,
    PAGING,
    POLLING,
    SORTING,
    Parameters,
    QueryError,
    nearest,
    shorten,
    split_names,
)

MOST_SUBSCRIPTIONS = 100
IN_ORDER = "a sync sends all changes after its cursor, in the order that they were made."
#: A list takes these, but the cursor does their job here.
NOT_FOR_SYNC = PAGING | SORTING | POLLING


@dataclass(frozen=True)
class Subscription:
    collection: str
    #: For the collection's list.
    parameters: Parameters


@dataclass(frozen=True)
class SyncQuery:
    #: By name, in the order of reading. In a GET, each is named after its collection.
    subscriptions: dict[str, Subscription]
    cursors: Cursors
    limit: int
    is_posted: bool = False


# The GET

OWN = frozenset({"collections", "cursor", "limit"})
NOT_PASSED_ON = IGNORED | {"ticket"}


def parse_query(parameters: Parameters) -> SyncQuery:
    pairs: dict[str, list[tuple[str, str]]] = {name: [] for name in _names(parameters)}
    for parameter, value in parameters.without(OWN | NOT_PASSED_ON).pairs:
        names, bare = _addressees(parameter, list(pairs))
        if bare in NOT_FOR_SYNC:
            raise QueryError(parameter, f"{IN_ORDER} Leave it out.")
        for name in names:
            pairs[name].append((bare, value))
    wanted = {name: Subscription(name, Parameters(tuple(own))) for name, own in pairs.items()}
    sizing = parameters.without(parameters.names - {"limit"})
    paging = parse_paging(sizing, get_settings().POLL_PAGE_SIZE, Style.KEYSET)
    return SyncQuery(wanted, parse_cursor(parameters.get("cursor") or ""), paging.size)


def _names(parameters: Parameters) -> list[str]:
    names = split_names(parameters.get("collections") or "")
    if not names:
        raise QueryError("collections", "this is required: a list such as projects,tasks.")
    if len(names) > MOST_SUBSCRIPTIONS:
        problem = f"there are {len(names)}, and the limit is {MOST_SUBSCRIPTIONS}."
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


# The POST

EXAMPLE = '{"collection": "tasks", "params": {"done": "false"}}'
LONGEST_NAME = 200


def parse_body(body: Any, in_url: Parameters) -> SyncQuery:
    """Parse a POST. The parameters in its URL go to every list, as a GET's do."""
    shared = in_url.without(NOT_PASSED_ON)
    for name, _ in shared.pairs:
        if name in OWN | NOT_FOR_SYNC or "." in name:
            raise QueryError(name, "a POST has its subscriptions, cursor and limit in the body.")
    if not isinstance(body, dict):
        raise Refusal(400, 'The body must be an object with "subscriptions".')
    for key in body.keys() - {"subscriptions", "cursor", "limit"}:
        raise _bad_key(key, _unknown(key, ["subscriptions", "cursor", "limit"]))
    subscriptions = dict(_subscriptions(body.get("subscriptions"), shared))
    return SyncQuery(subscriptions, _cursors(body.get("cursor")), _limit(body.get("limit")), True)


def _subscriptions(given: Any, shared: Parameters) -> Iterator[tuple[str, Subscription]]:
    if not isinstance(given, dict) or not given:
        raise _bad_key("subscriptions", f'must be an object such as {{"open": {EXAMPLE}}}.')
    for number, (name, asked) in enumerate(given.items()):
        try:
            if number == MOST_SUBSCRIPTIONS:
                raise ValueError(f"There are {len(given)}, and the limit is {number}.")
            if not 0 < len(name) <= LONGEST_NAME:
                raise ValueError(f"Its name must have from 1 to {LONGEST_NAME} characters.")
            yield name, _subscription(asked, shared)
        except ValueError as error:
            message = f"Subscription {shorten(name)!r}: {error}"
            parameter = getattr(error, "parameter", None)
            raise Refusal(400, message, subscription=shorten(name), parameter=parameter) from error


def _subscription(asked: Any, shared: Parameters) -> Subscription:
    if not isinstance(asked, dict):
        raise ValueError(f"It must be an object such as {EXAMPLE}.")
    for key in asked.keys() - {"collection", "params"}:
        raise ValueError(f"{shorten(key)!r} {_unknown(key, ['collection', 'params'])}")
    collection = asked.get("collection")
    if not isinstance(collection, str) or not 0 < len(collection) <= LONGEST_NAME:
        raise ValueError("'collection' must be the name of a collection, such as \"tasks\".")
    params = asked.get("params")
    if not isinstance(params, dict | None):
        raise ValueError('\'params\' must be an object, such as {"done": "false"}.')
    pairs = [(name, text) for name, value in (params or {}).items() for text in _texts(name, value)]
    return Subscription(collection, Parameters((*shared.pairs, *pairs)))


def _texts(name: str, value: Any) -> Iterator[str]:
    """Yield a parameter's values as a query string has them. A list repeats the parameter."""
    if name in NOT_FOR_SYNC:
        raise QueryError(name, f"{IN_ORDER} Leave it out.")
    takes_commas = name.startswith(("in_", "contains_any_")) or name in ("fields", "_fields")
    if isinstance(value, list) and (takes_commas or not value):
        raise QueryError(name, 'give its values as one string, with commas between: "a,b".')
    for item in value if isinstance(value, list) else [value]:
        if isinstance(item, dict | list):
            raise QueryError(name, "its value must be a string, a number, true, false or null.")
        yield item if isinstance(item, str) else json.dumps(item)


def _cursors(given: Any) -> Cursors:
    try:
        return parse_cursor("" if given is None else str(given))
    except QueryError as error:
        problem = "is not a cursor of this endpoint. Send the last one as it came, or none."
        raise _bad_key("cursor", problem) from error


def _limit(given: Any) -> int:
    if given is None:
        given = get_settings().POLL_PAGE_SIZE
    if type(given) is not int or given < 1:
        raise _bad_key("limit", "must be a whole number of 1 or more.")
    return min(given, get_settings().MAX_LIMIT)


def _unknown(key: str, known: list[str]) -> str:
    suggestion = nearest(key, known)
    hint = f"Did you mean {suggestion!r}?" if suggestion else f"The keys are: {', '.join(known)}."
    return f"is unknown. {hint}"


def _bad_key(key: str, problem: str) -> Refusal:
    return Refusal(400, f"The body's {shorten(key)!r} {problem}", parameter=shorten(key))
