"""Keeps triggers in force through a migration, and finds the writes that they missed.

``pre_migrate`` hands over the plan, as it does for content types to follow renamed models. Each
operation in it is swapped for a copy that refits the triggers in the operation's own transaction.
So neither the next ``RunPython`` nor another process ever writes to an untracked table.
"""

from __future__ import annotations

import enum
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import cache
from typing import Any

from django.apps.registry import Apps
from django.db import migrations, models
from django.db.backends.base.schema import BaseDatabaseSchemaEditor
from django.db.migrations.operations.base import Operation
from django.db.migrations.operations.fields import FieldOperation
from django.db.migrations.operations.models import IndexOperation, ModelOperation
from django.db.migrations.state import ProjectState

from django_fieldspace.backends import forget_comparisons, operations_for
from django_fieldspace.backends.base import Health, Tracker, Trigger
from django_fieldspace.backends.dependencies import (
    WATCH_NAME_PATTERN,
    WatchedColumn,
    column_of,
    may_have_missed,
)
from django_fieldspace.backends.layout import (
    PREFIX,
    PREFIX_PATTERN,
    Layout,
    layout_of,
    layouts_of,
    shape_of,
    synced_models,
)
from django_fieldspace.backends.operations import Comparison
from django_fieldspace.backends.transactions import is_supported, tracker_for
from django_fieldspace.compat import copy_as
from django_fieldspace.declarations import scope_field
from django_fieldspace.tracking import clocks
from django_fieldspace.tracking.installation import install

#: Matches how the names of a watch's triggers begin. The group is the model's prefix.
WATCH = re.compile(f"({PREFIX_PATTERN}){WATCH_NAME_PATTERN}_")


def guard_plan(
    using: str, plan: list[tuple[migrations.Migration, bool]] | None = None, **kwargs: Any
) -> None:
    """Receive ``pre_migrate``. A database with no triggers yet has no clients to keep in step."""
    if plan and is_supported(using) and tracker_for(using).installed():
        for migration, _ in plan:
            migration.operations = [_guard(operation) for operation in migration.operations]


def _guard(operation: Operation) -> Operation:
    guarded = copy_as(operation, _guarded_class(type(operation)))  # type: ignore[arg-type]
    if isinstance(guarded, migrations.SeparateDatabaseAndState):
        guarded.database_operations = [_guard(inner) for inner in guarded.database_operations]
    return guarded


@cache
def _guarded_class(original: type[Operation]) -> type[Operation]:
    # A subclass rather than a wrapper: Django and other apps find operations with isinstance().
    def guarded(method: Callable[..., None], backwards: bool) -> Callable[..., None]:
        def run(
            self: Operation,
            app_label: str,
            schema_editor: BaseDatabaseSchemaEditor,
            from_state: ProjectState,
            to_state: ProjectState,
        ) -> None:
            tracker = tracker_for(schema_editor.connection.alias)
            renamed = _renamed_by(self, app_label, backwards)
            subjects = _subjects_of(self, app_label, renamed)
            # Some operations go backwards by calling their forwards method, which must run bare.
            bare = copy_as(self, original)
            # The operations inside one that only holds others are each looked at on their own.
            is_opaque = subjects is None and original is not migrations.SeparateDatabaseAndState
            with _refitting(tracker, from_state, to_state, renamed, subjects, is_opaque=is_opaque):
                method(bare, app_label, schema_editor, from_state, to_state)
            forget_comparisons()

        return run

    methods = {
        "database_forwards": guarded(original.database_forwards, backwards=False),
        "database_backwards": guarded(original.database_backwards, backwards=True),
    }
    return type(original.__name__, (original,), methods)


def _renamed_by(operation: Operation, app_label: str, backwards: bool) -> dict[str, str]:
    """Return the label that a model has after the operation, by the one that it had before."""
    if not isinstance(operation, migrations.RenameModel):
        return {}
    old = f"{app_label}.{operation.old_name_lower}"
    new = f"{app_label}.{operation.new_name_lower}"
    return {new: old} if backwards else {old: new}


