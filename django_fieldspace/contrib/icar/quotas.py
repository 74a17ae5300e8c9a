"""The bound on what pushes can keep in the built-in store."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable

from django_fieldspace.contrib.icar.backings.base import Backing, Held
from django_fieldspace.contrib.icar.backings.store import StoreBacking
from django_fieldspace.contrib.icar.conf import get_icar_settings
from django_fieldspace.contrib.icar.locations import Location
from django_fieldspace.contrib.icar.resources import Entry, Rejected

#: A store's name, and a location in it.
Place = tuple[str, Location]


class Quota:
    """One push's account of the places that it writes to.

    Make it before the push's turn: counting a large location must not hold up other writers.
    So pushes that overlap can together pass the limit, by no more than they hold.
    """

    def __init__(self, routed: Iterable[tuple[Backing, Entry]]) -> None:
        named: defaultdict[StoreBacking, set[Location]] = defaultdict(set)
        for backing, entry in routed:
            if isinstance(backing, StoreBacking) and entry.document is not None:
                named[backing].add(entry.location)
        self.stored: dict[Place, int] = {}
        for store, locations in named.items():
            for location, count in store.count(locations).items():
                self.stored[store.name, location] = count
        self.gains: Counter[Place] = Counter()

    def note(self, backing: Backing, entry: Entry, replaced: Held | None) -> None:
        if not isinstance(backing, StoreBacking):
            return
        if entry.document is not None:
            self.gains[backing.name, entry.location] += 1
        if replaced is not None and replaced.location is not None:
            self.gains[backing.name, replaced.location] -= 1

    def check(self) -> None:
        """A location that is full can still be updated and deleted from."""
        limit = get_icar_settings().MAX_RESOURCES_PER_LOCATION
        for place, gain in self.gains.items():
            if gain > 0 and self.stored.get(place, 0) + gain > limit:
                _, location = place
                raise Rejected(
                    f"{location} would have more resources than the limit of {limit} "
                    "(MAX_RESOURCES_PER_LOCATION). Delete some, or ask for a higher limit."
                )
