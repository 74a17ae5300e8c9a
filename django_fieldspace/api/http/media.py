"""JSON on the wire: negotiating, parsing, rendering and measuring it."""

from __future__ import annotations

import codecs
import json
import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from operator import attrgetter
from typing import IO, Any

import orjson
from django.db.models import QuerySet
from django.http import HttpRequest, HttpResponseBase
from django.http.request import MediaType
from django.utils.http import parse_header_parameters
from rest_framework import exceptions, negotiation
from rest_framework.parsers import BaseParser
from rest_framework.renderers import BaseRenderer
from rest_framework.request import Request
from rest_framework.response import Response
from rest_framework.utils.encoders import JSONEncoder

from django_fieldspace import compat
from django_fieldspace.api.http.errors import Refusal
from django_fieldspace.api.media_types import JSON as JSON
from django_fieldspace.api.media_types import JSON_PATCH, MERGE_PATCH, MULTIPART
from django_fieldspace.conf import get_settings
from django_fieldspace.feed.primary import reading_primary
from django_fieldspace.models import documents
from django_fieldspace.query.parameters import shorten

CONTENT_TYPE = f"{JSON}; charset=utf-8"
PARAMETER = re.compile(r';\s*([\w.-]+)="?([\w.+-]+)', re.ASCII)
#: How many records are encoded together to measure them.
AT_A_TIME = 10

_encoder = JSONEncoder()


class Encoded(ABC):
    """A part of a document that may be JSON text already."""

    @abstractmethod
    def as_text(self) -> str | bytes | None:
        """Return the JSON text, or None to have DRF's encoder handle the object."""


class EncodedList(Encoded):
    """A list whose items are JSON already."""

    def __init__(self, items: Sequence[bytes]) -> None:
        self._items = items

    def as_text(self) -> bytes:
        return b"[%s]" % b",".join(self._items)


def dumps(document: Any) -> bytes:
    try:
        return orjson.dumps(document, _encodable, orjson.OPT_PASSTHROUGH_DATETIME)
    except TypeError:  # An integer beyond 64 bits, or a key that is not a string.
        return _dumps_slowly(document).encode()


@reading_primary()
def _dumps_slowly(document: Any) -> str:
    """Encode with the standard library. Infinity and NaN become null, as with orjson."""
    text = json.dumps(document, cls=JSONEncoder, separators=(",", ":"))
    if "Infinity" not in text and "NaN" not in text:
        return text
    return json.dumps(json.loads(text, parse_constant=lambda _: None), separators=(",", ":"))


def _encodable(value: Any) -> Any:
    if isinstance(value, QuerySet):  # A method field can return one that has yet to be read.
        with reading_primary():
            return list(value)
    text = value.as_text() if isinstance(value, Encoded) else None
    if text is None:
        return _encoder.default(value)
    return orjson.Fragment(text)


def as_sent(document: Any) -> Any:
    """Return serializer output as a client holds it, to compare with what they send back."""
    return json.loads(dumps(document))


def body_of(response: HttpResponseBase) -> Any:
    """Return a response's data, or None if it holds no JSON."""
    if isinstance(response, Response):
        return response.data
    try:
        return json.loads(response.content)  # type: ignore[attr-defined]
    except (ValueError, AttributeError):
        return None


def media_type_of(header: str) -> str:
    return header.partition(";")[0].strip().lower()


class JSONRenderer(BaseRenderer):
    media_type = JSON
    format = "json"
    charset = "utf-8"

    def render(
        self,
        data: Any,
        accepted_media_type: str | None = None,
        renderer_context: Mapping[str, Any] | None = None,
    ) -> bytes:
        return b"" if data is None else dumps(data)


class JSONParser(BaseParser):
    media_type = JSON

    def parse(
        self,
        stream: IO[Any],
        media_type: str | None = None,
        parser_context: Mapping[str, Any] | None = None,
    ) -> Any:
        return self.load(self._read(stream, parser_context), media_type or "")

    def load(self, raw: bytes, media_type: str) -> Any:
        try:
            text = documents.decode(raw, _charset(media_type))
            return documents.loads(text, self.get_value_limit())
        except documents.OversizedDocument as error:
            raise Refusal(413, f"The body {error}", limit=error.limit) from error
        except documents.DocumentError as error:
            raise Refusal(400, f"The body {error}") from error

    def _read(self, stream: IO[Any], parser_context: Mapping[str, Any] | None) -> bytes:
        limit, _ = self.get_limit()
        declared = int((parser_context or {})["request"].META.get("CONTENT_LENGTH") or 0)
        self._check_size(declared)
        documents.collect_garbage_before(declared)
        raw: bytes = stream.read(limit + 1)
        self._check_size(len(raw))
        return raw

    def get_limit(self) -> tuple[int, str]:
        """Return the most bytes in a body, and the name of the setting that says so."""
        return get_settings().MAX_BODY_BYTES, "MAX_BODY_BYTES"

    def get_value_limit(self) -> documents.ValueLimit:
        return documents.ValueLimit(get_settings().MAX_JSON_VALUES)

    def _check_size(self, size: int) -> None:
        limit, setting = self.get_limit()
        if size > limit:
            message = f"The body is larger than the limit of {limit} bytes ({setting})."
            raise Refusal(413, message, limit=limit)


