"""The paging grammar, and the tokens that continue a list."""

from __future__ import annotations

import datetime
import decimal
import enum
import re
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from django.core import signing
from django.db import models

from django_fieldspace import crypto
from django_fieldspace.backends.operations import StoredValue
from django_fieldspace.conf import get_settings
from django_fieldspace.crypto import digest
from django_fieldspace.declarations import with_id
from django_fieldspace.query.keyset import SortValues, keyed
from django_fieldspace.query.parameters import Parameters, QueryError, shorten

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
    "stored": (StoredValue, lambda value: value.raw, StoredValue),
}


class Style(enum.Enum):
    NUMBER = ("page", "per_page")
    OFFSET = ("offset", "limit")
    KEYSET = ("_token", "_limit")


@dataclass(frozen=True)
class Paging:
    style: Style
    size: int
    offset: int = 0
    token: str | None = None
    #: What to call the token in the next page's URL, to go with this request's size parameter.
    token_name: str = "_token"

    @property
    def page(self) -> int:
        return self.offset // self.size + 1


def parse_paging(parameters: Parameters, default_size: int, default_style: Style) -> Paging:
    settings = get_settings()
    start, start_text = parameters.one_of("page", "offset", "cursor", "_token") or ("", "")
    size_name, size_text = parameters.one_of("per_page", "limit", "_limit") or ("", "")
    styles = [style for style in Style if start in style.value or size_name in style.value]
    if start == "cursor":
        styles = [Style.KEYSET]
    if len(styles) > 1:
        raise QueryError(
            size_name,
            f"it cannot be combined with {start!r}. "
            "Use page with per_page, offset with limit, _token with _limit, "
            "or cursor with any size.",
        )
    style = styles[0] if styles else default_style
    size = _count(size_name, size_text, 1) if size_name else default_size
    largest = settings.MAX_PER_PAGE if size_name == "per_page" else settings.MAX_LIMIT
    size = min(size, largest)
    token_name = "_token"
    if start == "cursor" or size_name in ("per_page", "limit"):
        token_name = "cursor"
    if start == "page":
        page = _count(start, start_text, 1)
        return Paging(style, size, offset=(page - 1) * size, token_name=token_name)
    if start == "offset":
        return Paging(style, size, offset=_count(start, start_text, 0), token_name=token_name)
    return Paging(style, size, token=start_text or None, token_name=token_name)


def _count(name: str, text: str, least: int) -> int:
    if not re.fullmatch(r"\d{1,100}", text.strip(), re.ASCII) or int(text) < least:
        raise QueryError(name, f"{shorten(text)!r} is not a whole number of {least} or more.")
    return int(text)


# Page tokens: sealed, versioned, and valid only for the query that they came from


@dataclass(frozen=True)
class Token:
    last_values: tuple[SortValues | None, ...]
    #: What page one found, which later pages repeat.
    total: int
    head: int | None


@dataclass(frozen=True)
class LongText:
    digest: str


def write_token(token: Token, query: str) -> str:
    last_values: list[list[Any] | None] = []
    for sort_values in token.last_values:
        if sort_values is None:
            last_values.append(None)
            continue
        last_values.append([_encode(value, sort_values) for value in sort_values])
    payload = [VERSION, digest(query, 12), token.total, token.head, last_values]
    return crypto.seal(payload, SALT)


def read_token(parameter: str, text: str, query: str, rows: models.QuerySet[Any]) -> Token:
    try:
        version, issued_for, total, head, stored_values = _open(text)
    except (signing.BadSignature, ValueError):
        raise QueryError(
            parameter, "this is not a token that the server issued. Follow Next-Page as it is."
        ) from None
    if (version, issued_for) != (VERSION, digest(query, 12)):
        raise QueryError(
            parameter,
            "this token is for another query. Keep the filters and sort of the first page.",
        )
    last_values = []
    for sort_values in stored_values:
        if sort_values:
            decoded = tuple(_decode(value) for value in sort_values)
            sort_values = _with_long_text(parameter, decoded, rows)
        last_values.append(sort_values)
    return Token(tuple(last_values), total, head)


def _open(text: str) -> Any:
    if "." in text:  # Signed and not encrypted, as the first release issued them.
        return signing.Signer(salt=SALT, sep=".").unsign_object(text)
    return crypto.unseal(text, SALT)


def _encode(value: Any, sort_values: SortValues) -> Any:
    for tag, (kind, encode, _) in TYPES.items():
        if isinstance(value, kind):
            return [tag, encode(value)]
    if value is None or isinstance(value, int | float):
        return value
    text = str(value)
    if len(text) > LONGEST_TEXT and value is not sort_values[-1]:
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


def _with_long_text(
    parameter: str, sort_values: SortValues, rows: models.QuerySet[Any]
) -> SortValues:
    if not any(isinstance(value, LongText) for value in sort_values):
        return sort_values
    # The row may have been deleted, or no longer match, and still have the text.
    ordering = rows.query.order_by
    if ordering and not rows.query.annotations:
        rows = rows.model._base_manager.using(rows.db).order_by(*ordering)
    candidates, keys = keyed(rows)
    candidates = candidates.filter(with_id(rows.model, sort_values[-1]))
    stored = candidates.values_list(*(key.name for key in keys)).first()
    if stored is None:
        stored = (None,) * len(sort_values)
    values = []
    for value, current in zip(sort_values, stored, strict=True):
        if not isinstance(value, LongText):
            values.append(value)
        elif value.digest == digest(str(current), 16):
            values.append(current)
        else:
            raise QueryError(
                parameter, "the long text that the last page ended on has changed. Start again."
            )
    return tuple(values)
