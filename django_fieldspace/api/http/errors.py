"""What can go wrong with a request, and the one shape in which every failure is described."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from django import db
from django.core import exceptions as django_exceptions
from django.http import Http404, UnreadablePostError
from rest_framework import exceptions
from rest_framework.fields import get_error_detail
from rest_framework.settings import api_settings

from django_fieldspace.api.openapi.vocabulary import OBJECT, STRING, Schema, record
from django_fieldspace.backends import is_too_complex, is_unavailable
from django_fieldspace.backends.deadlines import OutOfTime
from django_fieldspace.conf import get_settings
from django_fieldspace.feed import ResyncRequired
from django_fieldspace.query.parameters import QueryError, shorten

CODES = {
    400: "bad_request",
    401: "unauthorized",
    403: "forbidden",
    404: "not_found",
    405: "method_not_allowed",
    406: "not_acceptable",
    409: "conflict",
    410: "resync_required",
    412: "precondition_failed",
    413: "payload_too_large",
    415: "unsupported_media_type",
    422: "unprocessable",
    429: "rate_limited",
    500: "internal_error",
    503: "unavailable",
}
MOST_FIELD_ERRORS = 50
BAD_REQUESTS = (
    OutOfTime,
    django_exceptions.SuspiciousOperation,
    django_exceptions.BadRequest,
    UnreadablePostError,
)
#: Django's refusals of a deletion. They are ``IntegrityError``s, but not the database's.
PROTECTED = (db.models.ProtectedError, db.models.RestrictedError)
#: What a permission check raises.
DENIED = (
    exceptions.PermissionDenied,
    exceptions.NotAuthenticated,
    django_exceptions.PermissionDenied,
    Http404,
)


class Refusal(exceptions.APIException):
    """A failure with details for the client. An ordinary DRF view shows its message alone."""

    def __init__(self, status: int, message: str, **details: Any) -> None:
        super().__init__(message, CODES[status])
        self.status_code = status
        self.details = _without_nulls(details)


class Missing(exceptions.NotFound):
    """There is no such record, or none that the caller may see."""

    def __init__(self, message: str, record_id: str) -> None:
        super().__init__(message)
        self.details = {"id": record_id}


@dataclass(frozen=True)
class Problem:
    """A failure as the client is told it."""

    status: int
    message: str
    details: dict[str, Any] = field(default_factory=dict)
    headers: dict[str, str] = field(default_factory=dict)

    @property
    def code(self) -> str:
        return CODES.get(self.status) or CODES[400 if self.status < 500 else 500]

    def body(self) -> dict[str, Any]:
        return {"error": {"code": self.code, "message": self.message, "details": self.details}}


UNEXPECTED = Problem(500, "The server failed to handle this request. The failure has been logged.")


def error_envelope(*more_codes: str) -> Schema:
    code = {"type": "string", "enum": [*CODES.values(), *more_codes]}
    return record({"error": record({"code": code, "message": STRING, "details": OBJECT})})


def invalid(name: str, message: str) -> exceptions.ValidationError:
    return exceptions.ValidationError({shorten(name): [message]})


def describe(error: Exception) -> Problem:
    """Return the problem to show a client. ``UNEXPECTED`` means that the server is at fault."""
    if isinstance(error, django_exceptions.ValidationError):
        error = exceptions.ValidationError(get_error_detail(error))
    if isinstance(error, exceptions.APIException):
        return _from_drf(error)
    if isinstance(error, QueryError):
        details = {"parameter": error.parameter, "suggestion": error.suggestion}
        return Problem(400, str(error), _without_nulls(details))
    if isinstance(error, ResyncRequired):
        message = f"{error} Drop your copy and start again with _since=0."
        return Problem(410, message, {"reason": error.reason})
    if isinstance(error, Http404):
        return Problem(404, str(error) or "Not found.")
    if isinstance(error, django_exceptions.PermissionDenied):
        return Problem(403, str(error) or str(exceptions.PermissionDenied.default_detail))
    if isinstance(error, django_exceptions.RequestDataTooBig):
        return Problem(413, str(error))
    if isinstance(error, BAD_REQUESTS):
        return Problem(400, str(error))
    return _from_database(error)


def _without_nulls(details: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in details.items() if value is not None}


def _from_drf(error: exceptions.APIException) -> Problem:
    headers = _headers_of(error)
    if isinstance(error.detail, str):
        details = getattr(error, "details", {})
        return Problem(error.status_code, str(error.detail), details, headers)
    general = str(api_settings.NON_FIELD_ERRORS_KEY)
    fields: dict[str, list[str]] = {}
    for path, message in _flatten(error.detail, ()):
        fields.setdefault(".".join(path) or general, []).append(message)
        if len(fields) == MOST_FIELD_ERRORS:
            break
    words = []
    for name, messages in fields.items():
        if name != general:
            words.append(f"{name}:")
        words += messages
    return Problem(error.status_code, " ".join(words)[:2000], {"fields": fields}, headers)


def _headers_of(error: exceptions.APIException) -> dict[str, str]:
    headers = {}
    challenge = getattr(error, "auth_header", None)
    if challenge:
        headers["WWW-Authenticate"] = challenge
    if error.status_code in (429, 503):
        wait = getattr(error, "wait", None)
        if wait is None:
            wait = get_settings().RETRY_AFTER_SECONDS
        headers["Retry-After"] = str(max(math.ceil(wait), 1))
    return headers


def _flatten(detail: Any, path: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], str]]:
    if isinstance(detail, dict):
        for name, inner in detail.items():
            yield from _flatten(inner, (*path, str(name)))
    elif isinstance(detail, list):
        for index, inner in enumerate(detail):
            below = path if isinstance(inner, str) else (*path, str(index))
            yield from _flatten(inner, below)
    else:
        yield path, str(detail)[:500]


def _from_database(error: Exception) -> Problem:
    if isinstance(error, PROTECTED):
        kinds = {str(row._meta.verbose_name_plural) for row in error.args[1]}
        return Problem(409, f"This cannot be deleted while {', '.join(sorted(kinds))} refer to it.")
    first_line = str(error).partition("\n")[0]
    if isinstance(error, db.DataError | OverflowError) or is_too_complex(error):
        return Problem(400, f"A value is beyond what the database can take: {first_line[:200]}.")
    if is_unavailable(error):
        message = "The database is busy or cannot be reached. Try again shortly."
        retry = {"Retry-After": str(get_settings().RETRY_AFTER_SECONDS)}
        return Problem(503, message, headers=retry)
    return UNEXPECTED
