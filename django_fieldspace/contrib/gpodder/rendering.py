"""Renders events and subscription lists, as JSON and OPML."""

from __future__ import annotations

import re
from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from typing import Any, NoReturn
from urllib.parse import quote
from xml.etree import ElementTree
from xml.parsers import expat

from asgiref.sync import sync_to_async
from django.core.handlers.asgi import ASGIRequest
from django.db import connections
from django.http import HttpRequest, StreamingHttpResponse

from django_fieldspace.api.http import media
from django_fieldspace.api.http.errors import Refusal
from django_fieldspace.contrib.gpodder import parsing
from django_fieldspace.contrib.gpodder.models import database
from django_fieldspace.contrib.gpodder.timelines import Row
from django_fieldspace.query.parameters import shorten

# Stored events as each protocol sends them.

PROGRESS = ("started", "position", "total")


def as_event(row: Row) -> dict[str, Any]:
    return _document(row, parsing.rfc3339(row["occurred"]), PROGRESS)


def as_episode_action(row: Row) -> dict[str, Any]:
    """mygpoclient fails a whole download over progress on anything but a play with a position."""
    timestamp = parsing.whole_seconds(row["occurred"])
    if row["action"] == "play" and row["position"] is not None:
        return _document(row, timestamp, PROGRESS)
    return _document(row, timestamp, ())


def _document(row: Row, timestamp: str, progress: tuple[str, ...]) -> dict[str, Any]:
    document = {"action": row["action"], "timestamp": timestamp}
    for name in ("podcast", "episode", "guid", "device", *progress):
        if row[name] not in (None, ""):
            document[name] = row[name]
    return document


# Sends a JSON object whose one long list is never in memory as a whole.


def streamed(
    request: HttpRequest,
    fields: dict[str, Any],
    name: str,
    chunks: Iterable[list[Any]],
    delivered: Callable[[], None] | None = None,
) -> StreamingHttpResponse:
    """``fields``, and the items of ``chunks`` under ``name``.

    ``delivered`` is called once the server has taken the last byte, and before it ends the
    response. So it is not called if the server stops early, and has run by the time that the client
    can ask again.
    """
    parts: Iterator[bytes] = iter(())
    if request.method != "HEAD":
        parts = _parts(fields, name, chunks, delivered)
    # Django reads an iterator of the wrong kind into a list before it sends anything.
    if isinstance(request, ASGIRequest):
        return StreamingHttpResponse(_asynchronously(parts), content_type=media.CONTENT_TYPE)
    return StreamingHttpResponse(parts, content_type=media.CONTENT_TYPE)


def _parts(
    fields: dict[str, Any],
    name: str,
    chunks: Iterable[list[Any]],
    delivered: Callable[[], None] | None,
) -> Iterator[bytes]:
    yield media.dumps({**fields, name: []}).removesuffix(b"]}")
    separator = b""
    for chunk in filter(None, chunks):
        _return_connection()
        without_brackets = media.dumps(chunk)[1:-1]
        yield separator + without_brackets
        separator = b","
    yield b"]}"
    if delivered:
        delivered()


async def _asynchronously(parts: Iterator[bytes]) -> AsyncIterator[bytes]:
    read = sync_to_async(lambda: next(parts, None))
    while (part := await read()) is not None:
        yield part


def _return_connection() -> None:
    """A few slow clients must not hold all of a pool."""
    connection = connections[database()]
    if connection.settings_dict["OPTIONS"].get("pool") and not connection.in_atomic_block:
        connection.close()


# A list of podcasts as an OPML file.

MEDIA_TYPE = "text/x-opml"
#: XML cannot hold these, even escaped.
NOT_XML = re.compile("[\x00-\x1f\ufffe\uffff]")
#: The parser keeps each open element in memory.
MOST_DEPTH = 64


def write(urls: Iterable[str]) -> bytes:
    """We never fetch a feed, so its URL stands for its title."""
    root = ElementTree.Element("opml", version="2.0")
    head = ElementTree.SubElement(root, "head")
    ElementTree.SubElement(head, "title").text = "Podcast subscriptions"
    body = ElementTree.SubElement(root, "body")
    for url in urls:
        text = NOT_XML.sub(lambda match: quote(match[0]), url)
        ElementTree.SubElement(body, "outline", type="rss", text=text, xmlUrl=text)
    ElementTree.indent(root)
    document: bytes = ElementTree.tostring(root, "utf-8", xml_declaration=True)
    return document + b"\n"


def read(raw: bytes) -> list[str]:
    """The ``xmlUrl`` of each outline, in whatever folder."""
    outlines = _Outlines()
    parser = expat.ParserCreate()
    parser.StartElementHandler = outlines.start
    parser.EndElementHandler = outlines.end
    parser.EntityDeclHandler = _refuse_declaration
    parser.AttlistDeclHandler = _refuse_declaration
    try:
        parser.Parse(raw.lstrip(b" \t\r\n"), True)
    except (expat.ExpatError, LookupError, ValueError) as error:
        raise Refusal(400, f"The body is not valid XML: {error}.") from error
    if outlines.count and not outlines.urls:
        raise Refusal(400, "No outline has an xmlUrl. To remove every podcast, send no outlines.")
    return outlines.urls


class _Outlines:
    def __init__(self) -> None:
        self.urls: list[str] = []
        self.count = 0
        self.depth = 0

    def start(self, name: str, attributes: dict[str, str]) -> None:
        if self.depth == 0 and name.lower() != "opml":
            raise Refusal(400, f"The body is not OPML: it begins with <{shorten(name)}>.")
        self.depth += 1
        if self.depth > MOST_DEPTH:
            raise Refusal(400, f"The body is nested more than {MOST_DEPTH} deep.")
        if name.lower() == "outline":
            self.count += 1
            for attribute, value in attributes.items():
                if attribute.lower() == "xmlurl" and value.strip():
                    self.urls.append(value)

    def end(self, name: str) -> None:
        self.depth -= 1


def _refuse_declaration(*declared: object) -> NoReturn:
    """An entity or an attribute's default can make a small file stand for a huge one."""
    raise Refusal(400, "The body declares entities or attributes. Send it without its DOCTYPE.")
