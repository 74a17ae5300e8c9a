"""Keeps triggers in force through each operation of a migration.

``pre_migrate`` hands over the plan, as it does for content types to follow renamed models. Each
operation in it is swapped for a copy that refits the triggers in the operation's own transaction. So
neither the next ``RunPython`` nor another process ever writes to an untracked table.
"""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import cache
from typing import Any

from django.db import migrations
from django.db.backends.base.schema import BaseDatabaseSchemaEditor
from django.db.migrations.operations.base import Operation
from django.db.migrations.operations.fields import FieldOperation
from django.db.migrations.operations.models import IndexOperation, ModelOperation
from django.db.migrations.state import ProjectState

from django_fieldspace.tracking import clocks
from django_fieldspace.tracking.base import Health, Tracker, Trigger
from django_fieldspace.tracking.installation import install
from django_fieldspace.tracking.layout import PREFIX, layouts_of, shape_of, synced_models
from django_fieldspace.tracking.transactions import is_supported, tracker_for


def guard_plan(using: str, plan: list[tuple[migrations.Migration, bool]] | None = None, **kwargs: Any) -> None:
    """Receive ``pre_migrate``. A database with no triggers yet has no clients to keep in step."""
    if plan and is_supported(using) and tracker_for(using).installed():
        for migration, _ in plan:
            migration.operations = [_guard(operation) for operation in migration.operations]


def _guard(operation: Operation) -> Operation:
    guarded = copy.copy(operation)
    guarded.__class__ = _guarded_class(type(operation))  # type: ignore[arg-type]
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
            renamed = {}
            if isinstance(self, migrations.RenameModel):
                labels = [f"{app_label}.{name}" for name in (self.old_name_lower, self.new_name_lower)]
                renamed = {labels[backwards]: labels[not backwards]}
            only_schema = isinstance(self, ModelOperation | FieldOperation | IndexOperation)
            name = getattr(self, "model_name_lower", None) or getattr(self, "name_lower", "")
            subjects = {f"{app_label}.{name}", *renamed} if only_schema else None
            # Some operations go backwards by calling their own forwards method, which must run bare.
            bare = copy.copy(self)
            bare.__class__ = original
            with _refitting(tracker, from_state, to_state, renamed, subjects):
                method(bare, app_label, schema_editor, from_state, to_state)

        return run

    methods = {
        "database_forwards": guarded(original.database_forwards, backwards=False),
        "database_backwards": guarded(original.database_backwards, backwards=True),
    }
    return type(original.__name__, (original,), methods)


@contextmanager
def _refitting(
    tracker: Tracker, old: ProjectState, new: ProjectState, renamed: dict[str, str], subjects: set[str] | None
) -> Iterator[None]:
    """Surround one operation. ``subjects`` are the labels of the models whose schema it changes.

    They are None for an operation that may write rows, which runs with the triggers in place.
    """
    only_schema = subjects is not None
    connection, installed = tracker.connection, tracker.installed()
    if not installed:
        yield
        return
    old_models, new_models = (synced_models(state.apps, connection.alias) for state in (old, new))
    after = layouts_of(new_models, connection)
    before = {
        label: layout
        for label, layout in layouts_of(old_models, connection).items()
        if any(name.startswith(layout.prefix) for name in installed)
    }
    changed = {label: layout for label, layout in before.items() if after.get(label) != layout}
    if subjects is not None and (changed or subjects & set(before)):
        tracker.before_altering()
    lift_all = only_schema and tracker.rebuilds_tables
    # An operation that needs no refit stays outside a transaction, as CREATE INDEX CONCURRENTLY must.
    with tracker.writing() if lift_all or (only_schema and changed) else nullcontext():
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
            _put_back(tracker, installed, tuple(layout.prefix for layout in changed.values()))
        remaining = installed if only_schema else tracker.installed()
        for label, layout in before.items():
            successor = after.get(renamed.get(label, label))
            missed = tracker.health(layout, remaining) is Health.MISSING
            if label in changed or missed:
                with tracker.writing():
                    tracker.drop(layout.prefix)
                    if successor is None or not tracker.has_columns(successor):
                        continue
                    if successor.label != label:
                        tracker.relabel(label, successor.label)
                    install(tracker, successor, create=True, missed_writes=missed)
            if successor and shape_of(old_models[label]) != shape_of(new_models[successor.label]):
                clocks.write(tracker, successor.label, "reshaped", True)


def _put_back(tracker: Tracker, lifted: dict[str, Trigger], leave_out: tuple[str, ...]) -> None:
    tables = set(tracker.connection.introspection.table_names())
    tracker.execute_all(
        trigger.sql for trigger in lifted.values() if trigger.table in tables and not trigger.name.startswith(leave_out)
    )
