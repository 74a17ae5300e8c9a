"""Reads a multipart body with Django's parser, and refuses what that would drop in silence."""

from __future__ import annotations

from collections.abc import Iterable
from typing import IO, Any

from django.conf import settings
from django.core.exceptions import RequestDataTooBig
from django.core.files.uploadedfile import UploadedFile
from django.core.files.uploadhandler import FileUploadHandler
from django.http import HttpRequest, UnreadablePostError
from django.http.multipartparser import MultiPartParser, MultiPartParserError
from django.utils.http import parse_header_parameters

from django_fieldspace.api.http.errors import Refusal
from django_fieldspace.conf import get_settings
from django_fieldspace.query.parameters import shorten

#: A part's name, and its content: bytes if it has no file name.
Part = tuple[str, "bytes | UploadedFile[Any]"]

#: These hold JSON, with a file name or without.
JSON_PARTS = ("data", "permissions")
#: File systems take 255 bytes, and a storage adds to a name that is taken.
LONGEST_NAME_BYTES = 240
#: Keeps each byte as it is. As UTF-8, Django would replace those that are not valid.
BYTES = "latin-1"
#: The CSRF check would swallow a lost connection, and the write would go on with an empty body.
#: A ``LookupError`` is a file name in an unknown charset.
BROKEN = (MultiPartParserError, UnreadablePostError, LookupError)


def read_parts(request: HttpRequest, stream: IO[bytes]) -> list[Part]:
    """Files go through the project's upload handlers, a chunk at a time."""
    limits = get_settings()
    declared = int(request.META.get("CONTENT_LENGTH") or 0)
    if declared > limits.MAX_UPLOAD_BYTES + limits.MAX_BODY_BYTES:
        raise _too_large("MAX_UPLOAD_BYTES")
    watched = Delimiters(stream, _boundary_of(request))
    parts = _parse(request, watched)
    if watched.is_closed and len(parts) == watched.count - 1:
        return parts
    close_all(parts)
    if not watched.is_closed:
        raise Refusal(400, "The multipart body ends before its closing boundary.")
    raise Refusal(400, "A part has no Content-Disposition header in UTF-8 that gives its name.")


def parts_read_earlier(request: HttpRequest) -> list[Part]:
    """What Django made of the body, when a middleware asked for ``request.POST``."""
    parts: list[Part] = []
    for name, texts in request.POST.lists():
        parts += [(name, text.encode()) for text in texts]
    meter = Meter()
    for name, files in request.FILES.lists():
        for file in files:
            meter.add(name, file.size or 0)
            parts.append((name, file))
    return parts


def close_all(parts: Iterable[Part]) -> None:
    for _, content in parts:
        if not isinstance(content, bytes):
            content.close()


class Delimiters:
    """A stream that counts the boundaries that pass. Django takes a body that is cut short."""

    def __init__(self, stream: IO[bytes], boundary: bytes) -> None:
        self.stream = stream
        self.delimiter = b"--" + boundary
        self.count = 0
        self.is_closed = False
        self._tail = b""

    def read(self, size: int) -> bytes:
        chunk = self.stream.read(size)
        window = self._tail + chunk
        self.count += window.count(self.delimiter) - self._tail.count(self.delimiter)
        self.is_closed |= self.delimiter + b"--" in window
        self._tail = window[-len(self.delimiter) - 1 :]
        return chunk


class Meter(FileUploadHandler):
    """Goes before the project's handlers, and ends an upload as soon as it passes its limit."""

    def __init__(self) -> None:
        super().__init__()
        self.totals = {"MAX_UPLOAD_BYTES": 0, "MAX_BODY_BYTES": 0}

    def add(self, name: str, size: int) -> None:
        setting = "MAX_BODY_BYTES" if name in JSON_PARTS else "MAX_UPLOAD_BYTES"
        self.totals[setting] += size
        if self.totals[setting] > getattr(get_settings(), setting):
            raise _too_large(setting)

    def receive_data_chunk(self, raw_data: bytes, start: int) -> bytes:
        self.add(self.field_name, len(raw_data))
        return raw_data

    def file_complete(self, file_size: int) -> None:
        return None


class NamingParser(MultiPartParser):
    def sanitize_file_name(self, file_name: str) -> str:
        given = _as_utf8(file_name)
        name = super().sanitize_file_name(given)
        if not name:
            raise Refusal(400, f"{shorten(given)!r} cannot be the name of a file.")
        if len(name.encode()) > LONGEST_NAME_BYTES:
            problem = f"The file name {shorten(name)!r} has more than {LONGEST_NAME_BYTES} bytes."
            raise Refusal(400, problem)
        return name


def _parse(request: HttpRequest, stream: Any) -> list[Part]:
    handlers = [Meter(), *request.upload_handlers]
    try:
        texts, files = NamingParser(request.META, stream, handlers, BYTES).parse()
    except Exception as error:
        for handler in handlers:
            handler.upload_interrupted()
        if isinstance(error, RequestDataTooBig):
            limit = f"{settings.DATA_UPLOAD_MAX_MEMORY_SIZE} bytes (DATA_UPLOAD_MAX_MEMORY_SIZE)"
            problem = f"The parts that have no file name are larger than {limit}."
            raise Refusal(413, f"{problem} Give a large part a file name.") from error
        if isinstance(error, BROKEN):
            raise Refusal(400, f"The multipart body is broken: {str(error)[:200]}") from error
        raise
    parts: list[Part] = []
    for name, values in texts.lists():
        parts += [(_as_utf8(name), value.encode(BYTES)) for value in values]
    for name, uploads in files.lists():
        parts += [(_as_utf8(name), upload) for upload in uploads]
    return parts


def _boundary_of(request: HttpRequest) -> bytes:
    try:
        _, options = parse_header_parameters(request.META["CONTENT_TYPE"])
        return options["boundary"].encode("ascii")
    except (LookupError, ValueError):
        raise Refusal(415, "The Content-Type of a multipart body must give its boundary.") from None


def _as_utf8(text: str) -> str:
    return text.encode(BYTES).decode(errors="replace")


def _too_large(setting: str) -> Refusal:
    limit = getattr(get_settings(), setting)
    problem = f"The upload is larger than the limit of {limit} bytes ({setting})."
    return Refusal(413, problem, limit=limit)
