"""The triggers of ``sync_depends_on`` on SQLite. Each touches the records, which stamps them."""

from collections.abc import Iterator

from django_fieldspace.backends.base import live_sql
from django_fieldspace.backends.dependencies import Hop, Lookups, Watch, WatchedColumn
from django_fieldspace.backends.layout import Layout
from django_fieldspace.backends.sql import literal, quote
from django_fieldspace.backends.sqlite.sql import TriggerParts

TOUCH = """
    UPDATE {table} SET {position} = {position} WHERE {depends} AND {live};"""

# A rule has to be asked again when the row that INSERT OR REPLACE displaces is gone. Until then
# that row's key waits in the grant table, under no model.
NOTE_DISPLACED = """
    INSERT INTO fieldspace_grant (model, audience, can_write, position, record_id)
    SELECT '', {note}, FALSE, 0, value FROM (SELECT NULL AS value UNION ALL {displaced})
    WHERE value IS NOT NULL ON CONFLICT DO NOTHING;"""

DISPLACED = "FROM fieldspace_grant WHERE audience = {note} AND model = ''"

#: Where each group of a UUID's digits begins, and its length.
UUID_GROUPS = ((1, 8), (9, 4), (13, 4), (17, 4), (21, 12))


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

    def as_text(self, column: WatchedColumn, value: str) -> str:
        if column.family != "uuid":
            return super().as_text(column, value)
        return " || '-' || ".join(f"substr({value}, {at}, {size})" for at, size in UUID_GROUPS)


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
    insert = touch("insert", "AFTER INSERT", "TRUE", new)
    replaces = []
    if watch.key and watch.key != watch.end.column.name:
        # INSERT OR REPLACE removes the old row without firing a delete trigger.
        same_key = f"displaced.{quote(watch.key)} = NEW.{quote(watch.key)}"
        source = f" FROM {quote(watch.table)} AS displaced"
        displaced = lookups.select(hop, "displaced", same_key, source)
        replaces = [touch("replace", "BEFORE INSERT", f"EXISTS ({displaced})", displaced)]
        if layout.rules:
            note = literal(layout.prefix + watch.name)
            noted = DISPLACED.format(note=note)
            keys = f"{new} UNION SELECT CAST(record_id AS {hop.near.column.type}) {noted}"
            insert = touch("insert", "AFTER INSERT", "TRUE", keys)
            insert = insert._replace(body=f"{insert.body}\n    DELETE {noted};")
            body = NOTE_DISPLACED.format(note=note, displaced=displaced)
            replaces = [replaces[0]._replace(body=body)]
    yield insert
    yield touch("update", "AFTER UPDATE", changed, f"{old} UNION {new}")
    yield touch("delete", "AFTER DELETE", "TRUE", old)
    yield from replaces
