"""Which triggers a model has on PostgreSQL, and when each fires.

Every version and mode has the essential ones under the same names. A server that still runs the
previous release looks for those in its health check.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace

from django_fieldspace.digests import digest
from django_fieldspace.quoting import literal, quote
from django_fieldspace.tracking.backends import postgresql_dependencies as dependencies
from django_fieldspace.tracking.backends import postgresql_spellings as spellings
from django_fieldspace.tracking.backends.base import VERSION, Trigger
from django_fieldspace.tracking.backends.postgresql_paths import path_triggers
from django_fieldspace.tracking.dependencies import Watch
from django_fieldspace.tracking.layout import PREFIX, Layout, SoftTarget, ThroughTable

SHARED = PREFIX + "_"
WRITES = "INSERT OR UPDATE OR DELETE"
DEPTH = "coalesce(nullif(current_setting('fieldspace.depth', true), ''), '0')::integer"


def setting_name(layout: Layout, home: str, role: str) -> str:
    """``home`` keeps a model's settings apart from those of the same model in another schema."""
    # Short, since it is looked up several times for each written row.
    return f"fieldspace.{role}_{digest(home + layout.label, 12)}"


@dataclass(frozen=True)
class TriggerSet:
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
        departs = spellings.departs(layout)
        if layout.stamps_on_write and layout.permissions:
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
        if layout.permissions:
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
        """Takes the clock before the statement locks any row."""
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
            kind = "shared" if layout.permissions else "unshared"
            arguments += [kind, setting_name(layout, self.home, "tally")]
        return _trigger(
            name, "AFTER TRUNCATE", table, "FOR EACH STATEMENT", SHARED + "truncated", *arguments
        )

    def _read(self, role: str) -> str:
        name = setting_name(self.layout, self.home, role)
        return f"coalesce(current_setting('{name}', true), '')"


def _not_stamping(label: str) -> str:
    """What another trigger writes in answer to a stamping update is an ordinary write."""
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
