"""Parses a record's write from ``multipart/form-data``, into the envelope that JSON would give.

Each file is then the value of its field, for guards and for the write alike.
"""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping, Sequence
from typing import IO, Any
from urllib.parse import urlsplit

from django.conf import settings
from django.core.exceptions import RequestDataTooBig
from django.core.files.uploadedfile import UploadedFile
from django.core.files.uploadhandler import FileUploadHandler
from django.http import HttpRequest, UnreadablePostError
from django.http.multipartparser import MultiPartParser, MultiPartParserError
from django.utils.datastructures import MultiValueDict
from django.utils.http import parse_header_parameters
from rest_framework import authentication, parsers
from rest_framework.request import Request

from django_fieldspace import compat
from django_fieldspace.api.http.errors import Refusal, invalid
from django_fieldspace.api.http.media import media_type_of
from django_fieldspace.api.media_types import MULTIPART
from django_fieldspace.api.subrequests import FORWARDED, IS_UPLOAD, context_of
from django_fieldspace.api.write.submission import Body, OnlyFiles, Retired, with_current_names
from django_fieldspace.conf import get_settings
from django_fieldspace.models import documents
from django_fieldspace.query.parameters import shorten

# Reading the parts with Django's parser, and refusing what that would drop in silence

#: A part's name, and its content: bytes if it has no file name.
Part = tuple[str, "bytes | UploadedFile[Any]"]
Contents = dict[str, "bytes | UploadedFile[Any]"]

#: These parts of a record's upload hold JSON, with a file name or without.
JSON_PARTS = ("data", "permissions")
#: File systems take 255 bytes, and a storage adds to a name that is taken.
LONGEST_NAME_BYTES = 240
#: Keeps each byte as it is. As UTF-8, Django would replace those that are not valid.
BYTES = "latin-1"
#: The CSRF check would swallow a lost connection, and the write would go on with an empty body.
#: A ``LookupError`` is a file name in an unknown charset.
BROKEN = (MultiPartParserError, UnreadablePostError, LookupError)


def read_parts(request: HttpRequest, stream: IO[bytes], json_parts: Sequence[str]) -> list[Part]:
    """Read the body's parts. Files go through the project's upload handlers, a chunk at a time."""
    limits = get_settings()
    declared = int(request.META.get("CONTENT_LENGTH") or 0)
    if declared > limits.MAX_UPLOAD_BYTES + limits.MAX_BODY_BYTES:
        raise _too_large("MAX_UPLOAD_BYTES")
    watched = BoundaryCounter(stream, _boundary_of(request))
    parts = _parse(request, watched, json_parts)
    if watched.is_closed and len(parts) == watched.count - 1:
        return parts
    close_all(parts)
    if not watched.is_closed:
        raise Refusal(400, "The multipart body ends before its closing boundary.")
    raise Refusal(400, "A part has no Content-Disposition header in UTF-8 that gives its name.")


def parts_read_earlier(request: HttpRequest, json_parts: Sequence[str]) -> list[Part]:
    """Return the parts that Django parsed when a middleware asked for ``request.POST``."""
    parts: list[Part] = []
    for name, texts in request.POST.lists():
        parts += [(name, text.encode()) for text in texts]
    limiter = SizeLimitHandler(json_parts)
    for name, files in request.FILES.lists():
        for file in files:
            limiter.add(name, file.size or 0)
            parts.append((name, file))
    return parts


def close_all(parts: Iterable[Part]) -> None:
    for _, content in parts:
        if not isinstance(content, bytes):
            content.close()


class BoundaryCounter:
    """A stream that counts multipart boundaries, since Django accepts a body that is cut short."""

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


class SizeLimitHandler(FileUploadHandler):
    """An upload handler that runs before the project's, and ends an upload at its size limit."""

    def __init__(self, json_parts: Sequence[str]) -> None:
        super().__init__()
        self.json_parts = json_parts
        self.totals = {"MAX_UPLOAD_BYTES": 0, "MAX_BODY_BYTES": 0}

    def add(self, name: str, size: int) -> None:
        setting = "MAX_BODY_BYTES" if name in self.json_parts else "MAX_UPLOAD_BYTES"
        self.totals[setting] += size
        if self.totals[setting] > getattr(get_settings(), setting):
            raise _too_large(setting)

    def receive_data_chunk(self, raw_data: bytes, start: int) -> bytes:
        self.add(self.field_name, len(raw_data))
        return raw_data

    def file_complete(self, file_size: int) -> None:
        return None


class FileNameParser(MultiPartParser):
    """Django's parser, which here refuses a file name that is unusable or too long."""

    def sanitize_file_name(self, file_name: str) -> str:
        given = _as_utf8(file_name)
        name = super().sanitize_file_name(given)
        if not name:
            raise Refusal(400, f"{shorten(given)!r} cannot be the name of a file.")
        if len(name.encode()) > LONGEST_NAME_BYTES:
            problem = f"The file name {shorten(name)!r} has more than {LONGEST_NAME_BYTES} bytes."
            raise Refusal(400, problem)
        return name


def _parse(request: HttpRequest, stream: Any, json_parts: Sequence[str]) -> list[Part]:
    handlers = [SizeLimitHandler(json_parts), *request.upload_handlers]
    try:
        texts, files = FileNameParser(request.META, stream, handlers, BYTES).parse()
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


# Making an envelope of the parts

CSRF_TOKEN = "csrfmiddlewaretoken"
IN_A_BATCH = 'Send the batch as multipart/form-data, and name a new file\'s part in "files".'


