"""Where Kinto's query string differs from the core's."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

from django.http import QueryDict

from django_fieldspace.query import values
from django_fieldspace.query.filters import read
from django_fieldspace.query.parameters import RESERVED, Parameters, split_names

#: Kinto reserves only names with an underscore. To its clients these are fields.
FIELD_NAMES = frozenset(name for name in RESERVED if not name.startswith("_"))
#: Each parameter that Kinto's clients send, and what the core calls it.
RENAMED = {"_to": "_before"} | {name: f"eq_{name}" for name in FIELD_NAMES}
DELETED_FILTERS = frozenset(
    f"{prefix}deleted" for prefix in ("", "eq_", "not_", "in_", "exclude_", "has_")
)
#: Begins the tokens of a list whose ties come newest first.
NEWEST_FIRST = "~"


def has_ties_newest_first(query: QueryDict) -> bool:
    """The first release broke ties by id, and a list that began under it goes on in that order."""
    token = query.get("_token")
    return not token or token.startswith(NEWEST_FIRST)


def translated(query: QueryDict, own: Collection[str]) -> QueryDict:
    """The query under the core's names. ``own`` are the parameters that the viewset reads."""
    result = query.copy()
    for name in query:
        if name in RENAMED and name not in own:
            result.setlistdefault(RENAMED[name]).extend(result.pop(name))
    return result


def without_deleted_field(query: QueryDict) -> QueryDict:
    """Kinto's clients name ``deleted`` in ``_fields`` to keep it. Our tombstones always have it."""
    result = query.copy()
    projections = []
    for text in query.getlist("_fields"):
        names = ["id" if name == "deleted" else name for name in split_names(text)]
        projections.append(",".join(names))
    if projections:
        result.setlist("_fields", projections)
    return result


@dataclass(frozen=True)
class Wanted:
    """What filters on ``deleted`` leave in. A tombstone has it as true, and a record lacks it."""

    records: bool = True
    tombstones: bool = True

    @classmethod
    def parse(cls, parameters: Parameters, names: Collection[str]) -> Wanted:
        found = [cls._of(name, text) for name, text in parameters.pairs if name in names]
        return cls(all(item.records for item in found), all(item.tombstones for item in found))

    @classmethod
    def _of(cls, name: str, text: str) -> Wanted:
        is_list = name in ("in_deleted", "exclude_deleted")
        items = split_names(text) if is_list else [text]
        given = [read(name, item, values.boolean) for item in items]
        names_true = True in given
        if name == "has_deleted":
            return cls(records=not names_true, tombstones=names_true)
        if name in ("not_deleted", "exclude_deleted"):
            return cls(records=True, tombstones=not names_true)
        return cls(records=False, tombstones=names_true)
