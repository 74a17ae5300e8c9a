"""Decodes the body of an upload."""

from __future__ import annotations

import io
import json
from collections.abc import Mapping
from typing import IO, Any

from django_fieldspace import documents
from django_fieldspace.api import media
from django_fieldspace.api.errors import Refusal
from django_fieldspace.contrib.gpodder.conf import gpodder_settings
from django_fieldspace.contrib.gpodder.parsing import EventReader, InvalidEvent


class UploadParser(media.JSONParser):
    def get_limit(self) -> tuple[int, str]:
        return gpodder_settings().MAX_UPLOAD_BYTES, "MAX_UPLOAD_BYTES"

    def parse(
        self, stream: IO[Any], media_type: str | None = None, parser_context: Mapping[str, Any] | None = None
    ) -> Any:
        raw = stream.read(self.get_limit()[0] + 1)
        try:
            return super().parse(io.BytesIO(raw), media_type, parser_context)
        except Refusal as error:
            if type(error.__cause__) is documents.DocumentError:
                _blame_an_event(raw)
            raise


def _blame_an_event(raw: bytes) -> None:
    """Say which event holds text that cannot be stored, so that the client can drop it and send the rest."""
    try:
        body = json.loads(raw)
    except (ValueError, RecursionError):
        return
    items, fields = body.get("events") if isinstance(body, dict) else body, EventReader().fields
    for index, item in enumerate(items if isinstance(items, list) else ()):
        for name, value in item.items() if isinstance(item, dict) else ():
            if isinstance(value, str) and documents.UNSTORABLE.search(value):
                problem = "holds a NUL character or half of a surrogate pair, which cannot be stored"
                raise InvalidEvent(index, name if name in fields else None, problem)
