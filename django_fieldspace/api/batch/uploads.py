"""Parses a batch from ``multipart/form-data``, and gives each of its requests its files."""

from __future__ import annotations

import copy
import io
import shutil
from collections.abc import Mapping
from typing import IO, Any

from django.core.files.uploadedfile import InMemoryUploadedFile, TemporaryUploadedFile, UploadedFile
from django.http import HttpRequest
from django.utils.datastructures import MultiValueDict
from rest_framework import parsers
from rest_framework.request import Request

from django_fieldspace import compat
from django_fieldspace.api.batch.requests import Call, Files
from django_fieldspace.api.http.errors import invalid
from django_fieldspace.api.media_types import MULTIPART
from django_fieldspace.api.write import uploads
from django_fieldspace.api.write.submission import AS_SENT, OnlyFiles

#: The part that holds the batch's JSON.
BATCH = "batch"


class BatchUploadParser(parsers.BaseParser):
    media_type = MULTIPART

    def parse(
        self,
        stream: IO[Any],
        media_type: str | None = None,
        parser_context: Mapping[str, Any] | None = None,
    ) -> Any:
        request = compat.django_request((parser_context or {})["request"])
        return _assemble(request, uploads.read_parts(request, stream, [BATCH]))


def accept_form_read_earlier(request: Request) -> None:
    """Take the parts from ``request.POST``, if a middleware has used up the body for that."""
    plain = compat.django_request(request)
    if uploads.is_multipart(request) and compat.was_read_as_form(plain):
        compat.set_parsed(request, _assemble(plain, uploads.parts_read_earlier(plain, [BATCH])))


def contents_of(request: Request) -> tuple[Any, Files]:
    """Return a batch's JSON, and its files by the names of their parts."""
    document = request.data
    return getattr(request, AS_SENT, (document, {}))


def envelope_with_files(call: Call, outer: Request) -> dict[str, Any]:
    """Return a request's body as an upload of its own would give it.

    Each run gets its own files: a storage moves or closes one, and a batch may be run again.
    """
    envelope = copy.deepcopy(call.body or {})
    for name, file in call.files.items():
        own = _copy_of(file)
        compat.django_request(outer).FILES.appendlist(BATCH, own)  # Django closes these.
        envelope.setdefault("data", OnlyFiles())[name] = own
    return envelope


def _copy_of(file: UploadedFile[Any]) -> UploadedFile[Any]:
    file.seek(0)
    if isinstance(file, TemporaryUploadedFile):
        facts: Any = (file.content_type, file.size, file.charset, file.content_type_extra)
        on_disk = TemporaryUploadedFile(str(file.name), *facts)
        shutil.copyfileobj(file, on_disk)
        return on_disk
    duplicate = copy.copy(file)
    if isinstance(file, InMemoryUploadedFile):
        duplicate.file = io.BytesIO(file.read())
    return duplicate


def _assemble(request: HttpRequest, parts: list[uploads.Part]) -> Any:
    try:
        contents = uploads.by_name(parts)
        if BATCH not in contents:
            raise invalid(BATCH, "This part is required. It holds the batch's JSON.")
        document = uploads.json_in(BATCH, contents.pop(BATCH))
        csrf_token = uploads.take_csrf_token(contents)
        files = uploads.files_among(contents, "Other values belong in the JSON of the batch part.")
    except Exception:
        uploads.close_all(parts)
        raise
    setattr(request, AS_SENT, (document, files))
    form = MultiValueDict({uploads.CSRF_TOKEN: [csrf_token]})
    return parsers.DataAndFiles(form, MultiValueDict({name: [files[name]] for name in files}))
