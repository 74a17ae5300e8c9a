"""Page tokens: sealed, versioned, and valid only for the query that they came from."""

from __future__ import annotations

import datetime
import decimal
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from django.core import signing
from django.db import models

from django_fieldspace import sealing
from django_fieldspace.declarations import with_id
from django_fieldspace.digests import digest
from django_fieldspace.models.stored import StoredValue
from django_fieldspace.query.keyset import Place, keyed
from django_fieldspace.query.parameters import QueryError

VERSION = 1
SALT = "django_fieldspace.page"
#: A longer sort value would make the URL too long.
#: The token holds its digest, and it is looked up again.
LONGEST_TEXT = 400

# datetime comes before date, of which it is a subclass.
TYPES: dict[str, tuple[type, Callable[[Any], Any], Callable[[Any], Any]]] = {
    "datetime": (datetime.datetime, str, datetime.datetime.fromisoformat),
    "date": (datetime.date, str, datetime.date.fromisoformat),
    "time": (datetime.time, str, datetime.time.fromisoformat),
    "duration": (
        datetime.timedelta,
        lambda span: span // span.resolution,
        lambda n: datetime.timedelta(0, 0, n),
    ),
    "decimal": (decimal.Decimal, str, decimal.Decimal),
    "uuid": (uuid.UUID, str, uuid.UUID),
    "stored": (StoredValue, lambda value: value.spelling, StoredValue),
}


@dataclass(frozen=True)
class Token:
    places: tuple[Place | None, ...]
    #: What page one found, which later pages repeat.
    total: int
    head: int | None


@dataclass(frozen=True)
class LongText:
    digest: str


def write_token(token: Token, query: str) -> str:
    places: list[list[Any] | None] = []
    for place in token.places:
        if place is None:
            places.append(None)
            continue
        places.append([_encode(value, place) for value in place])
    payload = [VERSION, digest(query, 12), token.total, token.head, places]
    return sealing.seal(payload, SALT)


def read_token(parameter: str, text: str, query: str, rows: models.QuerySet[Any]) -> Token:
    try:
        version, issued_for, total, head, stored_places = _open(text)
    except (signing.BadSignature, ValueError):
        raise QueryError(
            parameter, "this is not a token that the server issued. Follow Next-Page as it is."
        ) from None
    if (version, issued_for) != (VERSION, digest(query, 12)):
        raise QueryError(
            parameter,
            "this token is for another query. Keep the filters and sort of the first page.",
        )
    places = []
    for place in stored_places:
        if place:
            decoded = tuple(_decode(value) for value in place)
            place = _with_long_text(parameter, decoded, rows)
        places.append(place)
    return Token(tuple(places), total, head)


def _open(text: str) -> Any:
    if "." in text:  # Signed and not encrypted, as the first release issued them.
        return signing.Signer(salt=SALT, sep=".").unsign_object(text)
    return sealing.unseal(text, SALT)


def _encode(value: Any, place: Place) -> Any:
    for tag, (kind, encode, _) in TYPES.items():
        if isinstance(value, kind):
            return [tag, encode(value)]
    if value is None or isinstance(value, int | float):
        return value
    text = str(value)
    if len(text) > LONGEST_TEXT and value is not place[-1]:
        return ["long", digest(text, 16)]
    return text


def _decode(value: Any) -> Any:
    if not isinstance(value, list):
        return value
    tag, encoded = value
    if tag == "long":
        return LongText(encoded)
    _, _, decode = TYPES[tag]
    return decode(encoded)


def _with_long_text(parameter: str, place: Place, rows: models.QuerySet[Any]) -> Place:
    if not any(isinstance(value, LongText) for value in place):
        return place
    # The row may have been deleted, or no longer match, and still have the text.
    ordering = rows.query.order_by
    if ordering and not rows.query.annotations:
        rows = rows.model._base_manager.using(rows.db).order_by(*ordering)
    candidates, keys = keyed(rows)
    candidates = candidates.filter(with_id(rows.model, place[-1]))
    stored = candidates.values_list(*(key.name for key in keys)).first()
    if stored is None:
        stored = (None,) * len(place)
    values = []
    for value, current in zip(place, stored, strict=True):
        if not isinstance(value, LongText):
            values.append(value)
        elif value.digest == digest(str(current), 16):
            values.append(current)
        else:
            raise QueryError(
                parameter, "the long text that the last page ended on has changed. Start again."
            )
    return tuple(values)
