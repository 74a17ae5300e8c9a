"""Builds one model's triggers and routines on PostgreSQL.

Every version and mode has the essential triggers under the same names. A server that still runs the
previous release looks for those in its health check.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

from django_fieldspace.backends.base import (
    VERSION,
    Trigger,
    audience_sql,
    departure_sql,
    live_sql,
    rule_queries,
)
from django_fieldspace.backends.dependencies import Watch
from django_fieldspace.backends.layout import (
    PREFIX,
    PREFIX_PATTERN,
    PRINCIPAL_AUDIENCE,
    Layout,
    SoftTarget,
    ThroughTable,
)
from django_fieldspace.backends.postgresql import dependencies, sql
from django_fieldspace.backends.postgresql.paths import path_routines, path_triggers
from django_fieldspace.backends.postgresql.sql import Names
from django_fieldspace.backends.rules import ROW
from django_fieldspace.backends.sql import literal, quote
from django_fieldspace.crypto import digest

SHARED = PREFIX + "_"
WRITES = "INSERT OR UPDATE OR DELETE"
DEPTH = "coalesce(nullif(current_setting('fieldspace.depth', true), ''), '0')::integer"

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


def setting_name(layout: Layout, home: str, role: str) -> str:
    """Return the name of one of a model's transaction-local settings.

    ``home`` keeps a model's settings apart from those of the same model in another schema.
    """
    # Short, since it is looked up several times for each written row.
    return f"fieldspace.{role}_{digest(home + layout.label, 12)}"


@dataclass(frozen=True)
class TriggerSet:
    """Which triggers a model has, and when each fires."""

    layout: Layout
    home: str
    #: The tables whose statement triggers miss some writes, and so need row triggers too.
    by_row: Collection[str]

    def all(self) -> list[Trigger]:
        layout = self.layout
        table = layout.table
        edited = _not_stamping(layout.label)
        # Triggers of one kind fire in name order. "begin" has to precede "mark". "note" has to
        # follow "delete", because under SET CONSTRAINTS ALL IMMEDIATE a note stamps at once.
        triggers = [
            self._own("mark", "BEFORE INSERT OR UPDATE", _rows(edited)),
            *self._departures(),
            *self._notes("", WRITES, table, edited),
            self._truncate("", table),
            *(_trigger(*parts) for parts in path_triggers(layout)),
        ]
        if layout.stamps_on_write:
            triggers += map(_inessential, self._stamping_on_write(edited))
        else:
            triggers += map(_inessential, self._stamping_at_commit(edited))
        for link in layout.links:
            triggers += self._link(link)
        for watch in layout.watches:
            triggers += self._watch(watch)
        return triggers

    def _departures(self) -> list[Trigger]:
        layout = self.layout
        departs = departure_condition(layout)
        if layout.stamps_on_write and layout.permissions and not layout.rules:
            was_shared = _is_shared("OLD", layout.permissions)
            departs = f"({departs}) OR ({was_shared} AND {_not_stamping(layout.label)})"
        deletion = "REFERENCING OLD TABLE AS gone FOR EACH STATEMENT"
        if layout.stamps_on_write or layout.table in self.by_row:
            deletion = "FOR EACH ROW"
        return [
            self._own("depart", "AFTER UPDATE", _rows(departs)),
            self._own("delete", "AFTER DELETE", deletion, routine="depart"),
        ]

    def _stamping_at_commit(self, edited: str) -> list[Trigger]:
        tally = self._read("tally")
        unmarked = f"NEW.{quote(self.layout.position)} >= 0"
        return [
            self._own("begin", "BEFORE INSERT OR UPDATE", _rows(f"{tally} = '' AND {edited}")),
            self._own(
                "count", f"AFTER {WRITES}", _rows(f"{tally} NOT IN ('', 'off') AND {edited}")
            ),
            self._own("verify", "AFTER INSERT OR UPDATE", _rows(f"{edited} AND {unmarked}")),
        ]

    def _stamping_on_write(self, edited: str) -> list[Trigger]:
        layout = self.layout
        untaken = f"{self._read('last')} = '' AND {edited}"
        unstamped = f"NEW.{quote(layout.position)} <= nullif({self._read('taken')}, '')::bigint"
        triggers = [
            self._queue("", WRITES, layout.table, edited),
            self._own("begin", "BEFORE INSERT OR UPDATE", _rows(untaken)),
            self._own("verify", "AFTER INSERT OR UPDATE", _rows(f"{unstamped} AND {edited}")),
        ]
        if layout.permissions and not layout.rules:
            shared = f"{_is_shared('NEW', layout.permissions)} AND {edited}"
            triggers.append(self._own("grant", "AFTER INSERT OR UPDATE", _rows(shared), "share"))
        return triggers

    def _link(self, link: ThroughTable) -> list[Trigger]:
        role = f"{link.name}_"
        name = f"{self.layout.prefix}{role}edited"
        edited = _not_stamping(link.label)
        triggers = [
            _trigger(name, f"AFTER {WRITES}", link.table, _rows(edited), name),
            *self._notes(role, WRITES, link.table, edited),
            self._truncate(role, link.table),
        ]
        if self.layout.stamps_on_write:
            triggers.append(_inessential(self._queue(role, WRITES, link.table, edited)))
        if link.target:
            triggers += self._target(role, link.target)
        return triggers

    def _watch(self, watch: Watch) -> list[Trigger]:
        role = f"{watch.name}_"
        name = f"{self.layout.prefix}{role}changed"
        table = watch.table
        triggers = [
            _trigger(name, "AFTER UPDATE", table, _rows(dependencies.has_changed(watch)), name),
            _trigger(name + "_rows", "AFTER INSERT OR DELETE", table, "FOR EACH ROW", name),
        ]
        if table == self.layout.table:
            return triggers
        if self.layout.stamps_on_write:
            queue = self._queue(role, dependencies.writes_to(watch), table, "TRUE")
            triggers.append(_inessential(queue))
        if self.layout.rules:  # The grants have to be made anew, too.
            name = f"{self.layout.prefix}{role}truncate"
            emptied = f"{self.layout.prefix}emptied"
            return [
                *triggers,
                _trigger(name, "AFTER TRUNCATE", table, "FOR EACH STATEMENT", emptied),
            ]
        return [*triggers, self._truncate(role, table)]

    def _target(self, role: str, target: SoftTarget) -> list[Trigger]:
        name = f"{self.layout.prefix}{role}target"
        deleted = quote(target.deleted)
        flipped = _rows(f"OLD.{deleted} IS DISTINCT FROM NEW.{deleted}")
        triggers = [_trigger(name, "AFTER UPDATE", target.table, flipped, name)]
        events = f"UPDATE OF {deleted}"
        if target.table in self.by_row:
            # An update that moves a row to another partition fires as an insert there.
            events = f"INSERT OR {events}"
            moved = _trigger(name + "_moved", "AFTER INSERT", target.table, "FOR EACH ROW", name)
            triggers.append(moved)
        return triggers + self._notes(role + "target_", events, target.table, "TRUE")

    def _own(self, role: str, event: str, level: str, routine: str = "") -> Trigger:
        prefix = self.layout.prefix
        return _trigger(prefix + role, event, self.layout.table, level, prefix + (routine or role))

    def _queue(self, role: str, events: str, table: str, edited: str) -> Trigger:
        """Return the trigger that takes the clock before a statement locks any row."""
        prefix = self.layout.prefix
        level = _statements(f"{self._read('last')} = '' AND {edited}")
        return _trigger(f"{prefix}{role}queue", f"BEFORE {events}", table, level, prefix + "begin")

    def _notes(self, role: str, events: str, table: str, condition: str) -> list[Trigger]:
        prefix = self.layout.prefix
        levels = {"note": _statements(condition)}
        if table in self.by_row:
            levels["noterow"] = _rows(condition)
        return [
            _trigger(prefix + role + name, f"AFTER {events}", table, level, SHARED + "note", prefix)
            for name, level in levels.items()
        ]

    def _truncate(self, role: str, table: str) -> Trigger:
        layout = self.layout
        name = f"{layout.prefix}{role}truncate"
        arguments = [layout.label]
        if table == layout.table:
            kind = "shared" if layout.has_grants else "unshared"
            arguments += [kind, setting_name(layout, self.home, "tally")]
        return _trigger(
            name, "AFTER TRUNCATE", table, "FOR EACH STATEMENT", SHARED + "truncated", *arguments
        )

    def _read(self, role: str) -> str:
        name = setting_name(self.layout, self.home, role)
        return f"coalesce(current_setting('{name}', true), '')"


def _not_stamping(label: str) -> str:
    """Return SQL that is false for the update that stamps the model's rows.

    What another trigger writes in answer to a stamping update is an ordinary write.
    """
    other = f"current_setting('fieldspace.stamping', true) IS DISTINCT FROM {literal(label)}"
    return f"({other} OR pg_trigger_depth() > {DEPTH})"


def _is_shared(row: str, permissions: str) -> str:
    return f"{row}.{quote(permissions)} <> '{{}}'"


def _rows(condition: str) -> str:
    return f"FOR EACH ROW WHEN ({condition})"


def _statements(condition: str) -> str:
    return f"FOR EACH STATEMENT WHEN ({condition})"


def _inessential(trigger: Trigger) -> Trigger:
    return replace(trigger, essential=False)


def _trigger(
    name: str, event: str, table: str, level: str, routine: str, *arguments: str
) -> Trigger:
    literals = ", ".join(literal(argument) for argument in (VERSION, *arguments))
    head = f"CREATE TRIGGER {name} {event} ON {quote(table)} {level}"
    return Trigger(name, table, f"{head} EXECUTE FUNCTION {routine}({literals})")


# Routines


def home_of(search_path: Sequence[str]) -> str:
    """Return a short name for the schema that the routines are made in."""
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
    return routines + _following_emptied_tables(layout, names, partitioned)


def share_rows(layout: Layout, verb: str, after: str) -> str:
    """Return the statement that corrects the grants of the rows after a position."""
    permissions = f"held.{quote(str(layout.permissions))}"
    given = ""
    if layout.rules:
        pk = quote(layout.primary_key.name)
        permissions = "given.permissions"
        given = sql.ALL_PERMISSIONS.format(given=_principals(layout, f"{ROW}.{pk} = held.{pk}"))
    return sql.SHARE_ROWS.format(
        verb=verb,
        after=after,
        label=literal(layout.label),
        live=live_sql(layout, "held"),
        table=quote(layout.table),
        key=quote(layout.key.name),
        position=quote(layout.position),
        permissions=permissions,
        given=given,
    )


def wanted_grants(layout: Layout, chosen: str) -> str:
    return sql.WANTED_GRANTS.format(principal=PRINCIPAL_AUDIENCE, given=_principals(layout, chosen))


def _principals(layout: Layout, chosen: str) -> str:
    queries = rule_queries(layout, dependencies.PostgreSQLLookups(), chosen)
    if layout.permissions:
        shared = sql.SHARED.format(
            table=quote(layout.table),
            key=quote(layout.key.name),
            position=quote(layout.position),
            permissions=quote(layout.permissions),
            live=live_sql(layout, ROW),
            chosen=chosen,
        )
        queries.append(shared)
    return " UNION ALL".join(queries)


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
        "same_text": _and_exact_key(layout, "held", "departed.record_id"),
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
        "share_written": "",
        "rewrite_clock": "",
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
    if layout.rules:
        names["rewrite_clock"] = sql.REWRITE_CLOCK.format(**names)
        taken = f"CAST(current_setting('{names['taken']}') AS bigint)"
        names["share_written"] = names["rewrite_clock"] + share_rows(layout, "PERFORM", taken)
    names["look_again"] = dependencies.look_again(layout, names)
    if layout.has_grants:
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
        "next_stamp": sql.NEXT_STAMP.format(**names),
        "departs": departure_condition(layout),
        "held_permissions": _permissions_if_live(layout, "held"),
        "new_permissions": _permissions_if_live(layout, "NEW"),
        "share_old": "",
    }
    names["find_old"] = _find_row(layout, "OLD", names)
    own = [sql.TAKE, sql.BEGIN_ON_WRITE, sql.MARK_ON_WRITE, sql.DEPART_ON_WRITE]
    if layout.rules:
        is_exact = _and_exact_key(layout, "held", f"CAST(OLD.{names['key']} AS text)")
        live = live_sql(layout, "held")
        names["share_old"] = sql.UNSHARE_OLD.format(is_exact=is_exact, live=live, **names)
    elif layout.permissions:
        names["find_new"] = _find_row(layout, "NEW", names)
        names["share_old"] = sql.SHARE_OLD.format(**names)
        own.append(sql.SHARE_ON_WRITE)
    routines = _fill(own, names)
    for link in layout.links:
        templates = [sql.TOUCH_OWNERS, sql.LINK_EDITED_ON_WRITE]
        if link.target:
            templates.append(sql.LINK_TARGET_ON_WRITE)
        routines += _fill(templates, _link_names(link, names))
    return routines


def _find_row(layout: Layout, row: str, names: Names) -> str:
    record_id = f"CAST({row}.{names['key']} AS text)"
    return sql.FIND_ROW.format(
        row=row,
        held_is_exact=_and_exact_key(layout, "held", record_id),
        new_is_exact=_and_exact_key(layout, "NEW", record_id),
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


def _following_emptied_tables(
    layout: Layout, names: Names, partitioned: Collection[str]
) -> list[str]:
    """Return the routines for partitions that come and go, and for a rule's truncated table."""
    tables = {layout.prefix: layout.table}
    tables |= {f"{layout.prefix}{link.name}_": link.table for link in layout.links}
    tables |= dependencies.other_tables(layout)
    roots = [
        f"({literal(quote(table))}, '{start}truncate', '{start}emptied')"
        for start, table in tables.items()
        if table in partitioned
    ]
    if not roots and not layout.rules:
        return []
    names = names | {
        "roots": ", ".join(roots),
        "prefix_pattern": PREFIX_PATTERN,
        "reset_clock": sql.RESET_CLOCK.format(**names),
        "forget_grants": "",
    }
    if layout.rules:
        share_all = share_rows(layout, "PERFORM", "0")
        names["forget_grants"] = sql.GRANT_ANEW.format(share_all=share_all, **names)
    elif layout.permissions:
        names["forget_grants"] = sql.FORGET_GRANTS.format(**names)
    own = [sql.RESET, sql.EMPTIED]
    return _fill([sql.PARTITIONS, *own, sql.REFIT] if roots else own, names)


def _fill(templates: list[str], names: Names) -> list[str]:
    return [template.format(**names) for template in templates]


def departure_condition(layout: Layout) -> str:
    """Return SQL that is true when an update takes ``OLD`` from the audience that saw it."""
    moves = departure_sql(layout, "OLD", "NEW", "IS DISTINCT FROM")
    if not _has_text_key(layout):
        return moves
    differs = f"{_key_text(layout, 'OLD')} <> {_key_text(layout, 'NEW')}"
    return f"({moves}) OR ({live_sql(layout, 'OLD')} AND {differs})"


def _and_exact_key(layout: Layout, row: str, record_id: str) -> str:
    """Return what to add to a comparison of keys, so that only this exact text matches.

    Two keys that differ as text are two ids, even if the column's collation takes them to be equal.
    """
    if not _has_text_key(layout):
        return ""
    return f" AND {_key_text(layout, row)} = {record_id}"


def _has_text_key(layout: Layout) -> bool:
    return layout.addressing.split()[0] == "text"


def _key_text(layout: Layout, row: str) -> str:
    return f'CAST({row}.{quote(layout.key.name)} AS text) COLLATE "C"'
