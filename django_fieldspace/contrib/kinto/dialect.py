"""Kinto's envelopes and defaults, over the core's views."""

from __future__ import annotations

from http import HTTPStatus
from typing import TYPE_CHECKING, Any

from django.conf import settings
from django.middleware.gzip import GZipMiddleware, re_accepts_gzip
from django.utils.cache import patch_vary_headers
from django.utils.text import compress_string
from rest_framework.request import Request
from rest_framework.response import Response

from django_fieldspace.api.errors import Problem
from django_fieldspace.api.openapi import INTEGER, STRING, Schema, record
from django_fieldspace.api.pagination import FieldSpacePagination
from django_fieldspace.api.views import EnvelopeView
from django_fieldspace.conf import get_settings
from django_fieldspace.query.counting import count
from django_fieldspace.query.paging import Style
from django_fieldspace.query.parameters import RESERVED
from django_fieldspace.query.walk import Walk

if TYPE_CHECKING:
    Base = EnvelopeView
else:
    Base = object

ERRNOS = {400: 107, 401: 104, 403: 121, 404: 110, 405: 115, 406: 107, 409: 122, 410: 202}
ERRNOS |= {412: 114, 413: 113, 415: 107, 429: 117, 503: 201}
UNDEFINED, MISSING_PARENT = 999, 111
#: Kinto reserves only names with an underscore. To its clients these are fields.
FIELD_NAMES = frozenset(name for name in RESERVED if not name.startswith("_"))
SHORTEST_COMPRESSED = 200
GZIP = f"{GZipMiddleware.__module__}.{GZipMiddleware.__name__}"


class KintoErrors(Base):
    error_schema = (
        "KintoError",
        record({"code": INTEGER, "errno": INTEGER, "error": STRING, "message": STRING}, details={}),
    )

    def get_openapi_tag(self, path: str) -> str:
        return "kinto"

    def error_body(self, problem: Problem) -> dict[str, Any]:
        details: Any = dict(problem.details)
        errno = details.pop("errno", ERRNOS.get(problem.status, UNDEFINED))
        error = HTTPStatus(problem.status).phrase
        if errno == ERRNOS[400]:
            error, details = "Invalid parameters", _invalid_parameters(problem)
        body = {"code": problem.status, "errno": errno, "error": error, "message": problem.message}
        return body | ({"details": details} if details else {})


def _invalid_parameters(problem: Problem) -> list[dict[str, Any]]:
    details = problem.details
    if "fields" in details:
        found = [("body", name, " ".join(messages)) for name, messages in details["fields"].items()]
    elif "parameter" in details:
        found = [("querystring", details["parameter"], problem.message)]
    else:
        header = details.get("header") or {406: "Accept", 415: "Content-Type"}.get(problem.status)
        found = [("header" if header else "body", header or "", problem.message)]
    return [{"location": location, "name": name, "description": text} for location, name, text in found]


class KintoPagination(FieldSpacePagination):
    """Long pages, and a count only for HEAD."""

    def get_defaults(self, *, for_sync: bool) -> tuple[int, Style]:
        return get_settings().MAX_LIMIT, Style.KEYSET

    def needs_total(self) -> bool:
        return False

    def read(self, walk: Walk, head: int | None = None) -> list[Any]:
        if self.request.method != "HEAD":
            return super().read(walk, head)
        self.total = count(walk.rows, head)
        return []

    def get_headers(self) -> dict[str, str]:
        if self.request.method == "HEAD":
            return dict.fromkeys(("Total-Records", "Total-Objects"), str(self.total))
        return {name: value for name, value in super().get_headers().items() if name == "Next-Page"}


class KintoRecords(KintoErrors):
    pagination_class = KintoPagination
    sorts_true_first = speaks_native = False

    def envelope_schema(self, data: Schema, meta: Schema, others: dict[str, Schema]) -> Schema:
        return record({"data": data}, **others)

    def initial(self, request: Request, *args: Any, **kwargs: Any) -> None:
        for name in FIELD_NAMES.difference(getattr(self, "extra_query_params", ())).intersection(request.query_params):
            parameters = request.query_params.copy()
            parameters.setlist(f"eq_{name}", parameters.getlist(f"eq_{name}") + parameters.getlist(name))
            del parameters[name]
            request._request.GET = parameters  # type: ignore[assignment]
        super().initial(request, *args, **kwargs)

    def envelope(self, data: Any, permissions: Any = None, **meta: Any) -> dict[str, Any]:
        if not isinstance(data, dict) or "id" not in data or self.request.method == "DELETE":
            return {"data": data}
        return {"data": data, "permissions": permissions or {}}

    def finalize_response(self, request: Request, response: Response, *args: Any, **kwargs: Any) -> Response:
        response = super().finalize_response(request, response, *args, **kwargs)
        wants_gzip = GZIP in settings.MIDDLEWARE and re_accepts_gzip.search(request.headers.get("Accept-Encoding", ""))
        if wants_gzip and isinstance(response, Response) and "ETag" in response:
            response.add_post_render_callback(_compress)
        return response


def _compress(response: Any) -> None:
    """``GZipMiddleware`` weakens the ETag of what it compresses, and kinto.js cannot read a weak one.

    It leaves alone what is compressed already.
    """
    if len(response.content) >= SHORTEST_COMPRESSED:
        response.content = compress_string(response.content, max_random_bytes=GZipMiddleware.max_random_bytes)
        response["Content-Encoding"] = "gzip"
        patch_vary_headers(response, ["Accept-Encoding"])
