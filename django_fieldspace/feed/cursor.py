"""The place that a follower of the feed has reached, and the refusal to go on from it."""

from __future__ import annotations

import re
from dataclasses import dataclass

FORMAT = re.compile(r"1\.(\d{1,18})\.(\d{1,18})\.([0-9a-f]{16})", re.ASCII)


class ResyncRequired(Exception):
    """The feed cannot bring this cursor up to date. Drop the replica and read from the start.

    ``reason`` is ``"purged"``, ``"reset"`` or ``"access_changed"``.
    """

    CAUSES = {
        "purged": "deletions made after it have been purged",
        "reset": "the collection was reset after it",
        "access_changed": "what you may see has changed since it was issued",
    }

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.reason = reason

    def __str__(self) -> str:
        return f"This cursor cannot be brought up to date, because {self.CAUSES[self.reason]}."


@dataclass(frozen=True)
class Cursor:
    position: int
    #: The head when the follower began from nothing. They hold no row that was deleted before it,
    #: so an earlier purge does not stop a first pass that is still behind the horizon.
    began: int
    #: Stands for the audience that the cursor was issued to.
    audience: str

    def __str__(self) -> str:
        return f"1.{self.position}.{self.began}.{self.audience}"

    @classmethod
    def parse(cls, text: str) -> Cursor:
        if not (match := FORMAT.fullmatch(text)):
            raise ValueError(f"{text[:60]!r} is not a feed cursor. Pass a page's cursor, a stamp, or 0.")
        return cls(int(match[1]), int(match[2]), match[3])
