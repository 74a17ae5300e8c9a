"""Parses a batch's requests, and finds where each goes before any runs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any
from urllib.parse import SplitResult, parse_qsl, unquote, urlencode, urlsplit

from django.core.files.uploadedfile import UploadedFile
from django.db import models
from django.urls import ResolverMatch, URLPattern
from rest_framework.request import Request
from rest_framework.versioning import QueryParameterVersioning

from django_fieldspace.api.http import media
from django_fieldspace.api.http.errors import Refusal, invalid
from django_fieldspace.api.http.messages import key_or_none
from django_fieldspace.api.openapi.vocabulary import IDEMPOTENCY_KEY
from django_fieldspace.api.traits import traits_of
from django_fieldspace.api.viewsets import GenericResourceViewSet, database_for, takes_envelope
from django_fieldspace.api.write.submission import ENVELOPE_KEYS
from django_fieldspace.conf import get_settings
from django_fieldspace.query.parameters import shorten

# Parsing

METHODS = ("GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS")
#: The only headers that a request can set. Any other could pose as the caller's, or as a proxy's.
OWN_HEADERS = ("accept", "content-type", "if-match", "if-none-match", "response-behavior")

Files = Mapping[str, "UploadedFile[Any]"]


@dataclass(frozen=True)
class Call:
    """One of a batch's requests, as the body gives it."""

    method: str
    #: As it was given, and its two parts.
    target: str
    path: str
    query: str
    headers: Mapping[str, str]
    body: Any
    #: By the name of the field that takes each.
    files: Files

    @property
    def writes(self) -> bool:
        return self.method not in ("GET", "HEAD", "OPTIONS")


@dataclass(frozen=True)
class BatchBody:
    calls: list[Call]
    #: Whether one refusal undoes them all.
    is_atomic: bool
    #: Whether it only cancels its ``Idempotency-Key``.
    cancels: bool


def parse_batch(body: Any, parts: Files) -> BatchBody:
    """Parse a batch. Each of the files in ``parts`` must go to exactly one of its requests."""
    requests = body.get("requests") if isinstance(body, dict) else None
    if not isinstance(requests, list):
        example = '[{"method": "GET", "path": "/notes"}]'
        raise invalid("requests", f"This is required: a list such as {example}.")
    unknown = set(body) - {"requests", "defaults", "atomic", "cancel"}
    if unknown:
        problem = "A batch has requests, defaults, atomic and cancel, and nothing else."
        raise invalid(min(unknown), problem)
    is_atomic = _flag(body, "atomic")
    cancels = _flag(body, "cancel")
    if cancels and requests:
        raise invalid("requests", "A batch that cancels its key has none.")
    defaults = body.get("defaults") or {}
    if not isinstance(defaults, dict):
        raise invalid("defaults", "This is not an object.")
    _check_size(requests, defaults)
    unused = dict(parts)
    calls = [
        _parse_call(f"requests.{index}", _with_defaults(item, defaults), unused)
        for index, item in enumerate(requests)
    ]
    if unused:
        raise invalid(min(unused), 'No request names this part in its "files".')
    return BatchBody(calls, is_atomic, cancels)


def _flag(body: dict[str, Any], name: str) -> bool:
    value = body.get(name, False)
    if not isinstance(value, bool):
        raise invalid(name, "This is neither true nor false.")
    return value


def _check_size(requests: list[Any], defaults: dict[str, Any]) -> None:
    settings = get_settings()
    if len(requests) > settings.MAX_BATCH_REQUESTS:
        limit = f"{settings.MAX_BATCH_REQUESTS} (MAX_BATCH_REQUESTS)"
        raise invalid("requests", f"There are {len(requests)}, and the limit is {limit}.")
    if len(media.dumps(defaults)) * len(requests) > settings.MAX_BODY_BYTES:
        limit = f"{settings.MAX_BODY_BYTES} bytes (MAX_BODY_BYTES)"
        raise Refusal(413, f"With the defaults in each request, the batch is over {limit}.")


def _with_defaults(given: Any, defaults: Any) -> Any:
    if not (isinstance(given, dict) and isinstance(defaults, dict)):
        return given
    own = {name: _with_defaults(value, defaults.get(name)) for name, value in given.items()}
    return defaults | own


def _parse_call(where: str, item: Any, unused: dict[str, UploadedFile[Any]]) -> Call:
    if not isinstance(item, dict):
        raise invalid(where, "This is not an object.")
    unknown = set(item) - {"method", "path", "headers", "body", "files"}
    if unknown:
        problem = "A request has a method, a path, headers, a body and files."
        raise invalid(f"{where}.{min(unknown)}", problem)
    method = item.get("method") or "GET"
    if not isinstance(method, str) or method.upper() not in METHODS:
        raise invalid(f"{where}.method", f"This is none of {', '.join(METHODS)}.")
    url = _split(item.get("path"))
    if url is None or not url.path.startswith("/"):
        raise invalid(f"{where}.path", "This is required, and begins with a slash.")
    headers = _parse_headers(where, item.get("headers") or {})
    path = unquote(url.path)
    files = _take_files(f"{where}.files", item.get("files") or {}, unused)
    call = Call(method.upper(), item["path"], path, url.query, headers, item.get("body"), files)
    if files:
        _require_envelope(where, call)
    return call


def _take_files(where: str, given: Any, unused: dict[str, UploadedFile[Any]]) -> Files:
    if not isinstance(given, dict) or not all(isinstance(part, str) for part in given.values()):
        raise invalid(where, "This is not an object that gives each field the name of a part.")
    files = {}
    for name, part in given.items():
        if name in (*ENVELOPE_KEYS, "id", "last_modified"):
            raise invalid(f"{where}.{name}", "A file field cannot have this name.")
        if part not in unused:
            problem = f"The batch has no file in a part named {shorten(part)!r}, or it is taken."
            advice = "Send multipart/form-data, with a part for each use of a file."
            raise invalid(f"{where}.{name}", f"{problem} {advice}")
        files[name] = unused.pop(part)
    return files


