"""Fills in the routines' SQL for one model."""

from collections.abc import Collection, Sequence

from django_fieldspace.digests import digest
from django_fieldspace.quoting import literal, quote
from django_fieldspace.tracking.backends import postgresql_dependencies as dependencies
from django_fieldspace.tracking.backends import postgresql_partition_sql as partition_sql
from django_fieldspace.tracking.backends import postgresql_spellings as spellings
from django_fieldspace.tracking.backends import postgresql_sql as sql
from django_fieldspace.tracking.backends import postgresql_write_sql as write_sql
from django_fieldspace.tracking.backends.base import audience_sql, live_sql
from django_fieldspace.tracking.backends.postgresql_paths import path_routines
from django_fieldspace.tracking.backends.postgresql_triggers import setting_name
from django_fieldspace.tracking.layout import (
    PREFIX_PATTERN,
    PRINCIPAL_AUDIENCE,
    Layout,
    ThroughTable,
)

Names = dict[str, str]

REFUSALS = {
    "refuse_unstamped": (
        "A row of {label} would be committed without a stamp: a trigger or row-level security "
        'keeps the stamping update from it. Set sync_stamping = "write" on the model.'
    ),
    "refuse_overwritten": (
        "A row of {label} would be committed without a stamp: a trigger overwrote its "
        "sync_position. Make that trigger leave the column as it finds it in NEW."
    ),
    "refuse_untouched": (
        "A row of {label} would not be stamped for a change to its many-to-many links or "
        "related rows: a trigger or row-level security keeps the update from it. Let the table's "
        "owner update that row when they change. "
        'With sync_stamping = "write", that is at once and not at commit.'
    ),
}


def home_of(search_path: Sequence[str]) -> str:
    """A short name for the schema that the routines are made in."""
    return digest("".join(search_path[:1]), 8)


def routines_for(
    layout: Layout, search_path: Sequence[str], partitioned: Collection[str]
) -> list[str]:
    names = _names(layout, search_path)
    shared = [sql.NOTE, sql.COMMIT, sql.CHECK_KEYS, sql.STAMP_ALL, sql.TRUNCATED, sql.SHARE]
    routines = _fill([*shared, sql.VERIFY, sql.STAMP], names)
    if layout.stamps_on_write:
        routines += _stamping_on_write(layout, names)
    else:
        routines += _stamping_at_commit(layout, names)
    routines += dependencies.routines(layout, names)
    routines += path_routines(layout, names)
    routines.append(_lock(layout, names))
    return routines + _following_partitions(layout, names, partitioned)


def share_rows(layout: Layout, verb: str, after: str) -> str:
    return sql.SHARE_ROWS.format(
        verb=verb,
        after=after,
        label=literal(layout.label),
        live=live_sql(layout, "held"),
        table=quote(layout.table),
        key=quote(layout.key.name),
        position=quote(layout.position),
        permissions=quote(str(layout.permissions)),
    )


def _names(layout: Layout, search_path: Sequence[str]) -> Names:
    home = home_of(search_path)
    table_literal = literal(quote(layout.table))
    names = {
        "definer": _definer(search_path),
        "schema_literal": literal("".join(search_path[:1])),
        "plans": sql.FIXED_PLANS,
        "now": sql.NOW,
        "marker": sql.MARKER,
        "first_marker": sql.FIRST_MARKER,
        "paused": f"fieldspace.paused_{home}",
        "prefix": layout.prefix,
        "label": literal(layout.label),
        "table": quote(layout.table),
        "table_literal": table_literal,
        "filtered": f"row_security_active({table_literal}::regclass)",
        "key": quote(layout.key.name),
        "same_spelling": spellings.and_spelled_as(layout, "held", "departed.record_id"),
        "key_type": layout.key.type,
        "pk": quote(layout.primary_key.name),
        "pk_type": layout.primary_key.type,
        "stamp": quote(layout.stamp),
        "position": quote(layout.position),
        "position_literal": literal(quote(layout.position)),
        "old_audience": audience_sql(layout, "OLD"),
        "old_live": f"({live_sql(layout, 'OLD')})",
        "gone_audience": audience_sql(layout, "gone"),
        "gone_live": live_sql(layout, "gone"),
        "principal": PRINCIPAL_AUDIENCE,
        "reset_named_clock": sql.RESET_CLOCK.format(label="TG_ARGV[1]", now=sql.NOW),
        "share_rows": "",
        "unshare_removed": "0",
        "note_old_removed": "",
        "note_gone_removed": "",
    }
    for role in ("tally", "taken", "last"):
        names[role] = setting_name(layout, home, role)
    for name, message in REFUSALS.items():
        names[name] = sql.REFUSE.format(message=literal(message.format(label=layout.label)))
    names["take_clock"] = sql.TAKE_CLOCK.format(**names)
    names["untouched"] = sql.UNTOUCHED.format(**names)
    names["look_again"] = dependencies.look_again(layout, names)
    if layout.permissions:
        names["share_rows"] = share_rows(layout, "PERFORM", "_head")
        names["unshare_removed"] = sql.UNSHARE_REMOVED.format(**names)
    if layout.links:
        names["note_old_removed"] = sql.NOTE_OLD_REMOVED.format(**names)
        names["note_gone_removed"] = sql.NOTE_GONE_REMOVED.format(**names)
    return names