class FormBody(Body):
    """An upload's envelope, with its CSRF token.

    DRF makes this ``request.POST``, where the CSRF check looks, and a copy ``request.data``.
    """

    def __init__(self, envelope: dict[str, Any], csrf_token: str = "") -> None:
        super().__init__({name: copy.copy(value) for name, value in envelope.items()})
        self.csrf_token = csrf_token

    def get(self, name: str, default: Any = None) -> Any:
        if name == CSRF_TOKEN:
            return self.csrf_token or default
        return self._dict_for(name).get(name, default)

    def copy(self) -> Any:
        return FormBody(self.envelope, self.csrf_token)


class UploadParser(parsers.BaseParser):
    media_type = MULTIPART

    def __init__(self, retired: Retired) -> None:
        self.retired = retired

    def parse(
        self,
        stream: IO[Any],
        media_type: str | None = None,
        parser_context: Mapping[str, Any] | None = None,
    ) -> Any:
        request = compat.django_request((parser_context or {})["request"])
        forwarded = getattr(request, FORWARDED, None)
        if forwarded is not None:
            return _upload_of(request, FormBody(forwarded), self.retired)
        if context_of(request).batch:
            raise Refusal(415, f"A batch's request has no parts of its own. {IN_A_BATCH}")
        return _assemble(request, read_parts(request, stream, JSON_PARTS), self.retired)


def accept_uploads(request: Request, retired: Retired, *, by_default: bool) -> None:
    """Let the request take an upload.

    A viewset with ``parser_classes`` of its own takes one only if DRF's parser is among them.
    """
    offered = list(request.parsers or ())
    if not by_default and not any(type(item) is parsers.MultiPartParser for item in offered):
        return
    request.parsers = [*offered, UploadParser(retired)]
    plain = compat.django_request(request)
    if is_multipart(request) and compat.was_read_as_form(plain):
        parts = parts_read_earlier(plain, JSON_PARTS)
        compat.set_parsed(request, _assemble(plain, parts, retired))


def refuse_forgery(request: Request) -> None:
    """Refuse a cross-origin upload that relies on Basic authentication.

    Any site can make a browser POST a form, and the browser adds a password that it remembers.
    JSON, another method, or one more header would need the consent of CORS.
    """
    if request.method != "POST" or not is_multipart(request) or context_of(request).is_internal:
        return
    if isinstance(request.successful_authenticator, authentication.BasicAuthentication):
        refuse_foreign_form(request, "An upload from another origin with Basic authentication")


def refuse_foreign_form(request: Request, subject: str) -> None:
    """Refuse a POST that a form on another site could have sent."""
    origin = request.headers.get("Origin")
    if origin is None or "X-Requested-With" in request.headers:
        return
    if _host_of(origin) != request.get_host():
        raise Refusal(403, f"{subject} could be forged. Add an X-Requested-With header.")


def _host_of(origin: str) -> str:
    try:
        return urlsplit(origin).netloc
    except ValueError:
        return ""


def is_multipart(request: Request) -> bool:
    return media_type_of(request.content_type) == MULTIPART


def _assemble(request: HttpRequest, parts: list[Part], retired: Retired) -> Any:
    try:
        return _upload_of(request, _body_of(by_name(parts)), retired)
    except Exception:
        close_all(parts)
        raise


def _upload_of(request: HttpRequest, body: FormBody, retired: Retired) -> Any:
    setattr(request, IS_UPLOAD, True)
    envelope = with_current_names(request, body.envelope, retired)
    return _with_files(FormBody(envelope, body.csrf_token))


def _body_of(contents: Contents) -> FormBody:
    for name in ("id", "last_modified"):
        if name in contents:
            raise invalid(name, "This belongs in the JSON of the data part.")
    envelope = {name: json_in(name, contents.pop(name)) for name in JSON_PARTS if name in contents}
    if not isinstance(envelope.get("data", {}), dict):
        raise invalid("data", "This part is not a JSON object of the record's fields.")
    csrf_token = take_csrf_token(contents)
    files = files_among(contents, "Other fields belong in the JSON of the data part.")
    if files:
        envelope.setdefault("data", OnlyFiles()).update(files)
    return FormBody(envelope, csrf_token)


def by_name(parts: list[Part]) -> Contents:
    contents: Contents = {}
    for name, content in parts:
        if name in contents:
            raise invalid(name, "There is more than one part with this name.")
        contents[name] = content
    return contents


def take_csrf_token(contents: Contents) -> str:
    token = contents.get(CSRF_TOKEN)
    if not isinstance(token, bytes):
        return ""
    del contents[CSRF_TOKEN]
    return token.decode(errors="replace")


def files_among(contents: Contents, advice: str) -> dict[str, UploadedFile[Any]]:
    """Return the files, and refuse any other part. ``advice`` says where that belongs."""
    files = {}
    for name, content in contents.items():
        if not isinstance(content, bytes):
            files[name] = content
        elif content:  # A browser sends an empty part for a file that was not chosen.
            raise invalid(name, f"This part has no file name. {advice}")
    return files


def json_in(name: str, content: bytes | UploadedFile[Any]) -> Any:
    if isinstance(content, bytes):
        SizeLimitHandler([name]).add(name, len(content))
        raw = content
    else:
        with content:
            raw = content.read()
    limit = documents.ValueLimit(get_settings().MAX_JSON_VALUES)
    try:
        return documents.loads(documents.decode(raw), limit)
    except documents.OversizedDocument as error:
        raise Refusal(413, f"The {name} part {error}", limit=error.limit) from error
    except documents.DocumentError as error:
        raise Refusal(400, f"The {name} part {error}") from error


def _with_files(body: FormBody) -> Any:
    files: MultiValueDict[str, UploadedFile[Any]] = MultiValueDict()
    for name, value in body.envelope.get("data", {}).items():
        if isinstance(value, UploadedFile):
            value.seek(0)  # A guard of the outer request may have read it.
            files[name] = value
    return parsers.DataAndFiles(body, files)
