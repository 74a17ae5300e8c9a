"""Forgets the versions of resources that were deleted long ago."""

from __future__ import annotations

from datetime import timedelta

from django.db import models

from django_fieldspace.contrib.icar import versions, writes
from django_fieldspace.contrib.icar.models import Delivery, Receipt, database
from django_fieldspace.models.relations import BATCH


def old_receipts(older_than: timedelta) -> models.QuerySet[Receipt]:
    """A deletion that a push has yet to deliver keeps its receipt, to be sent with its version."""
    receipts = Receipt.objects.using(database()).filter(digest="")
    if older_than:  # Versions can be ahead of the clock, and an age of zero means all of them.
        cutoff = versions.now() - older_than // timedelta(microseconds=1)
        receipts = receipts.filter(version__lte=cutoff)
    return receipts.exclude(source_id__in=Delivery.objects.values("source_id"))


def purge(older_than: timedelta) -> int:
    """Returns how many were removed. It works in short transactions."""
    old = old_receipts(older_than).order_by("pk")
    total = 0
    after = ""
    while True:
        source_ids = list(old.filter(pk__gt=after).values_list("pk", flat=True)[:BATCH])
        if not source_ids:
            return total
        with writes.exclusively():
            count, _ = old.filter(pk__in=source_ids).delete()
        total += count
        after = source_ids[-1]
