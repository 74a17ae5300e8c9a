"""Continuation tokens: a cursor for each backing of a dataset, in base64."""

from __future__ import annotations

import base64
from dataclasses import dataclass

from django_fieldspace.digests import digest
from django_fieldspace.feed.cursor import Cursor

#: The cursor of a backing that has not been read yet.
START = "0"


class GarbledToken(ValueError):
    pass


@dataclass(frozen=True)
class Token:
    dataset: str
    #: Stands for the dataset's epoch and backings, and the client or its locations.
    fingerprint: str
    cursors: tuple[str, ...]

    def __str__(self) -> str:
        text = " ".join((self.dataset, self.fingerprint, *self.cursors))
        checked = f"{digest(text, 8)} {text}"
        # Whole groups of three ASCII characters, less ">", "?" and "~", become letters and digits.
        padding = " " * (-len(checked) % 3)
        return base64.b64encode((checked + padding).encode()).decode()

    @classmethod
    def parse(cls, given: str, dataset: str) -> Token:
        """A checksum finds damage. A signature would protect nothing: a token grants no access."""
        try:
            text = base64.b64decode(given, validate=True).decode("ascii")
            _checksum, name, fingerprint, *cursors = text.split()
            token = cls(name, fingerprint, tuple(map(_checked_cursor, cursors)))
        except ValueError:
            token = None
        if token is None or str(token) != given:
            raise GarbledToken(
                "This is not a token that the server issued. "
                "Send it unchanged, or omit it to restart."
            )
        if token.dataset != dataset:
            raise GarbledToken("This token is from another dataset. Keep one token for each.")
        return token


def _checked_cursor(text: str) -> str:
    return text if text == START else str(Cursor.parse(text))
