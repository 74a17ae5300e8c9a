"""A record's write as ``multipart/form-data``. It becomes the envelope that JSON would have been.

Each file is then the value of its field, for guards and for the write alike.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import IO, Any
from urllib.parse import urlsplit

from django.core.files.uploadedfile import UploadedFile
from django.http import HttpRequest
from django.utils.datastructures import MultiValueDict
from rest_framework import authentication, parsers
from rest_framework.request import Request

from django_fieldspace import compat, documents
from django_fieldspace.api.http import multipart
from django_fieldspace.api.http.bodies import Body, OnlyFiles
from django_fieldspace.api.http.derived import FORWARDED, IS_UPLOAD
from django_fieldspace.api.http.errors import Refusal, invalid
from django_fieldspace.api.http.inner import batch_of, errand_of
from django_fieldspace.api.http.media import media_type_of
from django_fieldspace.api.http.retired_fields import Retired, with_current_names
from django_fieldspace.api.media_types import MULTIPART
from django_fieldspace.conf import get_settings

CSRF_TOKEN = "csrfmiddlewaretoken"
NOT_IN_A_BATCH = "A batch has no files. Upload them in a request of their own."


class FormBody(Body):
    """DRF makes this ``request.POST``, where the CSRF check looks, and a copy ``request.data``."""

    def __init__(self, envelope: dict[str, Any], csrf_token: str = "") -> None:
        super().__init__({name: copy.copy(member) for name, member in envelope.items()})
        self.csrf_token = csrf_token

    def get(self, name: str, default: Any = None) -> Any:
        if name == CSRF_TOKEN:
            return self.csrf_token or default
        return self._holder_of(name).get(name, default)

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
            return _with_files(FormBody(forwarded))
        if batch_of(request):
            raise Refusal(415, NOT_IN_A_BATCH)
        return _assemble(request, multipart.read_parts(request, stream), self.retired)


def accept(request: Request, retired: Retired, *, by_default: bool) -> None:
    """A viewset with ``parser_classes`` of its own takes files if DRF's parser is among them."""
    offered = list(request.parsers or ())
    if not by_default and not any(type(item) is parsers.MultiPartParser for item in offered):
        return
    request.parsers = [*offered, UploadParser(retired)]
    plain = compat.django_request(request)
    if _is_multipart(request) and compat.was_read_as_form(plain):
        compat.set_parsed(request, _assemble(plain, multipart.parts_read_earlier(plain), retired))


def refuse_forgery(request: Request) -> None:
    """Any site can make a browser POST a form, and the browser adds a password that it remembers.

    JSON, another method, or one more header would need the consent of CORS.
    """
    if request.method != "POST" or not _is_multipart(request) or errand_of(request):
        return
    if not isinstance(request.successful_authenticator, authentication.BasicAuthentication):
        return
    origin = request.headers.get("Origin")
    if origin is None or "X-Requested-With" in request.headers:
        return
    if _host_of(origin) != request.get_host():
        problem = "An upload from another origin with Basic authentication could be forged."
        raise Refusal(403, f"{problem} Add an X-Requested-With header.")


def _host_of(origin: str) -> str:
    try:
        return urlsplit(origin).netloc
    except ValueError:
        return ""


def _is_multipart(request: Request) -> bool:
    return media_type_of(request.content_type) == MULTIPART


def _assemble(request: HttpRequest, parts: list[multipart.Part], retired: Retired) -> Any:
    setattr(request, IS_UPLOAD, True)
    try:
        body = _body_of(parts)
        envelope = with_current_names(request, body.envelope, retired)
        return _with_files(FormBody(envelope, body.csrf_token))
    except Exception:
        multipart.close_all(parts)
        raise


def _body_of(parts: list[multipart.Part]) -> FormBody:
    envelope: dict[str, Any] = {}
    files = {}
    csrf_token = ""
    seen = set()
    for name, content in parts:
        if name in seen:
            raise invalid(name, "There is more than one part with this name.")
        seen.add(name)
        if name in multipart.JSON_PARTS:
            envelope[name] = _json_in(name, content)
        elif name in ("id", "last_modified"):
            raise invalid(name, "This belongs in the JSON of the data part.")
        elif not isinstance(content, bytes):
            files[name] = content
        elif name == CSRF_TOKEN:
            csrf_token = content.decode(errors="replace")
        elif content:  # A browser sends an empty part for a file that was not chosen.
            problem = "This part has no file name."
            raise invalid(name, f"{problem} Other fields belong in the JSON of the data part.")
    if not isinstance(envelope.get("data", {}), dict):
        raise invalid("data", "This part is not a JSON object of the record's fields.")
    if files:
        envelope.setdefault("data", OnlyFiles()).update(files)
    return FormBody(envelope, csrf_token)


def _json_in(name: str, content: bytes | UploadedFile[Any]) -> Any:
    if isinstance(content, bytes):
        multipart.Meter().add(name, len(content))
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
