"""How a pull or a push fails."""

from __future__ import annotations


class ExchangeError(Exception):
    """The exchange stopped. ``passing`` means that a later try may work with nothing changed."""

    def __init__(
        self, message: str, *, status: int = 0, passing: bool = False, wait: float | None = None
    ) -> None:
        super().__init__(message)
        self.status = status
        self.passing = passing
        #: The seconds that the remote asked for with ``Retry-After``.
        self.wait = wait


def printable(text: str) -> str:
    """The remote's words go to a terminal and to the database."""
    cleaned = "".join(char if char.isprintable() else " " for char in text[:500])
    return " ".join(cleaned.split())


def without_query(url: str) -> str:
    """A URL as a message shows it. Its query holds a long token."""
    return url.partition("?")[0]
