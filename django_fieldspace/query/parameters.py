"""A query string's parameters, and the error that names a bad one."""

from __future__ import annotations

import difflib
from collections.abc import Iterable
from dataclasses import dataclass

from django.utils.functional import cached_property

PAGING = frozenset({"page", "per_page", "limit", "offset", "cursor", "_limit", "_token"})
SORTING = frozenset({"sort", "order", "_sort"})
PROJECTION = frozenset({"fields", "_fields"})
POLLING = frozenset({"_since", "_before", "_evict"})
RESERVED = PAGING | SORTING | PROJECTION | POLLING | {"q"}
#: What clients add to get past caches.
IGNORED = frozenset({"_", "_expected"})


class QueryError(ValueError):
    def __init__(self, parameter: str, problem: str, suggestion: str | None = None) -> None:
        hint = f" Did you mean {suggestion!r}?" if suggestion else ""
        self.parameter = shorten(parameter)
        self.suggestion = suggestion
        super().__init__(f"Query parameter {self.parameter!r}: {problem}{hint}")


def shorten(text: str) -> str:
    """Return enough of a client's text for them to recognise it in a message."""
    return text if len(text) <= 80 else text[:77] + "..."


def nearest(name: str, valid: Iterable[str]) -> str | None:
    by_case = {candidate.lower(): candidate for candidate in valid}
    matches = difflib.get_close_matches(name[:80].lower(), by_case, n=1, cutoff=0.6)
    return by_case[matches[0]] if matches else None


@dataclass(frozen=True)
class Parameters:
    pairs: tuple[tuple[str, str], ...]

    def __post_init__(self) -> None:
        for name, value in self.pairs:
            if "\0" in name or "\0" in value:
                raise QueryError(name, "it contains a NUL character, which no stored text can.")

    @cached_property
    def names(self) -> frozenset[str]:
        return frozenset(name for name, _ in self.pairs)

    def get(self, name: str) -> str | None:
        """Return the value of a parameter that makes sense only once."""
        if name not in self.names:
            return None
        values = {value for key, value in self.pairs if key == name}
        if len(values) > 1:
            raise QueryError(name, "it is given more than once, with different values.")
        return values.pop()

    def one_of(self, *names: str) -> tuple[str, str] | None:
        """Return the name and value of the one that is given, of mutually exclusive parameters."""
        given = [(name, self.get(name) or "") for name in names if name in self.names]
        if len(given) > 1:
            first, second = (name for name, _ in given[:2])
            raise QueryError(second, f"it cannot be combined with {first!r}. Use one of them.")
        return given[0] if given else None

    def without(self, names: Iterable[str]) -> Parameters:
        dropped = set(names)
        return Parameters(tuple(pair for pair in self.pairs if pair[0] not in dropped))


def split_names(text: str) -> list[str]:
    """Return the names between commas, with spaces and a trailing comma forgiven."""
    names = (part.strip() for part in text.split(","))
    return [name for name in names if name]
