"""Parses an ``Idempotency-Key``, and finds, stores and purges its receipt."""

from __future__ import annotations

import hashlib
import json
import re
import zlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any, NamedTuple

from django.conf import settings
from django.core.files.uploadedfile import UploadedFile
from django.db import DatabaseError, models
from django.http import RawPostDataException
from django.utils import timezone
from django.utils.datastructures import MultiValueDict
from rest_framework.exceptions import UnsupportedMediaType
from rest_framework.request import Request

from django_fieldspace import compat
from django_fieldspace.api.http import media
from django_fieldspace.api.http.errors import Refusal
from django_fieldspace.api.http.media import media_type_of
from django_fieldspace.api.media_types import MULTIPART
from django_fieldspace.api.openapi.vocabulary import IDEMPOTENCY_KEY
from django_fieldspace.api.write.submission import AS_SENT, envelope_of
from django_fieldspace.backends.transactions import is_supported, tracker_for, writing
from django_fieldspace.conf import get_settings
from django_fieldspace.crypto import digest
from django_fieldspace.declarations import label_of
from django_fieldspace.models.deletion import BATCH
from django_fieldspace.models.tables import Receipt

# Keys

#: Visible ASCII, less the quote, the backslash, and the comma that would join two headers.
SYNTAX = re.compile(r"[!#-+\--\[\]-~]+")
#: Callers who cannot be told apart share their keys, so those must not meet by chance.
SHORTEST_SHARED = 16
#: The headers that change what a write does, or what it answers.
DECISIVE = ("If-Match", "If-None-Match", "Response-Behavior")


@dataclass(frozen=True)
class IdempotencyKey:
    """An ``Idempotency-Key``, its caller and its request, each as a digest."""

    caller: str
    name: str
    request: str


def refuse_key(status: int, problem: str, **details: object) -> Refusal:
    return Refusal(status, f"{IDEMPOTENCY_KEY}: {problem}", header=IDEMPOTENCY_KEY, **details)


def parse_key(request: Request) -> IdempotencyKey | None:
    """Return the request's key, if it has one.

    This reads the body, so that a slow client is waited for before any lock is taken.
    """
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
    return IdempotencyKey(digest(caller, 32), digest(name, 32), _fingerprint(request))


def keep_raw_body(request: Request) -> None:
    """Cache ``request.body``, which a project's own handler may read after we have parsed it."""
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
    """Digest the request, ignoring JSON's spacing and order of names, and a multipart boundary."""
    parts = [
        request.method,
        request.path.rstrip("/"),
        dict(request.query_params.lists()),
        media_type_of(request.content_type),
        [request.headers.get(name) for name in DECISIVE],
        _content_of(request),
    ]
    return digest(json.dumps(parts, sort_keys=True, default=_json_default), 64)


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


def _json_default(value: object) -> object:
    if isinstance(value, bytes):
        return hashlib.sha256(value).hexdigest()
    if not isinstance(value, UploadedFile):
        return str(value)
    content = hashlib.sha256()
    for chunk in value.chunks():
        content.update(chunk)
    value.seek(0)
    return [value.name, content.hexdigest()]


# Receipts


@dataclass(frozen=True)
class StoredResponse:
    """One response, as a receipt holds it."""

    status: int
    headers: dict[str, str]
    body: Any
    #: If false, ``body`` has a character for each byte.
    is_json: bool = True
    #: The record that it shows, and whether the write left that outside the viewset's queryset.
    record_id: str | None = None
    was_hidden: bool = False


class Repeated(BaseException):
    """Ends a request that turns out to have a receipt. No handler should catch this."""

    def __init__(self, answers: list[StoredResponse]) -> None:
        self.answers = answers


class Usage(NamedTuple):
    """A caller's receipts up to an id. The names are those of the columns that keep it."""

    counted_to: int = 0
    total_count: int = 0
    total_size: int = 0


