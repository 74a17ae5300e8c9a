"""Finds, stores and purges receipts."""

from __future__ import annotations

import json
import zlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any, NamedTuple

from django.db import DatabaseError, models
from django.utils import timezone

from django_fieldspace.api.http import media
from django_fieldspace.api.receipts.keys import Key, refuse_key
from django_fieldspace.conf import get_settings
from django_fieldspace.declarations import label_of
from django_fieldspace.models.receipts import Receipt
from django_fieldspace.models.relations import BATCH
from django_fieldspace.tracking.transactions import is_supported, tracker_for, writing


@dataclass(frozen=True)
class Kept:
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

    def __init__(self, answers: list[Kept]) -> None:
        self.answers = answers


class Usage(NamedTuple):
    """A caller's receipts up to an id. The names are those of the columns that keep it."""

    counted_to: int = 0
    total_count: int = 0
    total_size: int = 0


class Ledger:
    """One key's place among the receipts of the database that its request writes to."""

    def __init__(self, key: Key, using: str) -> None:
        if not is_supported(using):
            raise refuse_key(400, "this request writes to a database that cannot keep receipts.")
        self.key = key
        self.using = using
        self._own = Receipt.objects.using(using).filter(caller=key.caller)
        self._receipt = self._own.filter(key=key.name)
        self._usage = Usage()
        self._stored = b""

    def begin(self) -> None:
        """Before any lock. So requests that run side by side can each take the last free place."""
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
        """In the write's transaction, before its other locks: wait for a twin that is under way."""
        self._lock()
        self.stop_if_repeated()
        self._require_room(0)

    def find(self) -> list[Kept] | None:
        """Return the key's answers, whatever its request was. A cancelled key has none."""
        stored = self._receipt.values_list("answers", flat=True).first()
        return None if stored is None else _unpacked(stored)

    def cancel(self) -> list[Kept]:
        """Return the key's answers. If it is unused, keep any write from using it."""
        with writing(self.using):
            self._lock()
            answers = self.find()
            if answers is None:
                self._measure_from_newest()
                self.store([])
        return answers or []

    def store(self, answers: Sequence[Kept]) -> None:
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

    def add_edition(self, edited: Kept) -> None:
        """After the commit. It is no part of the write, so it is left out if there is no room."""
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
        """Go on from the totals in the newest receipt. Usually only that one is not in them."""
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
        """A receipt is never dropped early to make room: its write could then be applied twice."""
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
    """Remove those that have expired, in short transactions, and return how many."""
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


def _packed(answers: Sequence[Kept]) -> bytes:
    return zlib.compress(media.dumps([vars(answer) for answer in answers]), 1)


def _unpacked(stored: bytes | memoryview) -> list[Kept]:
    return [Kept(**item) for item in json.loads(zlib.decompress(stored))]


def _expired(receipts: models.QuerySet[Receipt]) -> models.QuerySet[Receipt]:
    retention = timedelta(days=get_settings().IDEMPOTENCY_KEY_DAYS)
    return receipts.filter(created__lt=timezone.now() - retention)


def _delete_some(receipts: models.QuerySet[Receipt]) -> int:
    chosen = receipts.select_for_update(skip_locked=True).values_list("pk", flat=True)[:BATCH]
    count, _ = receipts.filter(pk__in=list(chosen)).only("pk").delete()
    return count