def _definer(search_path: Sequence[str]) -> str:
    path = ", ".join([*search_path, "pg_temp"])
    # Keys are stored as text, which must read the same whatever the writing session has set.
    return (
        f"SECURITY DEFINER SET search_path = {path}"
        " SET DateStyle = 'ISO' SET IntervalStyle = 'postgres'"
    )


def _link_names(link: ThroughTable, names: Names) -> Names:
    names = names | {
        "link": link.name,
        "link_table": quote(link.table),
        "column": quote(link.column),
        "owner_key": quote(link.owner_key.name),
        "owner_type": link.owner_key.type,
    }
    if link.target:
        names["target_table"] = quote(link.target.table)
        names["target_key"] = quote(link.target.key.name)
        names["link_column"] = quote(link.target.link_column)
    return names


def _stamping_at_commit(layout: Layout, names: Names) -> list[str]:
    routines = _fill([sql.BEGIN, sql.COUNT, sql.MARK, sql.DEPART], names)
    for link in layout.links:
        templates = [sql.LINK_EDITED]
        if link.target:
            templates.append(sql.LINK_TARGET)
        routines += _fill(templates, _link_names(link, names))
    return routines


def _stamping_on_write(layout: Layout, names: Names) -> list[str]:
    names = names | {
        "next_stamp": write_sql.NEXT_STAMP.format(**names),
        "departs": spellings.departs(layout),
        "held_permissions": _permissions_if_live(layout, "held"),
        "new_permissions": _permissions_if_live(layout, "NEW"),
        "share_old": "",
    }
    names["find_old"] = _find_row(layout, "OLD", names)
    own = [write_sql.TAKE, write_sql.BEGIN, write_sql.MARK, write_sql.DEPART]
    if layout.permissions:
        names["find_new"] = _find_row(layout, "NEW", names)
        names["share_old"] = write_sql.SHARE_OLD.format(**names)
        own.append(write_sql.SHARE)
    routines = _fill(own, names)
    for link in layout.links:
        templates = [write_sql.TOUCH_OWNERS, write_sql.LINK_EDITED]
        if link.target:
            templates.append(write_sql.LINK_TARGET)
        routines += _fill(templates, _link_names(link, names))
    return routines


def _find_row(layout: Layout, row: str, names: Names) -> str:
    record_id = f"CAST({row}.{names['key']} AS text)"
    return write_sql.FIND_ROW.format(
        row=row,
        held_is_spelled_so=spellings.and_spelled_as(layout, "held", record_id),
        new_is_spelled_so=spellings.and_spelled_as(layout, "NEW", record_id),
        **names,
    )


def _permissions_if_live(layout: Layout, row: str) -> str:
    if layout.permissions is None:
        return "NULL"
    return f"CASE WHEN {live_sql(layout, row)} THEN {row}.{quote(layout.permissions)} END"


def _lock(layout: Layout, names: Names) -> str:
    steps = [sql.FIND_LINKED.format(**_link_names(link, names)) for link in layout.links]
    steps.append(dependencies.find_dependents(layout, names))
    if layout.links or layout.watches:
        steps.append(sql.TOUCH_LINKED.format(**names))
    if not layout.stamps_on_write:
        steps.append(sql.LOCK_PARENTS.format(**names))
    return sql.LOCK.format(steps="".join(steps), **names)


def _following_partitions(layout: Layout, names: Names, partitioned: Collection[str]) -> list[str]:
    tables = {layout.prefix: layout.table}
    tables |= {f"{layout.prefix}{link.name}_": link.table for link in layout.links}
    tables |= dependencies.other_tables(layout)
    roots = [
        f"({literal(quote(table))}, '{start}truncate', '{start}emptied')"
        for start, table in tables.items()
        if table in partitioned
    ]
    if not roots:
        return []
    names = names | {
        "roots": ", ".join(roots),
        "prefix_pattern": PREFIX_PATTERN,
        "reset_clock": sql.RESET_CLOCK.format(**names),
        "forget_grants": "",
    }
    if layout.permissions:
        names["forget_grants"] = partition_sql.FORGET_GRANTS.format(**names)
    own = [partition_sql.RESET, partition_sql.EMPTIED, partition_sql.REFIT]
    return _fill([partition_sql.PARTITIONS, *own], names)


def _fill(templates: list[str], names: Names) -> list[str]:
    return [template.format(**names) for template in templates]