class MergePatchParser(JSONParser):
    media_type = MERGE_PATCH


class JSONPatchParser(JSONParser):
    media_type = JSON_PATCH


def measure_chunked_body(request: HttpRequest) -> None:
    """Give a chunked body a Content-Length. DRF would take it as empty, and lose the write."""
    is_chunked = "chunked" in request.META.get("HTTP_TRANSFER_ENCODING", "").lower()
    if not is_chunked or request.META.get("CONTENT_LENGTH"):
        return
    # Reading request.body would apply Django's own, lower limit.
    length = compat.spooled_length(request)
    if length is None:
        raise Refusal(400, "This server cannot read a chunked body. Send it with a Content-Length.")
    request.META["CONTENT_LENGTH"] = str(length)


def _charset(content_type: str) -> str | None:
    try:
        _, options = parse_header_parameters(content_type)
        name = options.get("charset")
        if not name:
            return None
        b"a\0\0\0".decode(name, "replace")  # Refuses the codecs that are not for text.
        return codecs.lookup(name).name
    except (LookupError, ValueError):
        message = f"The charset in {shorten(content_type)!r} is unknown. Send UTF-8."
        raise Refusal(415, message) from None


# Content negotiation


def accepts(request: HttpRequest, media_type: str) -> bool:
    """Whether ``Accept`` allows the type: the most specific range decides, and ``q=0`` refuses.

    ``request.accepts()`` drops a range with ``q=0``, and so lets ``*/*`` overrule it.
    """
    header = request.META.get("HTTP_ACCEPT", "").strip() or "*/*"
    if header in ("*/*", media_type):
        return True
    covering = [item for item in map(_parse_range, header.split(",")) if item.match(media_type)]
    return bool(covering) and max(covering, key=attrgetter("specificity")).quality > 0


def accepted_parameters(request: HttpRequest, *media_types: str) -> str:
    """Return what ``Accept`` adds to one of the types, such as ``; version=2``."""
    for text in request.META.get("HTTP_ACCEPT", "").split(","):
        found = [f"; {name}={value}" for name, value in PARAMETER.findall(text) if name != "q"]
        if found and any(map(_parse_range(text).match, media_types)):
            return "".join(found)
    return ""


def _parse_range(text: str) -> MediaType:
    """Parse a media range, keeping only ``q``: a charset does not make it another type."""
    name = media_type_of(text)
    try:
        quality = MediaType(text).quality
    except (LookupError, ValueError):  # A parameter in an unknown encoding.
        quality = 1
    if name == "*":  # As Java's HTTP client writes it.
        name = "*/*"
    return MediaType(f"{name};q={quality}")


class Negotiation(negotiation.DefaultContentNegotiation):
    """Takes the headers as clients really write them, and says what would be right."""

    def select_parser(self, request: Request, parsers: Iterable[BaseParser]) -> BaseParser:
        offered = {parser.media_type: parser for parser in parsers}
        if request.method != "PATCH":
            offered.pop(MERGE_PATCH, None)
            offered.pop(JSON_PATCH, None)
        sent = media_type_of(request.content_type)
        parser = offered.get(sent) or offered.get("*/*")
        if parser is None:
            problem = f"Content-Type {shorten(sent)!r} is not supported here."
            if sent == MULTIPART:
                problem += " A record's own POST, PUT or PATCH can be one, and so can a batch."
            raise exceptions.UnsupportedMediaType(sent, f"{problem} Send {' or '.join(offered)}.")
        return parser

    def select_renderer(
        self, request: Request, renderers: Iterable[BaseRenderer], format_suffix: str | None = None
    ) -> tuple[BaseRenderer, str]:
        offered = list(renderers)
        if len(offered) > 1:
            return super().select_renderer(request, offered, format_suffix)
        [renderer] = offered
        if not accepts(request, renderer.media_type):
            raise exceptions.NotAcceptable(
                f"The Accept header does not allow {renderer.media_type}, the only type served."
            )
        return renderer, renderer.media_type + accepted_parameters(request, renderer.media_type)


# Sizes in bytes


def sizes_of(records: Sequence[Any]) -> Iterator[int]:
    """Yield each record's size, so that the caller can stop before a huge total is encoded."""
    for record in records:
        yield len(dumps(record)) + len(",")


def fit_within(records: Sequence[Any], limit: int) -> bool:
    """Whether the records fit. Quicker than measuring each, but may refuse a close fit."""
    return total_size(records, limit) <= limit


def total_size(records: Sequence[Any], limit: int) -> int:
    """Return the records' size, a few bytes over. Counting stops once it passes the limit."""
    total = 0
    for start in range(0, len(records), AT_A_TIME):
        total += len(dumps(records[start : start + AT_A_TIME]))
        if total > limit:
            break
    return total


def body_size(body: Any, limit: int) -> int:
    """Return a response body's size. Counting stops once it passes the limit."""
    records = body.get("data") if isinstance(body, dict) else None
    if not isinstance(records, list):
        return len(dumps(body))
    total = 0
    for size in sizes_of(records):
        total += size
        if total > limit:
            break
    return total
