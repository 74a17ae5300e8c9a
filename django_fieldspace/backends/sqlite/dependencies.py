"""The triggers of ``sync_depends_on`` on SQLite. Each touches the records, which stamps them."""

from collections.abc import Iterator

from django_fieldspace.backends.base import live_sql
from django_fieldspace.backends.dependencies import Hop, Lookups, Watch
from django_fieldspace.backends.layout import Layout
from django_fieldspace.backends.sql import quote
from django_fieldspace.backends.sqlite.sql import TriggerParts

TOUCH = """
    UPDATE {table} SET {position} = {position} WHERE {depends} AND {live};"""


class SQLiteLookups(Lookups):
    """A UUID column has no hyphens here, while a generic key's text has them."""

    def among(self, hop: Hop, column: str, values: str) -> str:
        if (hop.near.column.family, hop.far.column.family) == ("text", "uuid"):
            column = f"replace({column}, '-', '')"
        return f"{column} IN ({values})"

    def convert(self, hop: Hop, value: str) -> str:
        if hop.near.column.family == "uuid":
            return f"replace({value}, '-', '')"
        return f"CAST({value} AS {hop.near.column.type})"


def watch_triggers(layout: Layout) -> Iterator[TriggerParts]:
    for watch in layout.watches:
        yield from _triggers(layout, watch)


def _triggers(layout: Layout, watch: Watch) -> Iterator[TriggerParts]:
    lookups = SQLiteLookups()
    table = quote(layout.table)

    def touch(role: str, event: str, when: str, values: str) -> TriggerParts:
        body = TOUCH.format(
            table=table,
            position=quote(layout.position),
            depends=lookups.depends(watch, table, values),
            live=live_sql(layout, table),
        )
        return TriggerParts(f"{watch.name}_{role}", event, when, body, watch.table)

    hop = watch.hops[-1]
    old = lookups.select(hop, "OLD")
    new = lookups.select(hop, "NEW")
    columns = [quote(column.name) for column in watch.columns]
    changed = " OR ".join(f"OLD.{name} COLLATE BINARY IS NOT NEW.{name}" for name in columns)
    yield touch("insert", "AFTER INSERT", "TRUE", new)
    yield touch("update", "AFTER UPDATE", changed, f"{old} UNION {new}")
    yield touch("delete", "AFTER DELETE", "TRUE", old)
    if watch.key and watch.key != watch.end.column.name:
        # INSERT OR REPLACE removes the old row without firing a delete trigger.
        same_key = f"displaced.{quote(watch.key)} = NEW.{quote(watch.key)}"
        source = f" FROM {quote(watch.table)} AS displaced"
        displaced = lookups.select(hop, "displaced", same_key, source)
        yield touch("replace", "BEFORE INSERT", f"EXISTS ({displaced})", displaced)
