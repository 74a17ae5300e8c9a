"""``If-Match`` and ``If-None-Match``, and the validators that they are compared with."""

from __future__ import annotations

import functools
import re
import time
from dataclasses import dataclass
from typing import Any

from django.http import HttpResponse, HttpResponseNotModified
from django.utils.http import http_date
from rest_framework.request import Request

from django_fieldspace.api.errors import Refusal
from django_fieldspace.query.parameters import shorten

TAG = re.compile(r'(?:W/)?(?:"([^"]*)"|(\d+))', re.ASCII)
ANY = frozenset("*")

_http_date = functools.lru_cache(maxsize=256)(http_date)


@dataclass(frozen=True)
class Preconditions:
    match: frozenset[str] | None = None
    none_match: frozenset[str] | None = None

    @classmethod
    def parse(cls, request: Request) -> Preconditions:
        meta = request._request.META
        return cls(_tags(meta.get("HTTP_IF_MATCH"), "If-Match"), _tags(meta.get("HTTP_IF_NONE_MATCH"), "If-None-Match"))

    def fails_match(self, stamp: int | None) -> bool:
        """``stamp`` is None when there is no such record."""
        return self.match is not None and not _covers(self.match, stamp)

    def fails_none_match(self, stamp: int | None) -> bool:
        return self.none_match is not None and _covers(self.none_match, stamp)


def validators(stamp: int) -> dict[str, str]:
    """A stamp can be ahead of real time, which ``Last-Modified`` may not be."""
    return {"ETag": f'"{stamp}"', "Last-Modified": _http_date(min(stamp // 1000, int(time.time())))}


class NotModified(HttpResponseNotModified):
    """Has nothing to render. A viewset's own ``list()`` or ``retrieve()`` can still look at ``data``."""

    data = None


def not_modified(stamp: int) -> HttpResponse:
    return NotModified(headers=validators(stamp))


def collection_changed() -> Refusal:
    return Refusal(412, "The collection's ETag does not meet the precondition. Poll for changes, then try again.")


def record_changed(existing: dict[str, Any] | None, *, exists: bool) -> Refusal:
    """``existing`` is the stored record, if the caller may read it."""
    state = "has been changed or created in the meantime" if exists else "does not exist"
    return Refusal(412, f"The precondition failed: the record {state}.", existing=existing)


def _covers(tags: frozenset[str], stamp: int | None) -> bool:
    return stamp is not None and (tags == ANY or str(stamp) in tags)


def _tags(header: str | None, name: str) -> frozenset[str] | None:
    if header is None:
        return None
    if header.strip() == "*":
        return ANY
    matches = [TAG.fullmatch(item.strip()) for item in header.split(",") if item.strip()]
    if not matches or not all(matches):
        raise Refusal(400, f'{name}: {shorten(header)!r} is not an ETag such as "1430222877724", nor *.', header=name)
    return frozenset(match[1] or match[2] or "" for match in matches if match) - ANY
