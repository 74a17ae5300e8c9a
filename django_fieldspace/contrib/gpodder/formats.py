"""The wire formats, read and written: times, feed URLs, events and OPML."""

from __future__ import annotations

import json
import re
import traceback
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any, NoReturn
from urllib.parse import quote, unquote_to_bytes
from xml.etree import ElementTree
from xml.parsers import expat

from django.utils import dateparse

from django_fieldspace.api.http import media
from django_fieldspace.api.http.errors import Refusal
from django_fieldspace.contrib.gpodder.conf import get_gpodder_settings
from django_fieldspace.contrib.gpodder.models import NAME_LENGTH
from django_fieldspace.models import documents
from django_fieldspace.query import values
from django_fieldspace.query.parameters import shorten

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
MICROSECOND = timedelta(microseconds=1)
DATE = re.compile(r"\d{4}-\d\d-\d\d", re.ASCII)
LEAP_SECOND = re.compile(r"(?<=[T ]\d\d:\d\d:)60", re.ASCII)

MAX_TEXT_LENGTH = 16_384
MAX_SECONDS = 2**31 - 1
DEVICE_ID = re.compile(rf"[^/\x00-\x1f\x7f]{{1,{NAME_LENGTH}}}")
DEVICE_RULE = f"must be text of up to {NAME_LENGTH} characters, with no slash or control character"

UNSTORABLE_TEXT = "holds a NUL character or half of a surrogate pair, which cannot be stored"

MAX_FEED_URL_LENGTH = 2_048
FEED_URL_RULE = f"must be an http or https URL of up to {MAX_FEED_URL_LENGTH} characters"
#: A space is allowed, since Kasts makes one of %20.
WEB_URL = re.compile(r"(https?)(://[^/?#\s\x00-\x1f\x7f][^\x00-\x1f\x7f]*)", re.I | re.ASCII)
#: What comes along when a URL is pasted: white space, a byte-order mark, a zero-width space.
PADDING = " \t\r\n\xa0\u3000\ufeff\u200b"
#: A URL in the query of another is escaped twice. This leaves room for more.
MAX_DECODINGS = 4

#: A stored event's columns.
Row = dict[str, Any]
PROGRESS = ("started", "position", "total")

OPML = "text/x-opml"
#: XML cannot hold these, even escaped.
NOT_XML = re.compile("[\x00-\x1f\ufffe\uffff]")
#: The parser keeps each open element in memory.
MAX_OPML_DEPTH = 64


# Times: RFC 3339 on the wire, epoch microseconds in the database


def microseconds(moment: datetime) -> int:
    return (moment - EPOCH) // MICROSECOND


def now() -> int:
    return microseconds(datetime.now(UTC))


def parse_time(text: str) -> int | None:
    """Parse a time, or return None. One with no offset is in UTC, whatever the project's zone."""
    if not DATE.match(text):
        return None
    try:
        moment = dateparse.parse_datetime(LEAP_SECOND.sub("59", text.upper()))
        if moment is None:
            return None
        if moment.tzinfo is None:
            moment = moment.replace(tzinfo=UTC)
        return microseconds(moment.astimezone(UTC))
    except (ValueError, OverflowError):
        return None


def rfc3339(occurred: int) -> str:
    return (EPOCH + occurred * MICROSECOND).isoformat().replace("+00:00", "Z")


def whole_seconds(occurred: int) -> str:
    """Format a time in the one form that every app written for API 2 parses."""
    return rfc3339(occurred)[:19]


# Feed URLs


def clean_url(text: str) -> str | None:
    """Return a feed's URL as it is stored, or None if another device could not fetch it."""
    url = text.strip(PADDING)
    match = WEB_URL.fullmatch(url)
    if match is None or len(url) > MAX_FEED_URL_LENGTH:
        return None
    scheme, rest = match.groups()
    return scheme.lower() + rest


def podcast_key(url: str) -> bytes:
    """Return a key that is equal for all spellings of one feed's URL.

    Kasts percent-decodes the URLs that it is sent, and later sends them back that way.
    """
    decoded = (clean_url(url) or url).encode()
    for _ in range(MAX_DECODINGS):
        decoded = unquote_to_bytes(decoded)
    return decoded


# Uploads. No message repeats a value, so that each can go into a violation report.


