"""When a reader gained and lost each of their scopes and principals."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from django_fieldspace.feed.audience import Visibility

#: The one member of an audience that has ``ALL_SCOPES``.
EVERY_SCOPE = "*"
#: How many lost members a reader remembers. A cursor from before the others is refused.
MOST_LOST = 1000


class Tenure(NamedTuple):
    """One member's time in an audience, as positions. Zero stands for before the history began."""

    first_gained: int = 0
    last_gained: int = 0
    last_lost: int = 0
    #: The reader could see what the member held up to here. When they lost it is not known, only
    #: when that was noticed.
    seen: int = 0

    @property
    def is_held(self) -> bool:
        return self.last_lost <= self.last_gained


@dataclass(frozen=True)
class History:
    #: No earlier cursor can be brought up to date.
    oldest: int
    #: By the audience that the member's tombstones have.
    tenures: Mapping[str, Tenure] = field(default_factory=dict)

    @classmethod
    def starting(cls, position: int, members: Collection[str]) -> History:
        return cls(position, dict.fromkeys(members, Tenure()))

    @classmethod
    def from_json(cls, stored: Any) -> History:
        tenures = {member: Tenure(*marks) for member, marks in stored["tenures"].items()}
        return cls(stored["oldest"], tenures)

    def as_json(self) -> dict[str, Any]:
        return {"oldest": self.oldest, "tenures": dict(self.tenures)}

    @property
    def held(self) -> set[str]:
        return {member for member, tenure in self.tenures.items() if tenure.is_held}

    def changed(
        self, position: int, members: Collection[str], seen: int, ended: Collection[str]
    ) -> History:
        """The audience is now ``members``, and the reader had read up to ``seen`` before that.

        Those in ``ended`` were lost because they no longer exist, and so were seen to the end.
        """
        held = self.held
        if EVERY_SCOPE in held:
            return History.starting(position, members)
        tenures = dict(self.tenures)
        for member in set(members) - held:
            earlier = tenures.get(member, Tenure(first_gained=position))
            tenures[member] = earlier._replace(last_gained=position)
        if EVERY_SCOPE not in members:
            for member in held - set(members):
                until = position if member in ended else seen
                tenures[member] = tenures[member]._replace(last_lost=position, seen=until)
        return self._bounded(tenures)

    def _bounded(self, tenures: Mapping[str, Tenure]) -> History:
        losses = [tenure.last_lost for tenure in tenures.values() if not tenure.is_held]
        if len(losses) <= MOST_LOST:
            return History(self.oldest, tenures)
        oldest = sorted(losses)[-MOST_LOST - 1]
        kept = {
            member: tenure
            for member, tenure in tenures.items()
            if tenure.is_held or tenure.last_lost > oldest
        }
        return History(max(self.oldest, oldest), kept)


def members_of(visibility: Visibility) -> list[str]:
    return [EVERY_SCOPE] if visibility.audiences is None else visibility.audiences
