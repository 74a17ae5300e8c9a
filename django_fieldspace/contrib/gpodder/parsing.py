"""Reads the events of an upload. No message repeats a value, so that each can go into a violation report."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from django_fieldspace.api.errors import Refusal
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
        subject = f"In the event at index {index}, {field!r}" if field else f"The event at index {index}"
        super().__init__(400, f"{subject} {problem}.", index=index, field=field)


class EventReader:
    """The rules of the Events API. A field's reader raises a ValueError that goes on from the field's name."""

    required: tuple[str, ...] = ("action", "timestamp", "podcast", "episode")

    def __init__(self) -> None:
        self.actions = gpodder_settings().actions
        self.fields: dict[str, Callable[[Any], Any]] = {
            "action": self.action,
            "timestamp": self.time,
            "device": self.device,
            **dict.fromkeys(("podcast", "episode", "guid"), self.text),
            **dict.fromkeys(("started", "position", "positon", "total"), self.seconds),
        }

    def read(self, index: int, item: Any) -> Incoming:
        if not isinstance(item, dict):
            raise InvalidEvent(index, None, "must be a JSON object")
        found: dict[str, Any] = {}
        for name, read in self.fields.items():
            if (value := item.get(name)) is not None and value != "":
                try:
                    found[name] = read(value)
                except ValueError as error:
                    raise InvalidEvent(index, name, str(error)) from None
            elif name in self.required:
                raise InvalidEvent(index, name, "is required")
        if "positon" in found and found.setdefault("position", found["positon"]) != found["positon"]:
            raise InvalidEvent(index, "position", "differs from its other spelling, 'positon'")
        return Incoming(
            found["action"],
            found.get("timestamp"),
            found["podcast"],
            found["episode"],
            found.get("guid", ""),
            found.get("device", ""),
            found.get("started"),
            found.get("position"),
            found.get("total"),
        )

    def action(self, value: Any) -> str:
        if not isinstance(value, str) or value.lower() not in self.actions:
            raise ValueError(f"must be one of {', '.join(self.actions)}")
        return value.lower()

    def time(self, value: Any) -> int:
        if not isinstance(value, str) or (occurred := times.parse(value.strip())) is None:
            raise ValueError("must be an RFC 3339 time, such as 2026-01-21T10:30:00Z")
        return occurred

    def text(self, value: Any) -> str:
        if not isinstance(value, str) or value.isspace() or len(value) > URL_LENGTH:
            raise ValueError(f"must be text of up to {URL_LENGTH} characters, and not blank")
        return value

    def device(self, value: Any) -> str:
        if not isinstance(value, str) or not DEVICE_ID.fullmatch(value):
            raise ValueError(DEVICE_RULE)
        return value

    def seconds(self, value: Any) -> int | None:
        try:
            number = value if type(value) is int else values.integer(str(value).strip())
        except ValueError:
            number = -1
        if not 0 <= number <= MOST_SECONDS:
            raise ValueError(f"must be a whole number of seconds from 0 to {MOST_SECONDS}")
        return number


class EpisodeActionReader(EventReader):
    """API 2 lets an app leave out the time, and write -1 for a position that it does not know."""

    required = ("action", "podcast", "episode")

    def seconds(self, value: Any) -> int | None:
        return None if value == -1 else super().seconds(value)
