"""A request that another one makes: one of a batch's, or an errand."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any
from urllib.parse import quote

from django.http import HttpRequest, QueryDict

from django_fieldspace import compat
from django_fieldspace.api.http import media
from django_fieldspace.api.media_types import MULTIPART

#: These describe the outer request alone.
NOT_INHERITED = (
    "HTTP_IF_",
    "HTTP_RESPONSE_BEHAVIOR",
    "HTTP_TRANSFER_ENCODING",
    "HTTP_ACCEPT_ENCODING",
    "HTTP_CONTENT_",
)
#: Holds the ``user`` that middleware gave a request, which DRF overwrites with its own.
SESSION_USER = "fieldspace_session_user"
#: Marks a request whose multipart body has been made into an envelope.
IS_UPLOAD = "fieldspace_is_upload"
#: Holds the envelope of an upload's errand. Its files are handed on, and never encoded again.
FORWARDED = "fieldspace_forwarded"


def remember_session_user(request: HttpRequest) -> None:
    vars(request).setdefault(SESSION_USER, getattr(request, "user", None))


class SubRequest(compat.DerivedRequest):
    def __init__(
        self,
        outer: HttpRequest,
        method: str,
        path: str,
        query: str = "",
        headers: Mapping[str, str] | None = None,
        body: Any = None,
    ) -> None:
        is_upload = body is not None and hasattr(outer, IS_UPLOAD)
        # DRF asks no parser about an empty body.
        raw = b"" if body is None else media.dumps({} if is_upload else body)
        super().__init__(outer, raw)
        vars(self)[FORWARDED] = body if is_upload else None
        # SessionAuthentication trusts `user`, so a token's user must not be found there.
        self.user = getattr(outer, SESSION_USER)
        vars(self).pop("auth", None)
        script_prefix = outer.path.removesuffix(outer.path_info)
        self.method = method
        self.path = path
        self.path_info = path.removeprefix(script_prefix)
        query = quote(query, safe="%&=+,")
        self.GET = QueryDict(query)

        inherited = outer.META.items()
        meta = {name: value for name, value in inherited if not name.startswith(NOT_INHERITED)}
        for name, value in (headers or {}).items():
            meta[f"HTTP_{name.upper().replace('-', '_')}"] = value
        meta["REQUEST_METHOD"] = method
        meta["PATH_INFO"] = self.path_info
        meta["QUERY_STRING"] = query
        meta["CONTENT_TYPE"] = meta.pop("HTTP_CONTENT_TYPE", media.JSON)
        if is_upload:
            meta["CONTENT_TYPE"] = MULTIPART
        meta["CONTENT_LENGTH"] = str(len(raw))
        self.META = meta
