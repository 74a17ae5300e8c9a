"""What a check on a viewset has found."""

from typing import NamedTuple


class Finding(NamedTuple):
    number: str
    message: str
    hint: str
