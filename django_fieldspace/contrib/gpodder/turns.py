"""Makes one user's writes take turns."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from django_fieldspace.contrib.gpodder.models import Event, database
from django_fieldspace.feed import Feed
from django_fieldspace.tracking.transactions import tracker_for, writing


@contextmanager
def turn_of(user: Any) -> Iterator[None]:
    """A transaction that waits for the user's others: two copies of a request are not both new."""
    with writing(database()):
        tracker_for(database()).lock_records(Event._meta.label, [str(user.pk)])
        yield


@dataclass(frozen=True)
class Step:
    """Two positions in a user's feed, with nothing between them but one upload's changes."""

    before: int
    after: int


def step_from(before: int, feed: Feed[Any], *, wrote: bool) -> Step:
    """Call this in the turn, after its writes. The admin and raw SQL do not wait for a turn."""
    if not wrote:
        return Step(before, before)
    after = feed.head().position
    if feed.changed_before_own_writes(before):
        return Step(before, before)
    return Step(before, after)
