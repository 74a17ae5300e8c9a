"""Chooses the parser and the renderer for a request."""

from __future__ import annotations

from collections.abc import Iterable
from operator import attrgetter

from django.http import HttpRequest
from django.http.request import MediaType
from rest_framework import exceptions, negotiation
from rest_framework.parsers import BaseParser
from rest_framework.renderers import BaseRenderer
from rest_framework.request import Request

from django_fieldspace.api.http.media import media_type_of
from django_fieldspace.api.media_types import JSON_PATCH, MERGE_PATCH, MULTIPART
from django_fieldspace.query.parameters import shorten


def accepts(request: HttpRequest, media_type: str) -> bool:
    """The most specific range that covers the type decides, and ``q=0`` refuses.

    ``request.accepts()`` drops a range with ``q=0``, and so lets ``*/*`` overrule it.
    """
    header = request.META.get("HTTP_ACCEPT", "").strip() or "*/*"
    if header in ("*/*", media_type):
        return True
    covering = [item for item in map(_parse_range, header.split(",")) if item.match(media_type)]
    return bool(covering) and max(covering, key=attrgetter("specificity")).quality > 0


def _parse_range(text: str) -> MediaType:
    """Without the parameters other than ``q``: a charset does not make it another type."""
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
                problem += " A batch has no files: only a record's own POST, PUT or PATCH can."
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
        return renderer, renderer.media_type
