"""The parts of requests and replies that all protocols share: URLs, ids and preconditions."""

from __future__ import annotations

import re
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from django.db import models
from django.http import HttpRequest, HttpResponseNotModified
from django.utils.encoding import escape_uri_path
from django.utils.http import http_date

from django_fieldspace.api.http.errors import Refusal, invalid
from django_fieldspace.conf import get_settings
from django_fieldspace.crypto import digest
from django_fieldspace.declarations import id_field, value_field
from django_fieldspace.query import values
from django_fieldspace.query.parameters import Parameters, shorten

Record = dict[str, Any]
Permissions = dict[str, list[str]]

TAG = re.compile(r'(?:W/)?(?:"([^"]*)"|(\d+))', re.ASCII)
ANY = frozenset("*")
#: These would reach another route.
RESERVED_IDS = ("stream", "ws")


@dataclass(frozen=True)
class Reply:
    """The result of a read or a write, before a protocol puts it in its envelope."""

    #: None for a reply with no body.
    data: Any
    headers: Mapping[str, str]
    status: int = 200
    permissions: Permissions | None = None
    meta: Mapping[str, Any] = field(default_factory=dict)


def tombstone(key: Any, last_modified: int) -> Record:
    return {"id": str(key), "last_modified": last_modified, "deleted": True}


def is_tombstone(record: Record) -> bool:
    return record.get("deleted") is True and record.keys() == {"id", "last_modified", "deleted"}


@dataclass(frozen=True)
class Preconditions:
    """The ETags of ``If-Match`` and ``If-None-Match``. None stands for an absent header."""

    match: frozenset[str] | None = None
    none_match: frozenset[str] | None = None

    @classmethod
    def parse(cls, request: HttpRequest) -> Preconditions:
        meta = request.META
        return cls(
            match=_tags(meta.get("HTTP_IF_MATCH"), "If-Match"),
            none_match=_tags(meta.get("HTTP_IF_NONE_MATCH"), "If-None-Match"),
        )

    def fails_match(self, stamp: int | None) -> bool:
        """Whether ``If-Match`` fails. ``stamp`` is None when there is no such record."""
        return self.match is not None and not _covers(self.match, stamp)

    def fails_none_match(self, stamp: int | None) -> bool:
        return self.none_match is not None and _covers(self.none_match, stamp)

    def fails(self, stamp: int | None) -> bool:
        return self.fails_match(stamp) or self.fails_none_match(stamp)

    def on_stamps(self) -> Preconditions:
        """Return a copy without ``*``, which asks only whether something exists."""
        return Preconditions(
            match=None if self.match == ANY else self.match,
            none_match=None if self.none_match == ANY else self.none_match,
        )


def validators(stamp: int) -> dict[str, str]:
    """Return ``ETag`` and ``Last-Modified``, which unlike a stamp may not be in the future."""
    seconds = min(stamp // 1000, int(time.time()))
    return {"ETag": f'"{stamp}"', "Last-Modified": http_date(seconds)}


class NotModified(HttpResponseNotModified):
    """A 304 with a ``data`` attribute, for a viewset's own ``list()`` to look at."""

    data = None


def collection_changed() -> Refusal:
    problem = "The collection's ETag does not meet the precondition."
    return Refusal(412, f"{problem} Poll for changes, then try again.")


def record_changed(existing: Record | None, *, exists: bool) -> Refusal:
    """Return the 412 for a record. ``existing`` is the stored one, if the caller may read it."""
    state = "has been changed or created in the meantime" if exists else "does not exist"
    return Refusal(412, f"The precondition failed: the record {state}.", existing=existing)


def _covers(tags: frozenset[str], stamp: int | None) -> bool:
    return stamp is not None and (tags == ANY or str(stamp) in tags)


def _tags(header: str | None, name: str) -> frozenset[str] | None:
    if header is None:
        return None
    if header.strip() == "*":
        return ANY
    items = [item.strip() for item in header.split(",") if item.strip()]
    matches = [match for match in map(TAG.fullmatch, items) if match]
    if not items or len(matches) < len(items):
        problem = f'{shorten(header)!r} is not an ETag such as "1430222877724", nor *.'
        raise Refusal(400, f"{name}: {problem}", header=name)
    return frozenset(match[1] or match[2] or "" for match in matches) - ANY


def absolute_url(request: HttpRequest, path: str) -> str:
    """Return the public URL of a path that is decoded and has any script prefix."""
    base = get_settings().PUBLIC_URL or f"{request.scheme}://{request.get_host()}"
    return base.rstrip("/") + escape_uri_path(path)


def parameters_of(request: HttpRequest) -> Parameters:
    pairs = [(name, value) for name, values in request.GET.lists() for value in values]
    return Parameters(tuple(pairs))


# The ids of records and feeds, as clients have them


def parse_id(model: type[models.Model], given: Any) -> Any:
    """Return an id as its column holds it, or raise a ValueError that says what an id must be."""
    if isinstance(given, bool) or not isinstance(given, str | int) or "\0" in str(given):
        raise ValueError("a string")
    return values.of_field(value_field(id_field(model)), str(given))


def key_or_none(model: type[models.Model], given: Any) -> Any:
    try:
        return parse_id(model, given)
    except ValueError:
        return None


def require_addressable(key: Any) -> None:
    """Refuse an id that could not be the last step of a record's URL."""
    text = str(key)
    if text in (*RESERVED_IDS, ".", "..") or "/" in text or not text.strip():
        reserved = ", ".join(RESERVED_IDS)
        problem = f"An id is required, has no slash, and is none of: {reserved}, '.', '..'."
        raise invalid("id", problem)


def feed_id(label: str) -> str:
    """Name a model's feed to clients, who need not know what the model is called."""
    return digest(label, 8)
