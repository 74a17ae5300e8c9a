"""Decodes the body of an upload."""

from __future__ import annotations

import json
import traceback
from typing import Any

from django_fieldspace import documents
from django_fieldspace.api.http import media
from django_fieldspace.api.http.errors import Refusal
from django_fieldspace.contrib.gpodder.conf import gpodder_settings
from django_fieldspace.contrib.gpodder.parsing import EventFormat, InvalidEvent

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
