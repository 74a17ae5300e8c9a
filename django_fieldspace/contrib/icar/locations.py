"""Where a resource belongs: a herd or a holding, named by a scheme and an id."""

from __future__ import annotations

from typing import NamedTuple, TypeAlias


class Location(NamedTuple):
    scheme: str
    id: str

    def __str__(self) -> str:
        """``scheme/id``. A slash in the scheme is escaped, so two locations never read alike."""
        scheme = self.scheme.replace("%", "%25").replace("/", "%2F")
        return f"{scheme}/{self.id}"

    @classmethod
    def parse(cls, text: str) -> Location:
        scheme, _, identifier = text.partition("/")
        if not scheme or not identifier:
            raise ValueError(
                f"{text[:80]!r} is not a location. Write scheme/id, such as fi.herd-id/990000001."
            )
        return cls(scheme.replace("%2F", "/").replace("%25", "%"), identifier)

    def as_json(self) -> dict[str, str]:
        return {"id": self.id, "scheme": self.scheme}


#: What a client may reach. None is every location.
Locations: TypeAlias = frozenset[Location] | None
