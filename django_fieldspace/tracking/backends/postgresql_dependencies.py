"""Fills in the SQL of ``sync_depends_on`` for one model on PostgreSQL."""

from collections.abc import Iterator

from django_fieldspace.quoting import literal, quote
from django_fieldspace.tracking.backends import postgresql_dependency_sql as sql
from django_fieldspace.tracking.backends.base import Obstacle, Tracker, live_sql
from django_fieldspace.tracking.backends.dependency_lookups import Lookups
from django_fieldspace.tracking.dependencies import Hop, Watch
from django_fieldspace.tracking.layout import Layout

Names = dict[str, str]

HIDDEN_DEPENDENTS = "fieldspace.W220"
#: The text that can be cast to each family. A generic key may hold anything.
CASTABLE = {
    "integer": "^-?[0-9]{1,18}$",
    "uuid": "^[0-9a-f]{8}(-?[0-9a-f]{4}){3}-?[0-9a-f]{12}$",
}


class PostgreSQLLookups(Lookups):
    def among(self, hop: Hop, column: str, values: str) -> str:
        return f"{column} = ANY (ARRAY({values}))"

    def convert(self, hop: Hop, value: str) -> str:
        text = f"CAST({value} AS text)"
        pattern = CASTABLE.get(hop.near.column.family)
        cast = f"CAST({text} AS {_near_type(hop)})"
        if pattern is None:
            return cast
        return f"CASE WHEN {text} COLLATE \"C\" ~* '{pattern}' THEN {cast} END"


def has_changed(watch: Watch) -> str:
    """Text is compared, since some types have no equality, and some ignore case."""
    return " OR ".join(sql.DIFFERS.format(column=quote(column.name)) for column in watch.columns)


def writes_to(watch: Watch) -> str:
    """The events of the statements that can change what is watched."""
    columns = ", ".join(quote(column.name) for column in watch.columns)
    return f"INSERT OR DELETE OR UPDATE OF {columns}"


def other_tables(layout: Layout) -> dict[str, str]:
    """The watched tables but the model's own, by how the names of their triggers begin."""
    return {
        f"{layout.prefix}{watch.name}_": watch.table
        for watch in layout.watches
        if watch.table != layout.table
    }


def routines(layout: Layout, names: Names) -> list[str]:
    if not layout.watches:
        return []
    names = names | {"retrying": sql.RETRYING}
    notes = [layout.prefix]
    found = []
    if not layout.stamps_on_write:
        notes.append(sql.RETRYING)
        templates = (sql.RETRYING_LOCK, sql.RETRYING_STAMP, sql.RELOCK)
        found = [template.format(**names) for template in templates]
    lookups = PostgreSQLLookups()
    for watch in layout.watches:
        changed = sql.CHANGED.format(
            watch=watch.name,
            old=lookups.select(watch.hops[-1], "OLD"),
            new=lookups.select(watch.hops[-1], "NEW"),
            notes=", ".join(map(literal, notes)),
            **names,
        )
        found.append(changed)
    return found


def find_dependents(layout: Layout, names: Names) -> str:
    """The step of the model's lock routine that adds them to ``_owners``."""
    if not layout.watches:
        return ""
    noted = sql.NOTED.format(**names)
    finds = []
    for watch in layout.watches:
        keys = sql.KEYS.format(type=_near_type(watch.hops[-1]), noted=noted, watch=watch.name)
        depends = PostgreSQLLookups().depends(watch, "held", keys)
        finds.append(sql.FIND.format(depends=depends, live=live_sql(layout, "held"), **names))
    template = sql.FIND_ON_WRITE if layout.stamps_on_write else sql.FIND_AT_COMMIT
    return template.format(noted=noted, finds="".join(finds), **names)


def look_again(layout: Layout, names: Names) -> str:
    """The first step of the model's stamp routine."""
    if not layout.watches or layout.stamps_on_write:
        return ""
    return sql.LOOK_AGAIN.format(noted=sql.NOTED.format(**names), **names)


def obstacles(tracker: Tracker, layout: Layout) -> Iterator[Obstacle]:
    searched = {quote(watch.hops[-1].near.table) for watch in layout.watches}
    if not searched:
        return
    for (table,) in tracker.fetch(sql.FORCED_SECURITY, [list(searched)]):
        problem = (
            f"Forced row-level security on {table} can hide records from the triggers of "
            "sync_depends_on, which would leave them stale."
        )
        remedy = (
            "Give the table's owner a policy for every row. Once that is so, or if whoever writes "
            f"a related row always sees all its records, silence {HIDDEN_DEPENDENTS}."
        )
        yield Obstacle(HIDDEN_DEPENDENTS, problem, remedy)


def _near_type(hop: Hop) -> str:
    """The widest of its kind, since a generic key can be wider than the key that it names."""
    column = hop.near.column
    if column.family == "integer":
        return "bigint"
    return "text" if column.type.startswith("varchar") else column.type