@dataclass(frozen=True, slots=True)
class IncomingEvent:
    action: str
    #: None when an app left the time to the server.
    occurred: int | None
    podcast: str
    episode: str
    guid: str
    device: str
    started: int | None
    position: int | None
    total: int | None


class InvalidEvent(Refusal):
    def __init__(self, index: int, field: str | None, problem: str) -> None:
        subject = f"The event at index {index}"
        if field:
            subject = f"In the event at index {index}, {field!r}"
        super().__init__(400, f"{subject} {problem}.", index=index, field=field)


class EventFormat:
    """Reads an uploaded event by the rules of the Events API.

    The method that reads a field raises a ValueError whose text goes on from the field's name.
    """

    required: tuple[str, ...] = ("action", "timestamp", "podcast", "episode")

    def __init__(self) -> None:
        self.actions = get_gpodder_settings().actions
        self.fields: dict[str, Callable[[object], str | int | None]] = {
            "action": self.action,
            "timestamp": self.time,
            "device": self.device,
            "podcast": self.text,
            "episode": self.text,
            "guid": self.text,
            "started": self.seconds,
            "position": self.seconds,
            "positon": self.seconds,
            "total": self.seconds,
        }

    def read(self, index: int, item: object) -> IncomingEvent:
        if not isinstance(item, dict):
            raise InvalidEvent(index, None, "must be a JSON object")
        found: dict[str, Any] = {}
        for name, read in self.fields.items():
            value = item.get(name)
            if value is not None and value != "":
                try:
                    found[name] = read(value)
                except ValueError as error:
                    raise InvalidEvent(index, name, str(error)) from None
            elif name in self.required:
                raise InvalidEvent(index, name, "is required")
        if "positon" in found:
            found.setdefault("position", found["positon"])
            if found["position"] != found["positon"]:
                raise InvalidEvent(index, "position", "differs from its other spelling, 'positon'")
        return IncomingEvent(
            action=found["action"],
            occurred=found.get("timestamp"),
            podcast=found["podcast"],
            episode=found["episode"],
            guid=found.get("guid", ""),
            device=found.get("device", ""),
            started=found.get("started"),
            position=found.get("position"),
            total=found.get("total"),
        )

    def action(self, value: object) -> str:
        if not isinstance(value, str) or value.lower() not in self.actions:
            raise ValueError(f"must be one of {', '.join(self.actions)}")
        return value.lower()

    def time(self, value: object) -> int:
        if isinstance(value, str):
            occurred = parse_time(value.strip())
            if occurred is not None:
                return occurred
        raise ValueError("must be an RFC 3339 time, such as 2026-01-21T10:30:00Z")

    def text(self, value: object) -> str:
        if not isinstance(value, str) or value.isspace() or len(value) > MAX_TEXT_LENGTH:
            raise ValueError(f"must be text of up to {MAX_TEXT_LENGTH} characters, and not blank")
        return value

    def device(self, value: object) -> str:
        if not isinstance(value, str) or not DEVICE_ID.fullmatch(value):
            raise ValueError(DEVICE_RULE)
        return value

    def seconds(self, value: object) -> int | None:
        number = _whole_number(value)
        if number is None or not 0 <= number <= MAX_SECONDS:
            raise ValueError(f"must be a whole number of seconds from 0 to {MAX_SECONDS}")
        return number


class EpisodeActionFormat(EventFormat):
    """Reads an episode action of API 2, where an app may leave out the time.

    An app sends a refused action again for ever, and all later ones wait behind it. So a detail
    that makes no sense is taken as unknown.
    """

    required = ("action", "podcast", "episode")

    def read(self, index: int, item: object) -> IncomingEvent:
        if isinstance(item, dict):
            guid = item.get("guid")
            if _is_blank(guid) or (isinstance(guid, str) and len(guid) > MAX_TEXT_LENGTH):
                guid = None
            item = {**item, "guid": guid}
            if _is_blank(item.get("episode")):
                # AntennaPod leaves out a media URL that it lacks, and matches by GUID first.
                item["episode"] = guid
        return super().read(index, item)

    def seconds(self, value: object) -> int | None:
        try:
            number = float(str(value))
        except ValueError:
            raise ValueError("must be a number of seconds") from None
        return int(number) if 0 <= number <= MAX_SECONDS else None