def _subjects_of(operation: Operation, app_label: str, renamed: dict[str, str]) -> set[str] | None:
    if not isinstance(operation, ModelOperation | FieldOperation | IndexOperation):
        return None
    name = getattr(operation, "model_name_lower", None) or getattr(operation, "name_lower", "")
    return {f"{app_label}.{name}", *renamed}


@contextmanager
def _refitting(
    tracker: Tracker,
    old: ProjectState,
    new: ProjectState,
    renamed: dict[str, str],
    subjects: set[str] | None,
    *,
    is_opaque: bool,
) -> Iterator[None]:
    """Surround one operation. ``subjects`` are the labels of the models whose schema it changes.

    They are None for an operation that may write rows, which runs with the triggers in place.
    One that ``is_opaque`` runs the project's own SQL, so only the database can tell what it did.
    """
    only_schema = subjects is not None
    connection = tracker.connection
    installed = tracker.installed()
    if not installed:
        yield
        return
    old_models = synced_models(old.apps, connection.alias)
    new_models = synced_models(new.apps, connection.alias)
    after = layouts_of(new_models, connection, new.apps)
    before = {
        label: layout
        for label, layout in layouts_of(old_models, connection, old.apps).items()
        if any(name.startswith(layout.prefix) for name in installed)
    }
    changed = {label: layout for label, layout in before.items() if after.get(label) != layout}
    if subjects is not None and (changed or subjects & set(before)):
        tracker.before_altering()
    if only_schema:
        installed = _drop_unlisted_watches(tracker, installed, before.values(), old.apps, new.apps)
    examined = before if is_opaque else changed
    states = {
        label: _schema_state(tracker, old_models[label], installed, old.apps) for label in examined
    }
    lift_all = only_schema and tracker.features.rebuilds_tables
    # An operation that needs no refit stays outside a transaction,
    # as CREATE INDEX CONCURRENTLY must.
    lifts_any = lift_all or (only_schema and bool(changed))
    with tracker.writing() if lifts_any else nullcontext():
        if lift_all:
            tracker.drop(PREFIX)
        elif only_schema:
            for layout in changed.values():
                tracker.drop(layout.prefix)
        yield
        if not tracker.has_tables():
            tracker.drop(PREFIX)
            return
        if lift_all:
            replaced = tuple(layout.prefix for layout in changed.values())
            tracker.put_back(installed[name] for name in installed if not name.startswith(replaced))
        remaining = installed if only_schema else tracker.installed()
        for label, layout in before.items():
            successor = after.get(renamed.get(label, label))
            untracked = UntrackedWrite.NONE
            if successor and label in states:
                state_after = _schema_state(
                    tracker, new_models[successor.label], remaining, new.apps
                )
                untracked = _untracked_write(
                    states[label], state_after, is_opaque=is_opaque, is_refitted=label in changed
                )
            missed = (
                untracked is UntrackedWrite.UNKNOWN
                or tracker.health(layout, remaining) is Health.MISSING
            )
            if label in changed or missed:
                with tracker.writing():
                    tracker.drop(layout.prefix)
                    if successor is None or not tracker.has_columns(successor):
                        continue
                    if successor.label != label:
                        tracker.relabel(label, successor.label)
                    install(tracker, successor, create=True, missed_writes=missed)
            if successor is None:
                continue
            is_reshaped = shape_of(old_models[label]) != shape_of(new_models[successor.label])
            is_reshaped |= may_have_missed(layout.shown_watches, successor.shown_watches)
            is_reshaped |= layout.references != successor.references
            if is_reshaped or untracked is UntrackedWrite.REWRITTEN:
                clocks.write(tracker, successor.label, "reshaped", True)


# Writes that fire no trigger
#
# ``ALTER COLUMN … USING``, a swap of two tables or columns, and triggers that were off for a while
# each leave a mark in the database's catalogue. That is compared before and after the operation.


class UntrackedWrite(enum.Enum):
    NONE = enum.auto()
    #: The rows are the same ones, with the same readers. Sending them again is enough.
    REWRITTEN = enum.auto()
    #: Rows may have come, gone or changed hands.
    UNKNOWN = enum.auto()


