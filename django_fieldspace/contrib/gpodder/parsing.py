"""Reads the events of an upload, and its lists of strings.

No message repeats a value, so that each can go into a violation report.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from django_fieldspace.api.http.errors import Refusal
from django_fieldspace.contrib.gpodder import times
from django_fieldspace.contrib.gpodder.conf import gpodder_settings
from django_fieldspace.contrib.gpodder.models import NAME_LENGTH
from django_fieldspace.query import values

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
            occurred = times.parse(value.strip())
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