def _is_blank(value: object) -> bool:
    return value is None or (isinstance(value, str) and not value.strip())


def _whole_number(value: object) -> int | None:
    if type(value) is int:
        return value
    try:
        return values.integer(str(value).strip())
    except ValueError:
        return None


def strings(value: object, field: str | None = None) -> list[str]:
    """Validate an array of URLs or device IDs: a field of the body, or else the body itself."""
    subject = "The body"
    if field:
        subject = repr(field)
        if value is None:
            return []
    if not isinstance(value, list):
        raise Refusal(400, f"{subject} must be a JSON array of strings.", field=field)
    limit = get_gpodder_settings().MAX_UPLOAD_EVENTS
    if len(value) > limit:
        message = f"{subject} has more items than the limit of {limit} (MAX_UPLOAD_EVENTS)."
        raise Refusal(413, message, limit=limit)
    for index, item in enumerate(value):
        if not isinstance(item, str):
            message = f"{subject} must hold only strings, and the item at index {index} is not."
            raise Refusal(400, message, field=field, index=index)
    return value


class EventsParser(media.JSONParser):
    def get_limit(self) -> tuple[int, str]:
        return get_gpodder_settings().MAX_UPLOAD_BYTES, "MAX_UPLOAD_BYTES"

    def load(self, raw: bytes, media_type: str) -> Any:
        try:
            return super().load(raw, media_type)
        except Refusal as error:
            cause = error.__cause__
            if type(cause) is documents.DocumentError:
                traceback.clear_frames(cause.__traceback__)  # They hold the parsed body.
                _name_unstorable_event(raw)
            raise


def _name_unstorable_event(raw: bytes) -> None:
    """Say which event holds text that cannot be stored, so that the client can send the rest."""
    known = EventFormat().fields
    for index, item in enumerate(_items_of(raw)):
        if not isinstance(item, dict):
            continue
        for name, value in item.items():
            if isinstance(value, str) and documents.UNSTORABLE.search(value):
                field = name if name in known else None
                raise InvalidEvent(index, field, UNSTORABLE_TEXT)


def _items_of(raw: bytes) -> list[object]:
    """Return the list that either protocol uploads, or an empty one."""
    try:
        text = documents.decode(raw)
        documents.check_size(text)
        items = json.loads(text)
    except (ValueError, RecursionError):
        return []
    if isinstance(items, dict):
        items = items.get("events")
    return items if isinstance(items, list) else []


# Downloads


def as_event(row: Row) -> dict[str, Any]:
    return _document(row, rfc3339(row["occurred"]), PROGRESS)


def as_episode_action(row: Row) -> dict[str, Any]:
    """Render an event for API 2.

    Only a play with a position has progress: mygpoclient fails a whole download over any other.
    """
    timestamp = whole_seconds(row["occurred"])
    if row["action"] == "play" and row["position"] is not None:
        return _document(row, timestamp, PROGRESS)
    return _document(row, timestamp, ())


def _document(row: Row, timestamp: str, progress: tuple[str, ...]) -> dict[str, Any]:
    document = {"action": row["action"], "timestamp": timestamp}
    for name in ("podcast", "episode", "guid", "device", *progress):
        if row[name] not in (None, ""):
            document[name] = row[name]
    return document


# OPML


def render_opml(urls: Iterable[str]) -> bytes:
    """Render the feeds as OPML. We never fetch a feed, so its URL stands for its title."""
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


def parse_opml(raw: bytes) -> list[str]:
    """Return the ``xmlUrl`` of each outline, in whatever folder."""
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
        if self.depth > MAX_OPML_DEPTH:
            raise Refusal(400, f"The body is nested more than {MAX_OPML_DEPTH} deep.")
        if name.lower() == "outline":
            self.count += 1
            for attribute, value in attributes.items():
                if attribute.lower() == "xmlurl" and value.strip():
                    self.urls.append(value)

    def end(self, name: str) -> None:
        self.depth -= 1


def _refuse_declaration(*declared: object) -> NoReturn:
    """Refuse an entity or a default attribute, which can make a small file expand hugely."""
    raise Refusal(400, "The body declares entities or attributes. Send it without its DOCTYPE.")
