"""Notices when one source writes under a sourceId that another's resource has."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from django_fieldspace.contrib.icar.resources import Entry, Rejected

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Takeover:
    entry: Entry
    #: The source of the resource that the entry replaces or deletes.
    previous_source: str

    def refusal(self) -> Rejected:
        problem = (
            f"A resource from the source {self.previous_source!r} has this sourceId. "
            "Give each source ids of its own."
        )
        return Rejected(problem, self.entry.index, "meta.sourceId", 409)


def find_takeovers(entries: Iterable[Entry], held: Mapping[str, str]) -> Iterator[Takeover]:
    """``held`` has the source of each resource as it is before the first entry."""
    sources = dict(held)
    for entry in entries:
        previous = sources.pop(entry.source_id, None)
        if previous and entry.source and previous != entry.source:
            yield Takeover(entry, previous)
        if entry.document is not None:
            sources[entry.source_id] = entry.source


def log_takeovers(dataset: str, takeovers: Sequence[Takeover], outcome: str) -> None:
    """One line for an array, however many it has."""
    first = takeovers[0]
    logger.warning(
        "Dataset %r: %d item(s) had the sourceId of another source's resource, and %s. "
        "The first is %r at %s, held from %r and sent by %r. Give each source ids of its own.",
        dataset,
        len(takeovers),
        outcome,
        first.entry.source_id,
        first.entry.location,
        first.previous_source,
        first.entry.source,
    )
