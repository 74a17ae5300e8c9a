"""A list of podcasts as an OPML file."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import NoReturn
from urllib.parse import quote
from xml.etree import ElementTree
from xml.parsers import expat

from django_fieldspace.api.http.errors import Refusal
from django_fieldspace.query.parameters import shorten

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