def _require_envelope(where: str, call: Call) -> None:
    body = {} if call.body is None else call.body
    is_envelope = isinstance(body, dict) and isinstance(body.get("data", {}), dict)
    media_type = media.media_type_of(call.headers.get("content-type", media.JSON))
    if not is_envelope or media_type != media.JSON:
        problem = f'With files, this is {{"data": {{...}}}} as {media.JSON}, or is left out.'
        raise invalid(f"{where}.body", problem)


def _split(target: Any) -> SplitResult | None:
    try:
        return urlsplit(target) if isinstance(target, str) else None
    except ValueError:
        return None


def _parse_headers(where: str, given: Any) -> dict[str, str]:
    if not isinstance(given, dict) or not all(isinstance(value, str) for value in given.values()):
        raise invalid(f"{where}.headers", "This is not an object of strings.")
    if IDEMPOTENCY_KEY.lower() in map(str.lower, given):
        problem = f"A batch's requests cannot have an {IDEMPOTENCY_KEY} each."
        raise invalid(f"{where}.headers", f"{problem} Send one as a header of the batch.")
    return {name.lower(): value for name, value in given.items() if name.lower() in OWN_HEADERS}


# Routing


@dataclass(frozen=True, eq=False)
class Step:
    """One of a batch's requests, with the view that it goes to."""

    call: Call
    #: From the site's root.
    path: str
    match: ResolverMatch | None
    #: What a write goes to, as far as the URL and the body show.
    using: str = ""
    model: type[models.Model] | None = None
    key: Any = None
    #: Whether it is a standard write, with none of the project's code round its handler.
    is_direct: bool = False
    deletes_many: bool = False

    @property
    def stamps_later(self) -> bool:
        """Whether nothing needs the record before the batch's own answer does."""
        behavior = self.call.headers.get("response-behavior", "full")
        return self.is_direct and self.call.method != "DELETE" and behavior == "full"

    def query_for(self, batch: Request) -> str:
        """Return the request's query string, after the batch's own version parameter."""
        viewset = self.match and getattr(self.match.func, "cls", None)
        scheme: Any = getattr(viewset, "versioning_class", None) or object
        if not issubclass(scheme, QueryParameterVersioning):
            return self.call.query
        name = scheme.version_param
        if name not in batch.query_params or name in dict(parse_qsl(self.call.query)):
            return self.call.query
        return "&".join(
            filter(None, [urlencode({name: batch.query_params[name]}), self.call.query])
        )

    def is_precondition_of(self, write: Step) -> bool:
        """Whether this is a GET with ``If-Match`` of the record whose extra action is ``write``."""
        is_conditional = self.call.method == "GET" and "if-match" in self.call.headers
        is_below = write.path.startswith(self.path.rstrip("/") + "/")
        return is_conditional and is_below and write.key is not None and not write.is_direct

    def goes_to(self, kind: type) -> bool:
        return self.match is not None and issubclass(getattr(self.match.func, "cls", object), kind)


def route(call: Call, patterns: Sequence[URLPattern], batch_path: str) -> Step:
    """Resolve a request's path, from the site's root or else from the batch's own mount."""
    batch_path = batch_path.rstrip("/")
    mount = batch_path.rpartition("/")[0] + "/"
    path = call.path
    match = _resolve(path, mount, patterns)
    if match is None:
        path = mount + call.path[1:]
        match = _resolve(path, mount, patterns)
    if batch_path in (path.rstrip("/"), call.path.rstrip("/")):
        raise invalid("requests", "A batch cannot hold another batch.")
    if match is not None and call.files:
        _require_takes_files(call, match)
    if match is None or not call.writes:
        return Step(call, path, match)
    return _route_write(call, path, match)


def _resolve(path: str, mount: str, patterns: Sequence[URLPattern]) -> ResolverMatch | None:
    if not path.startswith(mount):
        return None
    matches = (pattern.resolve(path.removeprefix(mount)) for pattern in patterns)
    return next(filter(None, matches), None)


def _action_of(call: Call, match: ResolverMatch) -> str:
    return str(getattr(match.func, "actions", {}).get(call.method.lower(), ""))


def _require_takes_files(call: Call, match: ResolverMatch) -> None:
    action = _action_of(call, match)
    gets_405 = hasattr(match.func, "actions") and not action
    if not gets_405 and not takes_envelope(getattr(match.func, "cls", object), action):
        problem = f"{call.method} {shorten(call.path)!r} cannot take files in a batch."
        raise invalid("requests", f"{problem} Only a record's own POST, PUT or PATCH can.")


def _route_write(call: Call, path: str, match: ResolverMatch) -> Step:
    viewset: Any = getattr(match.func, "cls", object)
    using = database_for(viewset)
    if not issubclass(viewset, GenericResourceViewSet) or viewset.queryset is None:
        return Step(call, path, match, using)
    model = viewset.queryset.model
    in_url = match.kwargs.get(viewset.lookup_url_kwarg or viewset.lookup_field)
    key = key_or_none(model, in_url or _id_in(call.body))
    action = _action_of(call, match)
    own = traits_of(viewset)
    is_direct = action in own.plain_writes and not own.wraps_view
    return Step(call, path, match, using, model, key, is_direct, action == "destroy_collection")


def _id_in(body: Any) -> Any:
    data = body.get("data") if isinstance(body, dict) else None
    return data.get("id") if isinstance(data, dict) else None
