"""The triggers and routines of a scope path, filled in for one model."""

from collections.abc import Iterator
from typing import NamedTuple

from django_fieldspace.quoting import literal, quote
from django_fieldspace.tracking.backends import postgresql_path_sql as sql
from django_fieldspace.tracking.layout import Layout
from django_fieldspace.tracking.paths import ScopePath

DIFFERS = "IS DISTINCT FROM"

Names = dict[str, str]


class PathTrigger(NamedTuple):
    name: str
    event: str
    table: str
    level: str
    routine: str


def path_triggers(layout: Layout) -> Iterator[PathTrigger]:
    """By name, those on the model's table fire after "begin" and before any note."""
    path = layout.path
    if path is None:
        return
    prefix = layout.prefix
    placed = _when_changed(path.ancestors[0].pointer, path.column)
    routines = {"BEFORE": prefix + "locate"}
    if not layout.stamps_on_write:
        routines["AFTER"] = prefix + "placed"
    for moment, routine in routines.items():
        name = f"{prefix}locate_{moment.lower()}"
        yield PathTrigger(f"{name}_new", f"{moment} INSERT", path.table, "FOR EACH ROW", routine)
        yield PathTrigger(name, f"{moment} UPDATE", path.table, placed, routine)
    for level, ancestor in enumerate(path.ancestors):
        name = f"{prefix}above_{level}"
        moved = _when_changed(ancestor.key, ancestor.onward)
        table = ancestor.table
        yield PathTrigger(name, "AFTER UPDATE", table, moved, name)
        yield PathTrigger(f"{name}_rows", "AFTER INSERT OR DELETE", table, "FOR EACH ROW", name)


def path_routines(layout: Layout, names: Names) -> list[str]:
    path = layout.path
    if path is None:
        return []
    names = names | {
        "gate": sql.GATE,
        "keeps_snapshot": sql.KEEPS_SNAPSHOT,
        "scope": quote(path.column),
        "new_ancestors": path.joins("NEW"),
        "new_scope": path.scope_of("NEW"),
        "held_scope": path.scope_of("held"),
        "misplaced": path.is_misplaced("held", DIFFERS),
    }
    names["require_fresh_reads"] = sql.REQUIRE_FRESH_READS.format(**names)
    locate = sql.LOCATE.format(**names)
    if layout.stamps_on_write:
        return [locate, *(_moved_on_write(path, level, names) for level in path.levels)]
    return [locate, *_settling_at_commit(path, names)]


def _settling_at_commit(path: ScopePath, names: Names) -> Iterator[str]:
    hold_below = ""
    move_below = ""
    for level, ancestor in enumerate(path.ancestors):
        own = _level_names(path, level, names)
        own["skip_childless"] = sql.SKIP_CHILDLESS.format(**own) if ancestor.is_constrained else ""
        own["below"] = _is_below(path, level, sql.MOVED_KEYS.format(**own))
        hold_below += sql.HOLD_BELOW.format(**own)
        move_below += sql.MOVE_BELOW.format(**own)
        yield sql.MOVED.format(**own)
    yield sql.SETTLE.format(hold_below=hold_below, move_below=move_below, **names)
    for template in (sql.PLACED, sql.SETTLE_ALL, sql.GATE_LOCK, sql.GATE_STAMP):
        yield template.format(**names)


def _moved_on_write(path: ScopePath, level: int, names: Names) -> str:
    own = _level_names(path, level, names)
    keys = "SELECT unnest(ARRAY[OLD.{ancestor_key}, NEW.{ancestor_key}])".format(**own)
    own["move_below"] = sql.MOVE_BELOW.format(below=_is_below(path, level, keys), **own)
    queues = [ancestor.queue for ancestor in reversed(path.ancestors[:level]) if ancestor.queue]
    own["join_queues"] = "".join(sql.JOIN_QUEUE.format(label=literal(label)) for label in queues)
    return sql.MOVED_ON_WRITE.format(**own)


def _is_below(path: ScopePath, level: int, keys: str) -> str:
    """As ``ScopePath.is_below()``, but with arrays, which leave no plan that reads every row."""
    for lower in reversed(path.ancestors[:level]):
        keys = (
            f"SELECT down.{quote(lower.key)} FROM {quote(lower.table)} AS down"
            f" WHERE down.{quote(lower.onward)} = ANY (ARRAY({keys}))"
        )
    return f"held.{quote(path.ancestors[0].pointer)} = ANY (ARRAY({keys}))"


def _level_names(path: ScopePath, level: int, names: Names) -> Names:
    ancestor = path.ancestors[level]
    return names | {
        "level": str(level),
        "table_below": quote(path.table_below(level)),
        "pointer": quote(ancestor.pointer),
        "ancestor_key": quote(ancestor.key),
        "ancestor_type": ancestor.key_type,
    }


def _when_changed(*columns: str) -> str:
    changes = (f"OLD.{quote(column)} {DIFFERS} NEW.{quote(column)}" for column in columns)
    return f"FOR EACH ROW WHEN ({' OR '.join(changes)})"
