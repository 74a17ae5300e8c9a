"""``Rule``, an entry of a model's ``sync_readers`` or ``sync_writers``. Migrations name it."""

from dataclasses import dataclass

from django.db.models import Q
from django.utils.deconstruct import deconstructible

__all__ = ["Rule"]

EVERYONE = "system.Everyone"
AUTHENTICATED = "system.Authenticated"


@deconstructible
@dataclass
class Rule:
    """Gives a row to the users or groups at the end of a path, for as long as ``when`` holds.

    In place of a path it takes ``"system.Authenticated"`` or ``"system.Everyone"``. ``when`` joins
    as it would in one ``filter()`` with the path.
    """

    path: str
    when: Q | None = None

    def __str__(self) -> str:
        return self.path if self.when is None else f"{self.path} when {_in_words(self.when)}"


def _in_words(condition: object, is_inner: bool = False) -> str:
    if not isinstance(condition, Q):
        return "{}={!r}".format(*condition) if isinstance(condition, tuple) else repr(condition)
    parts = [_in_words(child, is_inner=True) for child in condition.children]
    text = f" {condition.connector.lower()} ".join(parts)
    if len(parts) > 1 and (is_inner or condition.negated):
        text = f"({text})"
    return f"not {text}" if condition.negated else text
