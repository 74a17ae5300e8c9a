"""Continuation tokens: a cursor for each backing of a dataset, in base64."""

from __future__ import annotations

import base64
from dataclasses import dataclass

from django_fieldspace.feed.cursor import Cursor
from django_fieldspace.tracking.layout import digest

#: The cursor of a backing that has not been read yet.
START = "0"


class GarbledToken(ValueError):
    pass


@dataclass(frozen=True)
class Token:
    dataset: str
    #: Stands for the dataset's epoch and backings, and the client's locations.
    view: str
    cursors: tuple[str, ...]

    def __str__(self) -> str:
        # ASCII without ">", "?" and "~", in whole groups of three, encodes to letters and digits alone.
        text = " ".join((self.dataset, self.view, *self.cursors))
        text = f"{digest(text, 8)} {text}"
        return base64.b64encode((text + " " * (-len(text) % 3)).encode()).decode()

    @classmethod
    def parse(cls, given: str, dataset: str) -> Token:
        """A checksum finds damage. A signature would protect nothing: a token grants no access."""
        try:
            _, name, view, *cursors = base64.b64decode(given, validate=True).decode("ascii").split()
            token = cls(name, view, tuple(item if item == START else str(Cursor.parse(item)) for item in cursors))
        except ValueError:
            token = None
        if token is None or str(token) != given:
            raise GarbledToken("This is not a token that the server issued. Send it unchanged, or omit it to restart.")
        if token.dataset != dataset:
            raise GarbledToken("This token is from another dataset. Keep one token for each.")
        return token
