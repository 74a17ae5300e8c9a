"""Cancels an ``Idempotency-Key``, for a client that cannot send the key's request again."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from django.db import router
from django.urls import URLPattern
from rest_framework.request import Request

from django_fieldspace.api.batch.steps import database_for
from django_fieldspace.api.http import callers
from django_fieldspace.api.http.errors import Refusal
from django_fieldspace.api.openapi.vocabulary import OWN_STAMPS
from django_fieldspace.api.receipts.keys import parse_key, refuse_key
from django_fieldspace.api.receipts.ledger import Ledger
from django_fieldspace.models.receipts import Receipt
from django_fieldspace.tracking.transactions import is_supported


def cancel(request: Request, patterns: Sequence[URLPattern]) -> dict[str, Any]:
    """Say whether the key's write was applied. If it was not, it never will be.

    No viewset's guards are asked, so this shows no record: only the ids that the caller wrote.
    """
    key = parse_key(request)
    if key is None:
        raise refuse_key(400, "send the key that is to be cancelled.")
    is_known = callers.is_known(request.user)
    if not is_known and not callers.is_same(request, request.user):
        raise Refusal(401, "Log in to cancel one of your keys.")
    for using in _databases(patterns):
        ledger = Ledger(key, using)
        # Anonymous callers share one allowance of keys, which a stranger must not use up.
        answers = ledger.cancel() if is_known else ledger.find()
        if answers:
            ids = [answer.record_id for answer in answers]
            return {"applied": True, "ids": ids, "stamps": answers[-1].headers.get(OWN_STAMPS)}
    return {"applied": False}


def _databases(patterns: Sequence[URLPattern]) -> list[str]:
    """List the databases in which the router's writes keep their receipts."""
    aliases = {database_for(getattr(pattern.callback, "cls", None)) for pattern in patterns}
    return [
        using
        for using in sorted(aliases)
        if is_supported(using) and router.allow_migrate_model(using, Receipt)
    ]
