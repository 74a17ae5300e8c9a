"""The requests in a batch's body, parsed and made into Django requests."""

from __future__ import annotations

import io
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote, unquote, urlsplit

from django.http import HttpRequest, QueryDict

from django_fieldspace.api import media
from django_fieldspace.api.errors import Refusal, invalid
from django_fieldspace.conf import get_settings

METHODS = ("GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS")
#: These describe the outer request alone.
NOT_INHERITED = (
    "HTTP_IF_",
    "HTTP_RESPONSE_BEHAVIOR",
    "HTTP_TRANSFER_ENCODING",
    "HTTP_ACCEPT_ENCODING",
    "HTTP_CONTENT_",
)
#: The only headers that a request can set. Any other could pose as the caller's, or as a proxy's.
OWN_HEADERS = ("accept", "content-type", "if-match", "if-none-match", "response-behavior")


@dataclass(frozen=True)
class Call:
    method: str
    #: As it was given, and its two parts.
    target: str
    path: str
    query: str
    headers: Mapping[str, str]
    body: Any

    @property
    def writes(self) -> bool:
        return self.method not in ("GET", "HEAD", "OPTIONS")


def parse_batch(body: Any) -> list[Call]:
    if not isinstance(body, dict) or not isinstance(requests := body.get("requests"), list):
        raise invalid("requests", 'This is required: a list such as [{"method": "GET", "path": "/notes"}].')
    if unknown := sorted(set(body) - {"requests", "defaults"}):
        raise invalid(unknown[0], "A batch has requests and defaults, and nothing else.")
    if not isinstance(defaults := body.get("defaults") or {}, dict):
        raise invalid("defaults", "This is not an object.")
    if len(requests) > (limit := get_settings().MAX_BATCH_REQUESTS):
        raise invalid("requests", f"There are {len(requests)}, and the limit is {limit} (MAX_BATCH_REQUESTS).")
    if len(media.dumps(defaults)) * len(requests) > (size := get_settings().MAX_BODY_BYTES):
        raise Refusal(413, f"With the defaults in each request, the batch is over {size} bytes (MAX_BODY_BYTES).")
    return [_call(f"requests.{index}", _with_defaults(item, defaults)) for index, item in enumerate(requests)]


def _with_defaults(given: Any, defaults: Any) -> Any:
    if not (isinstance(given, dict) and isinstance(defaults, dict)):
        return given
    return defaults | {name: _with_defaults(value, defaults.get(name)) for name, value in given.items()}


def _call(place: str, item: Any) -> Call:
    if not isinstance(item, dict):
        raise invalid(place, "This is not an object.")
    if unknown := sorted(set(item) - {"method", "path", "headers", "body"}):
        raise invalid(f"{place}.{unknown[0]}", "A request has a method, a path, headers and a body.")
    method, target, headers = item.get("method") or "GET", item.get("path"), item.get("headers") or {}
    if not isinstance(method, str) or method.upper() not in METHODS:
        raise invalid(f"{place}.method", f"This is none of {', '.join(METHODS)}.")
    try:
        url = urlsplit(target) if isinstance(target, str) else None
    except ValueError:
        url = None
    if url is None or not url.path.startswith("/"):
        raise invalid(f"{place}.path", "This is required, and begins with a slash.")
    if not isinstance(headers, dict) or not all(isinstance(value, str) for value in headers.values()):
        raise invalid(f"{place}.headers", "This is not an object of strings.")
    own = {name.lower(): value for name, value in headers.items() if name.lower() in OWN_HEADERS}
    return Call(method.upper(), str(target), unquote(url.path), url.query, own, item.get("body"))


class SubRequest(HttpRequest):
    """Has what the middleware put on the outer request, such as the session."""

    def __init__(self, outer: HttpRequest, call: Call, path: str) -> None:
        super().__init__()
        self.__dict__ |= {name: value for name, value in vars(outer).items() if name not in _OWN_STATE}
        raw, self._outer = b"" if call.body is None else media.dumps(call.body), outer
        self.method, self.path, self.path_info = call.method, path, path.removeprefix(_script_prefix(outer))
        self.META = {name: value for name, value in outer.META.items() if not name.startswith(NOT_INHERITED)}
        self.META |= {f"HTTP_{name.upper().replace('-', '_')}": value for name, value in call.headers.items()}
        self.META |= {
            "REQUEST_METHOD": call.method,
            "PATH_INFO": self.path_info,
            "QUERY_STRING": quote(call.query, safe="%&=+,"),
            "CONTENT_TYPE": self.META.pop("HTTP_CONTENT_TYPE", media.JSON),
            "CONTENT_LENGTH": str(len(raw)),
        }
        self.GET = QueryDict(self.META["QUERY_STRING"])
        self._stream, self._read_started = io.BytesIO(raw), False

    def _get_scheme(self) -> str:
        return str(self._outer.scheme)


_OWN_STATE = frozenset({"GET", "POST", "headers", "accepted_types", "_body", "_post", "_files", "content_type"})


def _script_prefix(request: HttpRequest) -> str:
    return request.path.removesuffix(request.path_info)
