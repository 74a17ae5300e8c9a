"""Puts each row in the scope that its path leads to, after every ``migrate``.

No note is kept of whether that is needed. So an interrupted run is finished by the next one, and
whatever was written while the triggers were off is put right too.
"""

from typing import Any

from tqdm import tqdm

from django_fieldspace.quoting import quote
from django_fieldspace.tracking.backends.base import Tracker
from django_fieldspace.tracking.layout import Layout


def fill_scopes(tracker: Tracker, layout: Layout, batch: int, *, show_progress: bool) -> None:
    """Each batch is an ordinary write, so those who lose a row get its tombstone."""
    path = layout.path
    if path is None:
        return
    table = quote(layout.table)
    key = quote(layout.primary_key.name)
    misplaced = path.is_misplaced(table, tracker.differs_sql)
    [(total,)] = tracker.fetch(f"SELECT count(*) FROM {table} WHERE {misplaced}")
    fill = (
        f"UPDATE {table} SET {quote(path.column)} = {path.scope_of(table)}"
        f" WHERE {key} BETWEEN %s AND %s AND {misplaced}"
    )
    remaining = misplaced
    after: list[Any] = []
    hidden = None if show_progress else True
    with tqdm(
        desc=f"Scoping {layout.label}", total=total, unit=" rows", delay=1, disable=hidden
    ) as progress:
        while total:
            keys = tracker.fetch(
                f"SELECT {key} FROM {table} WHERE {remaining} ORDER BY {key} LIMIT {batch}", after
            )
            if not keys:
                return
            with tracker.writing():
                progress.update(tracker.execute(fill, [*keys[0], *keys[-1]]))
                tracker.stamp_now()
            remaining = f"{key} > %s AND {misplaced}"
            after = list(keys[-1])
