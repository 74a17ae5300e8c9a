"""Builds one model's triggers on SQLite."""

from dataclasses import replace

from django_fieldspace.backends.base import VERSION, Trigger, audience_sql, live_sql, rule_queries
from django_fieldspace.backends.layout import PRINCIPAL_AUDIENCE, Layout, ThroughTable
from django_fieldspace.backends.sql import literal, quote
from django_fieldspace.backends.sqlite import paths, sql
from django_fieldspace.backends.sqlite.dependencies import SQLiteLookups, watch_triggers


def triggers_for(layout: Layout) -> list[Trigger]:
    names = {
        "label": literal(layout.label),
        "table": quote(layout.table),
        "key": quote(layout.key.name),
        "stamp": quote(layout.stamp),
        "position": quote(layout.position),
        "now": sql.NOW,
        "also": paths.also_set(layout),
    }

    def tombstone(row: str, condition: str, join: str = "") -> str:
        audience = audience_sql(layout, row)
        return sql.LEAVE_TOMBSTONE.format(
            row=row, audience=audience, condition=condition, join=join, **names
        )

    tick = sql.TICK.format(stamping=0, **names)
    stamp_row = sql.TICK.format(stamping=1, **names) + sql.STAMP_ROW.format(**names)
    stamp = stamp_row + sql.END_STAMPING.format(**names)
    departure = tombstone("OLD", paths.departs(layout, "OLD", sql.DIFFERS))
    delete = tick + tombstone("OLD", "TRUE")
    insert = stamp
    if layout.has_grants:
        principals = wanted_grants(layout, "stored.{key} = NEW.{key}".format(**names))
        kept = f"SELECT record_id, audience FROM ({principals})"
        grant = sql.GRANT.format(label=names["label"], principals=principals)
        insert += sql.REVOKE.format(row="NEW", kept=kept, **names) + grant
        departure += sql.REVOKE.format(row="OLD", kept=kept, **names) + grant
        delete += sql.REVOKE.format(row="OLD", kept="SELECT '', '' WHERE FALSE", **names)
    while_stamping = sql.WRITTEN_WHILE_STAMPING.format(**names)
    nested = _trigger(layout, "nested", "AFTER UPDATE", while_stamping, stamp_row + departure)
    triggers = [
        replace(nested, essential=False),
        _trigger(layout, "insert", "AFTER INSERT", "TRUE", insert),
        _trigger(
            layout, "update", "AFTER UPDATE", sql.NOT_STAMPING.format(**names), stamp + departure
        ),
        _trigger(layout, "delete", "AFTER DELETE", live_sql(layout, "OLD"), delete),
    ]
    has_sync_key = layout.key != layout.primary_key
    if layout.scope or layout.deleted or has_sync_key:
        # INSERT OR REPLACE removes the old row without firing a delete trigger. Should the
        # insert be ignored instead, this tombstone does no harm: the feed hides it while the
        # row is there.
        table = names["table"]
        key = names["key"]
        departs = paths.departs(layout, "held", sql.DIFFERS)
        is_held = f"held.{key} = NEW.{key}"
        if has_sync_key:
            pk = quote(layout.primary_key.name)
            is_held = f"({is_held} OR held.{pk} = NEW.{pk})"
        displaced = f"{is_held} AND {departs}"
        when = f"EXISTS (SELECT 1 FROM {table} AS held WHERE {displaced})"
        body = tick + tombstone("held", displaced, f", {table} AS held")
        triggers.append(_trigger(layout, "replace", "BEFORE INSERT", when, body))
    for parts in paths.ancestor_triggers(layout, sql.DIFFERS):
        triggers.append(_trigger(layout, *parts))
    for link in layout.links:
        triggers += _link_triggers(layout, link, names)
    triggers += [_trigger(layout, *parts) for parts in watch_triggers(layout)]
    return triggers


def grant_all(layout: Layout) -> str:
    """Return the statement that fills the grant table from a model's rows."""
    return sql.GRANT.format(label=literal(layout.label), principals=wanted_grants(layout, "TRUE"))


def wanted_grants(layout: Layout, chosen: str) -> str:
    if not layout.rules:
        return _shared(layout, chosen)
    queries = rule_queries(layout, SQLiteLookups(), chosen)
    if layout.permissions:
        start = len(PRINCIPAL_AUDIENCE) + 1
        queries.append(sql.SHARED.format(start=start, shared=_shared(layout, chosen)))
    return sql.ALL_PRINCIPALS.format(principal=PRINCIPAL_AUDIENCE, given=" UNION ALL".join(queries))


def _shared(layout: Layout, chosen: str) -> str:
    return sql.PRINCIPALS.format(
        chosen=chosen,
        table=quote(layout.table),
        principal=PRINCIPAL_AUDIENCE,
        live=live_sql(layout, "stored"),
        key=quote(layout.key.name),
        position=quote(layout.position),
        permissions=quote(str(layout.permissions)),
    )


def _trigger(
    layout: Layout, role: str, event: str, when: str, body: str, table: str = ""
) -> Trigger:
    name = layout.prefix + role
    table = table or layout.table
    head = f"CREATE TRIGGER {quote(name)} {event} ON {quote(table)} WHEN {when}"
    return Trigger(name, table, f"{head}\nBEGIN /* {VERSION} */{body}\nEND")


def _link_triggers(layout: Layout, link: ThroughTable, names: dict[str, str]) -> list[Trigger]:
    def touch(role: str, event: str, when: str, owners: str, table: str) -> Trigger:
        body = sql.TOUCH.format(owner_key=quote(link.owner_key.name), owners=owners, **names)
        return _trigger(layout, f"{link.name}_{role}", event, when, body, table)

    column = quote(link.column)
    edited = sql.NOT_STAMPING.format(label=literal(link.label))
    triggers = [
        touch("insert", "AFTER INSERT", "TRUE", f"NEW.{column}", link.table),
        touch("update", "AFTER UPDATE", edited, f"OLD.{column}, NEW.{column}", link.table),
        touch("delete", "AFTER DELETE", "TRUE", f"OLD.{column}", link.table),
    ]
    target = link.target
    if target:
        flipped = f"OLD.{quote(target.deleted)} IS NOT NEW.{quote(target.deleted)}"
        linked = f"{quote(target.link_column)} = NEW.{quote(target.key.name)}"
        owners = f"SELECT {column} FROM {quote(link.table)} WHERE {linked}"
        triggers.append(touch("target", "AFTER UPDATE", flipped, owners, target.table))
    return triggers
