"""Checks on a ``sync_scope`` that is a path."""

from django.db import models, router

from django_fieldspace.declarations import AnyField, scope_field, scope_path
from django_fieldspace.scope_paths import BrokenPath, follow


def require_sound_path(model: type[models.Model]) -> None:
    """Raises ``BrokenPath`` for the first step that triggers could not keep up with."""
    steps = follow(model)
    for step in steps[1:]:
        _require_watchable(model, step)


def _require_watchable(model: type[models.Model], step: AnyField) -> None:
    holder = step.model
    name = holder.__name__
    if scope_path(holder) and step is scope_field(holder):
        hint = f"Write {scope_path(holder)} in its place."
        raise BrokenPath(step.name, f"is the column that triggers keep for {name}", hint)
    if model._meta.managed and not holder._meta.managed and step.is_relation:
        problem = f"is a key of the unmanaged {name}, which migrations do not record"
        raise BrokenPath(step.name, problem, f"Make {name} managed, or end the path before it.")
    if router.db_for_write(holder) != router.db_for_write(model):
        problem = f"is a column of {name}, which is in another database"
        raise BrokenPath(step.name, problem, "Keep all the path's models in one database.")
