"""Serves a record's file at ``<collection>/<id>/files/<field>``, to whoever can retrieve it."""

from __future__ import annotations

import mimetypes
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any
from urllib.parse import unquote

from django.core.handlers.asgi import ASGIRequest
from django.db import models
from django.db.models.fields.files import FieldFile
from django.http import FileResponse, HttpRequest, HttpResponseBase
from django.urls import ResolverMatch, URLPattern
from django.urls.resolvers import RegexPattern
from django.utils.cache import get_conditional_response
from rest_framework import serializers
from rest_framework.request import Request

from django_fieldspace import compat
from django_fieldspace.api import callers
from django_fieldspace.api.collection import Collection, collection_of
from django_fieldspace.api.endpoints.routes import OverridablePattern
from django_fieldspace.api.http import media
from django_fieldspace.api.http.errors import Refusal
from django_fieldspace.api.http.streaming import asynchronously, return_pooled_connections
from django_fieldspace.api.openapi.records import FILE
from django_fieldspace.api.openapi.vocabulary import PRECONDITIONS, Operation
from django_fieldspace.api.options import declared_model
from django_fieldspace.api.subrequests import Address, Context, SubRequest
from django_fieldspace.api.views import RouterWideView, without_atomic_requests
from django_fieldspace.api.viewsets import GenericResourceViewSet
from django_fieldspace.api.write.fields import is_same_file, shown_file_fields
from django_fieldspace.crypto import digest
from django_fieldspace.query.parameters import nearest, shorten

ANY_BYTES = "application/octet-stream"
#: The types that run no script. A page's own code may open a download as a ``blob:`` URL, which has
#: the type and none of the other headers.
INERT = re.compile(r"(image|audio|video)/[\w.-]+|application/pdf|text/plain")
NEVER_A_PAGE = {
    "X-Content-Type-Options": "nosniff",
    "Content-Security-Policy": "default-src 'none'; sandbox",
}
CHUNK_BYTES = 256 * 1024

DOWNLOAD = Operation(
    "Download one of a record's files",
    {200: FILE, 304: None},
    parameters=PRECONDITIONS,
    headers={
        "Content-Disposition": "Always an attachment.",
        "ETag": "Changes with the file.",
        callers.HEADER: "An opaque id of the user.",
    },
    media_type="*/*",
)


def download_urls(records: Sequence[Any]) -> Iterator[URLPattern]:
    """Yield a route below each of these that retrieves a record."""
    for detail in records:
        is_retrieval = getattr(detail.callback, "actions", {}).get("get") == "retrieve"
        if is_retrieval and issubclass(detail.callback.cls, GenericResourceViewSet):
            regex = str(detail.pattern).removesuffix("/?$") + "/files/(?P<file_field>[^/]+)/?$"
            name = f"{detail.name.removesuffix('-detail')}-file-field"
            view = without_atomic_requests(DownloadView.as_view(patterns=[detail]))
            yield DownloadPattern(RegexPattern(regex, name, is_endpoint=True), view, name=name)


class DownloadPattern(OverridablePattern):
    def gives_way(self, path: str) -> bool:
        return self.is_claimed(path)  # Not cached: each record has paths of its own.

    def steps_that_name(self, path: str) -> list[str]:
        return [*super().steps_that_name(path), "files"]


