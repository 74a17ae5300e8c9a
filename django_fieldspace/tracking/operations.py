"""Keeps triggers in force through each operation of a migration.

``pre_migrate`` hands over the plan, as it does for content types to follow renamed models. Each
operation in it is swapped for a copy that refits the triggers in the operation's own transaction.
So neither the next ``RunPython`` nor another process ever writes to an untracked table.
"""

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

from django_fieldspace.compat import copy_as
from django_fieldspace.tracking import clocks
from django_fieldspace.tracking.backends.base import Health, Tracker, Trigger
from django_fieldspace.tracking.backends.sqlite import SQLiteTracker
from django_fieldspace.tracking.comparisons import forget_comparisons
from django_fieldspace.tracking.dependencies import may_have_missed
from django_fieldspace.tracking.dependencies_unlisted import drop_unlisted_watches
from django_fieldspace.tracking.footprints import Damage, damage_between, footprint_of
from django_fieldspace.tracking.installation import install
from django_fieldspace.tracking.layout import PREFIX, layouts_of, shape_of, synced_models
from django_fieldspace.tracking.transactions import is_supported, tracker_for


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
    """The label that a model has after the operation, by the one that it had before."""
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
        installed = drop_unlisted_watches(tracker, installed, before.values(), old.apps, new.apps)
    examined = before if is_opaque else changed
    footprints = {
        label: footprint_of(tracker, old_models[label], installed, old.apps) for label in examined
    }
    lift_all = only_schema and tracker.rebuilds_tables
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
        if lift_all and isinstance(tracker, SQLiteTracker):
            _put_back(tracker, installed, tuple(layout.prefix for layout in changed.values()))
        remaining = installed if only_schema else tracker.installed()
        for label, layout in before.items():
            successor = after.get(renamed.get(label, label))
            damage = Damage.NONE
            if successor and label in footprints:
                footprint = footprint_of(tracker, new_models[successor.label], remaining, new.apps)
                damage = damage_between(
                    footprints[label], footprint, is_opaque=is_opaque, is_refitted=label in changed
                )
            missed = (
                damage is Damage.UNTRACKED or tracker.health(layout, remaining) is Health.MISSING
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
            is_reshaped |= may_have_missed(layout.watches, successor.watches)
            is_reshaped |= layout.references != successor.references
            if is_reshaped or damage is Damage.REWRITTEN:
                clocks.write(tracker, successor.label, "reshaped", True)


def _put_back(
    tracker: SQLiteTracker, lifted: dict[str, Trigger], leave_out: tuple[str, ...]
) -> None:
    tables = set(tracker.connection.introspection.table_names())
    tracker.put_back(
        trigger
        for trigger in lifted.values()
        if trigger.table in tables and not trigger.name.startswith(leave_out)
    )
