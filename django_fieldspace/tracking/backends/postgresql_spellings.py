"""Two spellings of a key are two ids, even if its column takes them to be equal."""

from django_fieldspace.quoting import quote
from django_fieldspace.tracking.backends.base import departure_sql, live_sql
from django_fieldspace.tracking.layout import Layout


def departs(layout: Layout) -> str:
    """SQL that is true when an update takes ``OLD`` away from the audience that saw it."""
    moves = departure_sql(layout, "OLD", "NEW", "IS DISTINCT FROM")
    if not _has_text_key(layout):
        return moves
    respelled = f"{_spelling(layout, 'OLD')} <> {_spelling(layout, 'NEW')}"
    return f"({moves}) OR ({live_sql(layout, 'OLD')} AND {respelled})"


def and_spelled_as(layout: Layout, row: str, record_id: str) -> str:
    """What to add to a comparison of keys, so that only this very id matches."""
    if not _has_text_key(layout):
        return ""
    return f" AND {_spelling(layout, row)} = {record_id}"


def _has_text_key(layout: Layout) -> bool:
    return layout.addressing.split()[0] == "text"


def _spelling(layout: Layout, row: str) -> str:
    return f'CAST({row}.{quote(layout.key.name)} AS text) COLLATE "C"'
