"""JSON on the wire: choosing it, reading it and writing it."""

from __future__ import annotations

import codecs
import io
import json
from collections import UserList
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import IO, Any

import orjson
from django.core.handlers.asgi import ASGIRequest
from django.http import HttpRequest
from django.utils.functional import cached_property
from django.utils.http import parse_header_parameters
from rest_framework import exceptions, negotiation, parsers, renderers
from rest_framework.request import Request
from rest_framework.utils.encoders import JSONEncoder

from django_fieldspace import documents
from django_fieldspace.api.errors import Refusal
from django_fieldspace.conf import get_settings
from django_fieldspace.query.parameters import shorten

JSON = "application/json"
MERGE_PATCH = "application/merge-patch+json"
JSON_PATCH = "application/json-patch+json"
CONTENT_TYPE = f"{JSON}; charset=utf-8"

_encoder = JSONEncoder()


class Printed(UserList[dict[str, Any]]):
    """Records that the database has printed. They are parsed only if some code looks at them."""

    def __init__(self, texts: Sequence[Any]) -> None:
        self.texts = texts
        if texts and not isinstance(texts[0], str):  # UserList makes slices and sums this way.
            self.data = list(texts)

    @cached_property
    def data(self) -> list[dict[str, Any]]:  # type: ignore[override]
        return list(json.loads(f"[{','.join(self.texts)}]"))

    def tolist(self) -> list[dict[str, Any]]:
        """What DRF's encoder looks for."""
        return self.data


def _encodable(value: Any) -> Any:
    if isinstance(value, Printed) and "data" not in vars(value):
        return orjson.Fragment(f"[{','.join(value.texts)}]")
    return _encoder.default(value)


def dumps(document: Any) -> bytes:
    try:
        return orjson.dumps(document, _encodable, orjson.OPT_PASSTHROUGH_DATETIME)
    except TypeError:  # An integer beyond 64 bits, or a key that is not a string.
        return json.dumps(document, cls=JSONEncoder, separators=(",", ":")).encode()


def as_sent(document: Any) -> Any:
    """Serializer output as a client holds it, to compare with what they send back."""
    return json.loads(dumps(document))


def media_type_of(header: str) -> str:
    return header.partition(";")[0].strip().lower()


@lru_cache(maxsize=128)
def accepts(header: str, media_type: str) -> bool:
    """The most specific range that covers the type decides, and ``q=0`` refuses."""
    refused = {}
    for item in header.split(","):
        options = [option.replace(" ", "").lower() for option in item.split(";")[1:]]
        refused[media_type_of(item)] = any(option.rstrip("0.") == "q=" for option in options)
    ranges = (media_type, media_type.partition("/")[0] + "/*", "*/*", "*")
    return next((not refused[name] for name in ranges if name in refused), not header.strip())


class JSONRenderer(renderers.BaseRenderer):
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


class JSONParser(parsers.BaseParser):
    media_type = JSON

    def parse(
        self, stream: IO[Any], media_type: str | None = None, parser_context: Mapping[str, Any] | None = None
    ) -> Any:
        limit, setting = self.get_limit()
        declared = (parser_context or {})["request"].META.get("CONTENT_LENGTH")
        if int(declared or 0) > limit or len(raw := stream.read(limit + 1)) > limit:
            raise Refusal(413, f"The body is larger than the limit of {limit} bytes ({setting}).", limit=limit)
        try:
            return documents.loads(documents.decode(raw, _charset(media_type or "")))
        except documents.DocumentError as error:
            raise Refusal(400, f"The body {error}") from error

    def get_limit(self) -> tuple[int, str]:
        return get_settings().MAX_BODY_BYTES, "MAX_BODY_BYTES"


class MergePatchParser(JSONParser):
    media_type = MERGE_PATCH


class JSONPatchParser(JSONParser):
    media_type = JSON_PATCH


class Negotiation(negotiation.DefaultContentNegotiation):
    """Takes the headers as clients really write them, and says what would be right when it refuses."""

    def select_parser(self, request: Request, parsers: Iterable[parsers.BaseParser]) -> parsers.BaseParser:
        sent = media_type_of(request.content_type)
        patches = () if request.method == "PATCH" else (MERGE_PATCH, JSON_PATCH)
        offered = {parser.media_type: parser for parser in parsers if parser.media_type not in patches}
        if parser := offered.get(sent) or offered.get("*/*"):
            return parser
        raise exceptions.UnsupportedMediaType(
            sent, f"Content-Type {shorten(sent)!r} is not supported here. Send {' or '.join(offered)}."
        )

    def select_renderer(
        self, request: Request, renderers: Iterable[renderers.BaseRenderer], format_suffix: str | None = None
    ) -> tuple[renderers.BaseRenderer, str]:
        offered = list(renderers)
        if len(offered) > 1:
            return super().select_renderer(request, offered, format_suffix)
        media_type = offered[0].media_type
        if not accepts(request._request.META.get("HTTP_ACCEPT", ""), media_type):
            raise exceptions.NotAcceptable(f"The Accept header does not allow {media_type}, the only type served.")
        return offered[0], media_type


def measure_chunked_body(request: HttpRequest) -> None:
    """DRF takes a body with no Content-Length to be empty, which would lose the client's write."""
    if "chunked" in request.META.get("HTTP_TRANSFER_ENCODING", "").lower() and not request.META.get("CONTENT_LENGTH"):
        # Under ASGI the body is already in a file. Reading request.body would apply Django's own, lower limit.
        stream = getattr(request, "_stream", None)
        if not isinstance(request, ASGIRequest) or stream is None:
            raise Refusal(400, "This server cannot read a chunked body. Send it with a Content-Length.")
        start = stream.tell()
        request.META["CONTENT_LENGTH"] = str(stream.seek(0, io.SEEK_END))
        stream.seek(start)


@lru_cache(maxsize=128)
def _charset(content_type: str) -> str | None:
    try:
        name = parse_header_parameters(content_type)[1].get("charset")
        if name:
            b"a\0\0\0".decode(name, "replace")  # Refuses the codecs that are not for text.
        return codecs.lookup(name).name if name else None
    except (LookupError, ValueError):
        raise Refusal(415, f"The charset in {shorten(content_type)!r} is unknown. Send UTF-8.") from None
