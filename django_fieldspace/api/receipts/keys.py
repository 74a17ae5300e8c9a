"""A request's ``Idempotency-Key``: whose it is, and which request it stands for."""

from __future__ import annotations

import hashlib
import json
import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from django.conf import settings
from django.core.files.uploadedfile import UploadedFile
from django.db import models
from django.http import RawPostDataException
from django.utils.datastructures import MultiValueDict
from rest_framework.exceptions import UnsupportedMediaType
from rest_framework.request import Request

from django_fieldspace import compat
from django_fieldspace.api.http.bodies import envelope_of
from django_fieldspace.api.http.errors import Refusal
from django_fieldspace.api.http.media import media_type_of
from django_fieldspace.api.http.retired_fields import AS_SENT
from django_fieldspace.api.media_types import MULTIPART
from django_fieldspace.api.openapi.vocabulary import IDEMPOTENCY_KEY
from django_fieldspace.conf import get_settings
from django_fieldspace.digests import digest

#: Visible ASCII, less the quote, the backslash, and the comma that would join two headers.
SYNTAX = re.compile(r"[!#-+\--\[\]-~]+")
#: Callers who cannot be told apart share their keys, so those must not meet by chance.
SHORTEST_SHARED = 16
#: The headers that change what a write does, or what it answers.
DECISIVE = ("If-Match", "If-None-Match", "Response-Behavior")


@dataclass(frozen=True)
class Key:
    """Each part is a digest."""

    caller: str
    name: str
    request: str


def refuse_key(status: int, problem: str, **details: object) -> Refusal:
    return Refusal(status, f"{IDEMPOTENCY_KEY}: {problem}", header=IDEMPOTENCY_KEY, **details)


def parse_key(request: Request) -> Key | None:
    """This reads the body, so that a slow client is waited for before any lock is taken."""
    name = request.headers.get(IDEMPOTENCY_KEY)
    if name is None:
        return None
    name = name.strip()
    if name.startswith('"') and name.endswith('"'):
        name = name[1:-1]
    longest = get_settings().MAX_IDEMPOTENCY_KEY_LENGTH
    if len(name) > longest or not SYNTAX.fullmatch(name):
        length = f"1 to {longest} visible ASCII characters (MAX_IDEMPOTENCY_KEY_LENGTH)"
        raise refuse_key(400, f"send {length}, with no comma, quote or backslash. A UUID will do.")
    caller = _identity_of(request.user)
    if caller is None:
        if len(name) < SHORTEST_SHARED:
            length = f"at least {SHORTEST_SHARED} random characters"
            raise refuse_key(400, f"callers with no user id share their keys, so send {length}.")
        caller = "unnamed" if request.successful_authenticator else "anonymous"
    return Key(digest(caller, 32), digest(name, 32), _fingerprint(request))


def keep_raw_body(request: Request) -> None:
    """For a project's own handler, which may read ``request.body`` after we have parsed it."""
    if IDEMPOTENCY_KEY not in request.headers or media_type_of(request.content_type) == MULTIPART:
        return
    limit = settings.DATA_UPLOAD_MAX_MEMORY_SIZE
    if limit is None or int(request.META.get("CONTENT_LENGTH") or 0) <= limit:
        with suppress(RawPostDataException):
            compat.django_request(request).body  # noqa: B018 (Django keeps it)


def _identity_of(user: object) -> str | None:
    user_id = getattr(user, "pk", None)
    if user_id is None:
        return None
    if not isinstance(user, models.Model):
        return f":{user_id}"
    return f"{user._meta.concrete_model._meta.label_lower}:{user_id}"  # type: ignore[union-attr]


def _fingerprint(request: Request) -> str:
    """JSON's spacing and order of names, and a multipart boundary, make no difference."""
    parts = [
        request.method,
        request.path.rstrip("/"),
        dict(request.query_params.lists()),
        media_type_of(request.content_type),
        [request.headers.get(name) for name in DECISIVE],
        _content_of(request),
    ]
    return digest(json.dumps(parts, sort_keys=True, default=_stand_in), 64)


def _content_of(request: Request) -> object:
    if not _has_parser(request):
        with suppress(RawPostDataException):
            return compat.django_request(request).body or None
    parsed = envelope_of(request.data)
    content: object = getattr(request, AS_SENT, parsed)
    return dict(content.lists()) if isinstance(content, MultiValueDict) else content


def _has_parser(request: Request) -> bool:
    negotiator: Any = request.negotiator
    try:
        return negotiator.select_parser(request, request.parsers) is not None
    except UnsupportedMediaType:
        return False


def _stand_in(value: object) -> object:
    if isinstance(value, bytes):
        return hashlib.sha256(value).hexdigest()
    if not isinstance(value, UploadedFile):
        return str(value)
    content = hashlib.sha256()
    for chunk in value.chunks():
        content.update(chunk)
    value.seek(0)
    return [value.name, content.hexdigest()]