class ReceiptStore:
    """Finds and stores one key's receipt, in the database that its request writes to."""

    def __init__(self, key: IdempotencyKey, using: str) -> None:
        if not is_supported(using):
            raise refuse_key(400, "this request writes to a database that cannot keep receipts.")
        self.key = key
        self.using = using
        self._own = Receipt.objects.using(using).filter(caller=key.caller)
        self._receipt = self._own.filter(key=key.name)
        self._usage = Usage()
        self._stored = b""

    def begin(self) -> None:
        """Raise ``Repeated`` if there is a receipt, and otherwise measure the caller's usage.

        This runs before any lock, so concurrent requests can each take the last of the allowance.
        """
        self.stop_if_repeated()
        self._measure_from_newest()

    def stop_if_repeated(self) -> None:
        for request, stored in self._receipt.values_list("request", "answers"):
            answers = _unpacked(stored)
            if not answers:
                problem = "this key has been cancelled. Send the write with a new key."
                raise refuse_key(422, problem, reason="key_cancelled")
            if request != self.key.request:
                problem = "this key was used for another request. Give each write a new key."
                raise refuse_key(422, problem, reason="key_reused")
            raise Repeated(answers)

    def claim(self) -> None:
        """Lock the key, which waits for a concurrent retry, and look for a receipt again.

        Call this in the write's transaction, before its other locks.
        """
        self._lock()
        self.stop_if_repeated()
        self._require_room(0)

    def find(self) -> list[StoredResponse] | None:
        """Return the key's answers, whatever its request was. A cancelled key has none."""
        stored = self._receipt.values_list("answers", flat=True).first()
        return None if stored is None else _unpacked(stored)

    def cancel(self) -> list[StoredResponse]:
        """Return the key's answers. If it is unused, keep any write from using it."""
        with writing(self.using):
            self._lock()
            answers = self.find()
            if answers is None:
                self._measure_from_newest()
                self.store([])
        return answers or []

    def store(self, answers: Sequence[StoredResponse]) -> None:
        stored = _packed(answers)
        self._require_room(len(stored))
        Receipt.objects.using(self.using).create(
            caller=self.key.caller,
            key=self.key.name,
            request=self.key.request,
            answers=stored,
            size=len(stored),
            created=timezone.now(),
            **self._usage._asdict(),
        )
        self._stored = stored

    def add_edited_response(self, edited: StoredResponse) -> None:
        """Add the response as the project's ``dispatch()`` edited it after the commit.

        It is no part of the write, so it is left out if there is no room.
        """
        [first] = _unpacked(self._stored)
        stored = _packed([first, edited])
        as_stored = _unpacked(stored)[1]
        is_same = as_stored == replace(first, record_id=None, was_hidden=False)
        if not is_same and self._limit_in_the_way(len(stored)) is None:
            with suppress(DatabaseError), writing(self.using):
                self._receipt.update(answers=stored, size=len(stored))

    def _lock(self) -> None:
        tracker_for(self.using).lock_records(label_of(Receipt), [self.key.caller + self.key.name])

    def _measure_from_newest(self) -> None:
        """Measure usage from the newest receipt's totals, which usually lack only that receipt."""
        newest = list(self._own.order_by("-pk").values_list("pk", "size", *Usage._fields)[:2])
        if not newest:
            return
        (last, size, *totals), *earlier = newest
        known = Usage() if None in totals else Usage(*totals)
        if earlier and earlier[0][0] > known.counted_to:
            self._measure(known)
        else:
            self._usage = Usage(last, known.total_count + 1, known.total_size + size)

    def _measure(self, known: Usage) -> None:
        """Add the receipts that came after ``known``."""
        later = self._own.filter(pk__gt=known.counted_to).aggregate(
            last=models.Max("pk", default=known.counted_to),
            count=models.Count("*"),
            bytes=models.Sum("size", default=0),
        )
        count = known.total_count + later["count"]
        self._usage = Usage(later["last"], count, known.total_size + later["bytes"])

    def _require_room(self, size: int) -> None:
        """Refuse a receipt that would exceed the caller's limits, after purging expired ones.

        A receipt is never dropped early to make room: its write could then be applied twice.
        """
        settings = get_settings()
        most = settings.MAX_IDEMPOTENCY_BYTES_PER_USER
        if size > most:
            problem = f"the answer needs more than {most} bytes (MAX_IDEMPOTENCY_BYTES_PER_USER)."
            raise refuse_key(413, f"{problem} Nothing was written.", limit=most)
        if self._limit_in_the_way(size):  # The totals may still count what has been purged.
            self._measure(Usage())
        setting = self._limit_in_the_way(size)
        while setting and _delete_some(_expired(self._own)):
            self._measure(Usage())
            setting = self._limit_in_the_way(size)
        if setting:
            limit = getattr(settings, setting)
            problem = f"your stored answers have reached the limit of {limit} ({setting})."
            advice = "Nothing was written. There will be room when old keys expire."
            raise refuse_key(429, f"{problem} {advice}", limit=limit, reason="too_many_keys")

    def _limit_in_the_way(self, size: int) -> str | None:
        settings = get_settings()
        if self._usage.total_count >= settings.MAX_IDEMPOTENCY_KEYS_PER_USER:
            return "MAX_IDEMPOTENCY_KEYS_PER_USER"
        if self._usage.total_size + size > settings.MAX_IDEMPOTENCY_BYTES_PER_USER:
            return "MAX_IDEMPOTENCY_BYTES_PER_USER"
        return None


def purge_receipts(using: str, *, dry_run: bool = False) -> int:
    """Delete expired receipts, in short transactions, and return how many."""
    expired = _expired(Receipt.objects.using(using))
    if dry_run:
        return expired.count()
    total = 0
    while True:
        with writing(using):
            count = _delete_some(expired)
        if not count:
            return total
        total += count


def _packed(answers: Sequence[StoredResponse]) -> bytes:
    return zlib.compress(media.dumps([vars(answer) for answer in answers]), 1)


def _unpacked(stored: bytes | memoryview) -> list[StoredResponse]:
    return [StoredResponse(**item) for item in json.loads(zlib.decompress(stored))]


def _expired(receipts: models.QuerySet[Receipt]) -> models.QuerySet[Receipt]:
    retention = timedelta(days=get_settings().IDEMPOTENCY_KEY_DAYS)
    return receipts.filter(created__lt=timezone.now() - retention)


def _delete_some(receipts: models.QuerySet[Receipt]) -> int:
    chosen = receipts.select_for_update(skip_locked=True).values_list("pk", flat=True)[:BATCH]
    count, _ = receipts.filter(pk__in=list(chosen)).only("pk").delete()
    return count
