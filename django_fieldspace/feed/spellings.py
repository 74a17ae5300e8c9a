"""Asks the database which spellings a column takes to be the same. Python cannot tell."""

from __future__ import annotations

import json
from collections.abc import Iterable

from django_fieldspace.tracking.comparisons import Comparison
from django_fieldspace.tracking.transactions import tracker_for

TEXTS = {"postgresql": "json_array_elements_text(CAST(%s AS json))", "sqlite": "json_each(%s)"}
EQUAL = """
SELECT asked.value FROM {texts} AS asked WHERE {asked} IN (SELECT {other} FROM {texts} AS other)"""


def equal_to_any(
    comparison: Comparison, using: str, asked: Iterable[str], others: Iterable[str]
) -> set[str]:
    """Those of ``asked`` that equal one of ``others``."""
    tracker = tracker_for(using)
    sql = EQUAL.format(
        texts=TEXTS[tracker.connection.vendor],
        asked=comparison.sql("asked.value"),
        other=comparison.sql("other.value"),
    )
    lists = [json.dumps(list(texts)) for texts in (asked, others)]
    return {text for (text,) in tracker.fetch(sql, lists)}