class DownloadView(RouterWideView):
    """Retrieves the record for the caller, and sends a file that the answer shows.

    ``patterns`` has the record's own route.
    """

    permission_classes = throttle_classes = ()  # The retrieval has its own.
    cache_control: str | None = "private, no-cache"

    def dispatch(self, request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponseBase:
        self.field_name = kwargs.pop("file_field")  # The other arguments are the viewset's.
        return super().dispatch(request, *args, **kwargs)

    def get_operations(self) -> Mapping[str, Operation]:
        return {"get": DOWNLOAD} if _declares_files(self.patterns[0].callback.cls) else {}

    def perform_content_negotiation(self, request: Request, force: bool = False) -> Any:
        """Choose JSON for the record and for refusals, whatever type the client expects."""
        return media.JSONRenderer(), media.JSON + media.accepted_parameters(request, media.JSON)

    def get(self, request: Request, *args: Any, **kwargs: Any) -> HttpResponseBase:
        retrieval = self._retrieval()
        retrieved = retrieval.run()
        assert retrieved is not None
        if retrieved.status_code >= 300:
            return retrieved
        record = _record_in(retrieved)
        # A cache round dispatch() can answer without the viewset, which then cannot be asked.
        if record is None or retrieval.view is None:
            problem = "This collection's retrieve() does not answer with the record."
            raise Refusal(404, f"{problem} So its files cannot be downloaded here.")
        collection = collection_of(retrieval.view)
        row = collection.retrieved_row or collection.hooks.get_object()
        file = _shown_file(collection, row, record, self.field_name)
        etag = _etag_of(file, row.last_modified)
        plain = compat.django_request(request)
        response: HttpResponseBase | None = get_conditional_response(plain, etag)
        if response is not None and response.status_code == 412:
            raise Refusal(412, "The file has changed.")
        response = response or _attachment(plain, file)
        response["ETag"] = etag
        response[callers.HEADER] = callers.caller_id(collection.request.user)
        return response

    def _retrieval(self) -> SubRequest:
        [detail] = self.patterns
        match = ResolverMatch(detail.callback, (), {}, detail.name, route=str(detail.pattern))
        path = self.request.path.rstrip("/").rsplit("/", 2)[0]
        headers = {"Accept": self.request.accepted_media_type}
        address = Address("GET", path, self.request.GET.urlencode(), headers)
        return SubRequest.to_route(match, Context(self.request), address)


def _declares_files(viewset: Any) -> bool:
    model = declared_model(viewset)
    fields = [*model._meta.fields] if model else []
    if issubclass(viewset.serializer_class or object, serializers.Serializer):
        fields += compat.declared_fields(viewset.serializer_class).values()
    return any(isinstance(field, models.FileField | serializers.FileField) for field in fields)


# Finding the file


def _record_in(response: HttpResponseBase) -> Mapping[str, Any] | None:
    """Return the record, which a project's own ``retrieve()`` may send with no envelope."""
    body = media.body_of(response)
    if not isinstance(body, Mapping):
        return None
    return body["data"] if isinstance(body.get("data"), Mapping) else body


def _shown_file(
    collection: Collection, row: Any, record: Mapping[str, Any], name: str
) -> FieldFile:
    """Return a field's file, unless the project's code has hidden or replaced it in the record."""
    fields = shown_file_fields(collection.hooks.get_serializer(row), collection.model)
    shown = [other for other in fields if other in record]
    if name not in shown:
        suggestion = nearest(name, shown)
        hint = f" Did you mean {suggestion!r}?" if suggestion else ""
        problem = f"This record shows no file field named {shorten(name)!r}.{hint}"
        raise Refusal(404, problem, reason="unknown_field", suggestion=suggestion)
    file = fields[name].get_attribute(row) if record[name] else None
    if not file or not isinstance(file, FieldFile) or not _names(record[name], fields[name], file):
        raise Refusal(404, f"This record shows no file in {name!r}.", reason="no_file")
    return file


def _names(shown: Any, field: Any, file: FieldFile) -> bool:
    """Whether a record's value stands for the file. A signature may be in the URL's path."""
    if isinstance(shown, str) and unquote(shown.partition("?")[0]).endswith(f"/{file.name}"):
        return True
    usual = field.to_representation(file)
    return shown == usual or is_same_file(shown, usual)


# Sending it


def _etag_of(file: FieldFile, stamp: int) -> str:
    """Return a tag that changes with the bytes, even in a storage that overwrites."""
    name = str(file.name)
    version: object
    try:
        version = (file.storage.size(name), file.storage.get_modified_time(name).timestamp())
    except Exception:  # It cannot tell, or the file is missing, which opening it will show.
        version = stamp
    return f'"{digest(repr((name, version)), 32)}"'


def _attachment(request: HttpRequest, file: FieldFile) -> FileResponse:
    """Send the bytes from here. A storage's own URL may be unserved, or closed to scripts."""
    response = _opened(file)
    return_pooled_connections()
    response.block_size = CHUNK_BYTES
    chunks: Any = iter(()) if request.method == "HEAD" else response.streaming_content
    if isinstance(request, ASGIRequest):
        response.streaming_content = asynchronously(chunks)
        # Only a response of unknown length waits for a slow reader under daphne.
        del response["Content-Length"]
    elif request.method == "HEAD":
        response.streaming_content = chunks
    return response


def _opened(file: FieldFile) -> FileResponse:
    stored = str(file.name)
    name = "".join(filter(str.isprintable, stored.rpartition("/")[2]))
    guessed, encoding = mimetypes.guess_type(f"/{name}")
    is_inert = guessed and not encoding and INERT.fullmatch(guessed)
    try:
        return FileResponse(
            file.storage.open(stored, "rb"),
            as_attachment=True,
            filename=name,
            content_type=guessed if is_inert else ANY_BYTES,
            headers=NEVER_A_PAGE,
        )
    except Exception as error:  # Each remote storage has its own word for a missing file.
        if not isinstance(error, FileNotFoundError) and file.storage.exists(stored):
            raise
        problem = f"The file {shorten(name)!r} is missing from the server's storage."
        raise Refusal(404, problem, reason="file_missing") from error