@dataclass(frozen=True)
class SchemaState:
    #: Which tables the triggers are on, and whether they have been left alone.
    tracking: list[Any]
    #: The definitions of the columns.
    contents: list[Any]
    files: dict[int, int | None]
    scope_comparison: Comparison | None


def _schema_state(
    tracker: Tracker, model: type[models.Model], installed: dict[str, Trigger], apps: Apps
) -> SchemaState | None:
    """Return the state of a model's tables, or None if they are not as ``apps`` describes them."""
    layout = layout_of(model, tracker.connection, apps)
    if layout is None or not tracker.has_columns(layout):
        return None
    names = sorted(name for name in installed if name.startswith(layout.prefix))
    tracking: list[Any] = [installed[name] for name in names]
    contents: list[Any] = []
    files: dict[int, int | None] = {}
    for table, columns in _columns_shown(model, layout).items():
        state = tracker.table_state(layout, table, columns)
        tracking += state.tracking
        contents += state.contents
        files |= state.files
    scope = scope_field(model)
    comparison = operations_for(tracker.connection).comparison_of(scope) if scope else None
    return SchemaState(tracking, contents, files, comparison)


def _untracked_write(
    before: SchemaState | None, after: SchemaState | None, *, is_opaque: bool, is_refitted: bool
) -> UntrackedWrite:
    """Return what an operation did unseen. The triggers of an ``is_refitted`` model may differ."""
    if before is None or after is None:
        return UntrackedWrite.NONE
    if before.scope_comparison != after.scope_comparison:
        return UntrackedWrite.UNKNOWN
    if not is_opaque:
        return UntrackedWrite.NONE
    if before.tracking != after.tracking and not is_refitted:
        return UntrackedWrite.UNKNOWN
    has_new_file = any(after.files.get(part, file) != file for part, file in before.files.items())
    if has_new_file or before.contents != after.contents:
        return UntrackedWrite.REWRITTEN
    return UntrackedWrite.NONE


def _columns_shown(model: type[models.Model], layout: Layout) -> dict[str, list[str]]:
    """Return the columns that records show, by table.

    A link's columns are keys, which only a rewrite of its table can change.
    """
    columns = [str(field.column) for field in model._meta.local_fields if field.column]
    links: dict[str, list[str]] = {link.table: [link.column] for link in layout.links}
    for watch in layout.watches:
        links.setdefault(watch.table, []).extend(column.name for column in watch.columns)
    return links | {layout.table: columns}


def _drop_unlisted_watches(
    tracker: Tracker, installed: dict[str, Trigger], known: Iterable[Layout], old: Apps, new: Apps
) -> dict[str, Trigger]:
    """Drop the watches on an altered column that its state lacks, and return the other triggers.

    Going backwards, Django's state leaves out the migrations that come later in its plan, even
    those that stay applied. Their watches cannot be refitted with the operation. At the end
    ``migrate`` finds them missing, puts them back and makes their clients resync.
    """
    listed = {f"{layout.prefix}{watch.name}_" for layout in known for watch in layout.watches}
    matches = [WATCH.match(name) for name in installed]
    unlisted = [match for match in matches if match and match[0] not in listed]
    if not unlisted:
        return installed
    altered = _columns(tracker, old) - _columns(tracker, new)
    affected = {match[1] for match in unlisted if _names_any(installed[match.string], altered)}
    for start in sorted({match[0] for match in unlisted if match[1] in affected}):
        tracker.drop(start)
    return tracker.installed()


def _names_any(trigger: Trigger, columns: set[tuple[str, WatchedColumn]]) -> bool:
    return any(
        _bare(table) == _bare(trigger.table) and column.name in trigger.sql
        for table, column in columns
    )


def _bare(table: str) -> str:
    return table.replace('"', "").rpartition(".")[2]


def _columns(tracker: Tracker, apps: Apps) -> set[tuple[str, WatchedColumn]]:
    return {
        (model._meta.db_table, column_of(field, tracker.connection))
        for model in apps.get_models(include_auto_created=True)
        for field in model._meta.local_fields
        if field.column
    }
