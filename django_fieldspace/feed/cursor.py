"""The place that a follower of the feed has reached, and the refusal to go on from it."""

from __future__ import annotations

import re
from dataclasses import dataclass

FORMAT = re.compile(
    r"1\.(\d{1,18})\.(\d{1,18})\.([0-9a-f]{16})(?:\.(\d{1,18})\.(\d{1,18}))?", re.ASCII
)


class ResyncRequired(Exception):
    """The feed cannot bring this cursor up to date. Drop the replica and read from the start.

    ``reason`` is ``"purged"``, ``"reset"``, ``"access_changed"`` or ``"ahead"``.
    """

    CAUSES = {
        "purged": "deletions made after it have been purged",
        "reset": "the collection was reset after it",
        "access_changed": "what you may see has changed since it was issued",
        "ahead": "it is later than the server's last change, so the database may have lost some",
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
    #: While the follower catches up with a change of audience: the position that they had before
    #: it, and how far they have come through the rows that it gave and took. Otherwise zero.
    shifted_from: int = 0
    filled: int = 0

    @property
    def audience_position(self) -> int:
        """Where the follower's copy was last of one audience. Zero if they hold nothing."""
        if not self.position:
            return 0
        return self.shifted_from or max(self.position, self.began)

    def __str__(self) -> str:
        text = f"1.{self.position}.{self.began}.{self.audience}"
        return f"{text}.{self.shifted_from}.{self.filled}" if self.shifted_from else text

    @classmethod
    def parse(cls, text: str) -> Cursor:
        match = FORMAT.fullmatch(text)
        if not match:
            raise ValueError(
                f"{text[:60]!r} is not a feed cursor. Pass a page's cursor, a stamp, or 0."
            )
        return cls(int(match[1]), int(match[2]), match[3], int(match[4] or 0), int(match[5] or 0))
