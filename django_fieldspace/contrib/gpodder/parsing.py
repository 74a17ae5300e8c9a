"""Parses an upload: its body, events, times and podcast URLs."""

from __future__ import annotations

import json
import re
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any
from urllib.parse import unquote_to_bytes

from django.utils import dateparse

from django_fieldspace.api.http import media
from django_fieldspace.api.http.errors import Refusal
from django_fieldspace.contrib.gpodder.conf import gpodder_settings
from django_fieldspace.contrib.gpodder.models import NAME_LENGTH
from django_fieldspace.models import documents
from django_fieldspace.query import values

# Event times: RFC 3339 on the wire, epoch microseconds in the database.

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
MICROSECOND = timedelta(microseconds=1)
DATE = re.compile(r"\d{4}-\d\d-\d\d", re.ASCII)
LEAP_SECOND = re.compile(r"(?<=[T ]\d\d:\d\d:)60", re.ASCII)


def microseconds(moment: datetime) -> int:
    return (moment - EPOCH) // MICROSECOND


def now() -> int:
    return microseconds(datetime.now(UTC))


def parse(text: str) -> int | None:
    """A time with no offset is in UTC, whatever the project's time zone."""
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
    """The one form that every app written for API 2 parses."""
    return rfc3339(occurred)[:19]


# Reads the events of an upload, and its lists of strings.
#
# No message repeats a value, so that each can go into a violation report.

URL_LENGTH = 16_384
MOST_SECONDS = 2**31 - 1
DEVICE_ID = re.compile(rf"[^/\x00-\x1f\x7f]{{1,{NAME_LENGTH}}}")
DEVICE_RULE = f"must be text of up to {NAME_LENGTH} characters, with no slash or control character"


@dataclass(frozen=True, slots=True)
class Incoming:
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
    """The rules of the Events API.

    The method that reads a field raises a ValueError whose text goes on from the field's name.
    """

    required: tuple[str, ...] = ("action", "timestamp", "podcast", "episode")

    def __init__(self) -> None:
        self.actions = gpodder_settings().actions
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

    def read(self, index: int, item: object) -> Incoming:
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
        return Incoming(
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
            occurred = parse(value.strip())
            if occurred is not None:
                return occurred
        raise ValueError("must be an RFC 3339 time, such as 2026-01-21T10:30:00Z")

    def text(self, value: object) -> str:
        if not isinstance(value, str) or value.isspace() or len(value) > URL_LENGTH:
            raise ValueError(f"must be text of up to {URL_LENGTH} characters, and not blank")
        return value

    def device(self, value: object) -> str:
        if not isinstance(value, str) or not DEVICE_ID.fullmatch(value):
            raise ValueError(DEVICE_RULE)
        return value

    def seconds(self, value: object) -> int | None:
        number = _whole_number(value)
        if number is None or not 0 <= number <= MOST_SECONDS:
            raise ValueError(f"must be a whole number of seconds from 0 to {MOST_SECONDS}")
        return number


class EpisodeActionFormat(EventFormat):
    """API 2 lets an app leave out the time.

    An app sends a refused action again for ever, and all later ones wait behind it. So a detail
    that makes no sense is taken as unknown.
    """

    required = ("action", "podcast", "episode")

    def read(self, index: int, item: object) -> Incoming:
        if isinstance(item, dict):
            item = {**item, "guid": _usable_guid(item.get("guid"))}
            if _is_blank(item.get("episode")):
                # AntennaPod leaves out a media URL that it lacks, and matches by GUID first.
                item["episode"] = item["guid"]
        return super().read(index, item)

    def seconds(self, value: object) -> int | None:
        try:
            number = float(str(value))
        except ValueError:
            raise ValueError("must be a number of seconds") from None
        if not 0 <= number <= MOST_SECONDS:
            return None
        return int(number)


def _is_blank(value: object) -> bool:
    return value is None or (isinstance(value, str) and not value.strip())


def _usable_guid(value: object) -> object:
    if _is_blank(value) or (isinstance(value, str) and len(value) > URL_LENGTH):
        return None
    return value


def _whole_number(value: object) -> int | None:
    if type(value) is int:
        return value
    try:
        return values.integer(str(value).strip())
    except ValueError:
        return None


def strings(value: object, field: str | None = None) -> list[str]:
    """An array of URLs or device IDs, which is a field of the body or else the body itself."""
    subject = "The body"
    if field:
        subject = repr(field)
        if value is None:
            return []
    if not isinstance(value, list):
        raise Refusal(400, f"{subject} must be a JSON array of strings.", field=field)
    limit = gpodder_settings().MAX_UPLOAD_EVENTS
    if len(value) > limit:
        message = f"{subject} has more items than the limit of {limit} (MAX_UPLOAD_EVENTS)."
        raise Refusal(413, message, limit=limit)
    for index, item in enumerate(value):
        if not isinstance(item, str):
            message = f"{subject} must hold only strings, and the item at index {index} is not."
            raise Refusal(400, message, field=field, index=index)
    return value


# Decodes the body of an upload.

UNSTORABLE_TEXT = "holds a NUL character or half of a surrogate pair, which cannot be stored"


class UploadParser(media.JSONParser):
    def get_limit(self) -> tuple[int, str]:
        return gpodder_settings().MAX_UPLOAD_BYTES, "MAX_UPLOAD_BYTES"

    def load(self, raw: bytes, media_type: str) -> Any:
        try:
            return super().load(raw, media_type)
        except Refusal as error:
            cause = error.__cause__
            if type(cause) is documents.DocumentError:
                traceback.clear_frames(cause.__traceback__)  # They hold the parsed body.
                _blame_an_event(raw)
            raise


def _blame_an_event(raw: bytes) -> None:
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
    """The list that either protocol uploads. Empty if the body has none."""
    try:
        text = documents.decode(raw)
        documents.check_size(text)
        items = json.loads(text)
    except (ValueError, RecursionError):
        return []
    if isinstance(items, dict):
        items = items.get("events")
    if not isinstance(items, list):
        return []
    return items


# Which text is a podcast's URL, and which URLs are the same podcast.

LENGTH = 2_048
RULE = f"must be an http or https URL of up to {LENGTH} characters"
#: A space is allowed, since Kasts makes one of %20.
WEB_URL = re.compile(r"(https?)(://[^/?#\s\x00-\x1f\x7f][^\x00-\x1f\x7f]*)", re.I | re.ASCII)
#: What comes along when a URL is pasted: white space, a byte-order mark, a zero-width space.
PADDING = " \t\r\n\xa0\u3000\ufeff\u200b"
#: A URL in the query of another is escaped twice. This leaves room for more.
MOST_DECODINGS = 4


def cleaned(text: str) -> str | None:
    """The URL as it is stored, or None if another device could not fetch it."""
    url = text.strip(PADDING)
    match = WEB_URL.fullmatch(url)
    if match is None or len(url) > LENGTH:
        return None
    scheme, rest = match.groups()
    return scheme.lower() + rest


def identity(url: str) -> bytes:
    """Kasts percent-decodes the URLs that it is sent, and later sends them back that way."""
    decoded = (cleaned(url) or url).encode()
    for _ in range(MOST_DECODINGS):
        decoded = unquote_to_bytes(decoded)
    return decoded
