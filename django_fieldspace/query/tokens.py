"""Page tokens: signed, versioned, and valid only for the query that they came from."""

from __future__ import annotations

import datetime
import decimal
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from django.core import signing
from django.db import models

from django_fieldspace.query.keyset import Place, keyed
from django_fieldspace.query.parameters import QueryError
from django_fieldspace.tracking.layout import digest

VERSION = 1
SALT = "django_fieldspace.page"
#: A longer sort value would make the URL too long. The token holds its digest, and it is looked up again.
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
    places = [place and [_encode(value, place) for value in place] for place in token.places]
    payload = [VERSION, digest(query, 12), token.total, token.head, places]
    has_text = any(isinstance(value, str) for place in places for value in place or ())
    return signing.Signer(salt=SALT, sep=".").sign_object(payload, compress=has_text)


def read_token(parameter: str, text: str, query: str, rows: models.QuerySet[Any]) -> Token:
    try:
        version, issued_for, total, head, places = signing.Signer(salt=SALT, sep=".").unsign_object(text)
    except (signing.BadSignature, ValueError):
        raise QueryError(parameter, "this is not a token that the server issued. Follow Next-Page as it is.") from None
    if (version, issued_for) != (VERSION, digest(query, 12)):
        raise QueryError(parameter, "this token is for another query. Keep the filters and sort of the first page.")
    decoded = [place and tuple(map(_decode, place)) for place in places]
    return Token(tuple(place and _with_long_text(parameter, place, rows) for place in decoded), total, head)


def _encode(value: Any, place: Place) -> Any:
    for tag, (kind, encode, _) in TYPES.items():
        if isinstance(value, kind):
            return [tag, encode(value)]
    if value is None or isinstance(value, int | float):
        return value
    text = str(value)
    return ["long", digest(text, 16)] if len(text) > LONGEST_TEXT and value is not place[-1] else text


def _decode(value: Any) -> Any:
    if not isinstance(value, list):
        return value
    return LongText(value[1]) if value[0] == "long" else TYPES[value[0]][2](value[1])


def _with_long_text(parameter: str, place: Place, rows: models.QuerySet[Any]) -> Place:
    if not any(isinstance(value, LongText) for value in place):
        return place
    # The row may have been deleted, or no longer match, and still have the text.
    ordering = rows.query.order_by
    everything = rows.model._base_manager.using(rows.db).order_by(*ordering)
    candidates, keys = keyed(rows if rows.query.annotations or not ordering else everything)
    stored = candidates.filter(pk=place[-1]).values_list(*(key.name for key in keys)).first() or [None] * len(place)
    for value, current in zip(place, stored, strict=True):
        if isinstance(value, LongText) and value.digest != digest(str(current), 16):
            raise QueryError(parameter, "the long text that the last page ended on has changed. Start again.")
    return tuple(now if isinstance(value, LongText) else value for value, now in zip(place, stored, strict=True))
