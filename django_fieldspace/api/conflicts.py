"""Leaves uniqueness to the database, which alone can decide a race, and explains its refusals."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from django.core.exceptions import ValidationError
from django.db import IntegrityError, models
from rest_framework.validators import UniqueTogetherValidator, UniqueValidator

from django_fieldspace.api.errors import Refusal, invalid
from django_fieldspace.api.submission import model_field_of
from django_fieldspace.models.constraints import rivals
from django_fieldspace.tracking.layout import concrete, scope_field

if TYPE_CHECKING:
    from django_fieldspace.api.resource import Resource


def unique_keys(model: type[models.Model]) -> Iterator[tuple[Sequence[str], models.Q | None]]:
    """Each set of fields that the table keeps unique, and among which rows."""
    meta = concrete(model)._meta
    yield from (([field.name], None) for field in meta.fields if field.unique)
    yield from ((fields, None) for fields in meta.unique_together)
    for constraint in meta.constraints:
        if isinstance(constraint, models.UniqueConstraint) and constraint.fields:
            yield constraint.fields, constraint.condition


def drop_unique_validators(serializer: Any, model: type[models.Model]) -> None:
    """DRF would answer 400, before the write. Validators that no constraint backs are kept."""
    backed = {frozenset(fields) for fields, _ in unique_keys(model)}
    for field in serializer.fields.values():
        if not field.read_only and frozenset([field.source]) in backed:
            field.validators = [
                check for check in field.validators if not (type(check) is UniqueValidator and check.lookup == "exact")
            ]
    serializer.validators = [
        check
        for check in serializer.validators
        if type(check) is not UniqueTogetherValidator
        or frozenset(serializer.fields[name].source for name in check.fields) not in backed
    ]


def explain(view: Resource, error: IntegrityError) -> Exception:
    """Find out why the database refused a write. Call this after the rollback."""
    row, model = getattr(error, "refused_instance", None), view.model
    if isinstance(row, concrete(model)):
        serializer: Any = view.get_serializer()
        fields = serializer.fields
        public = {target.name: name for name, field in fields.items() if (target := model_field_of(model, field))}
        public[model._meta.pk.name] = "id"
        scope = getattr(scope_field(model), "name", None)
        for names, condition in unique_keys(model):
            if rival := rivals(model, row, names, condition, view.feed.using).first():
                telling = [name for name in names if name != scope] or list(names)
                name = next((public[name] for name in reversed(telling) if name in public), telling[-1])
                existing = (seen := view.feed.find(rival.pk)) and view.readable(seen)
                return Refusal(409, f"Another record has this {name}.", field=name, existing=existing or None)
        for field in model._meta.fields:
            if not (field.null or field.generated or field.primary_key) and getattr(row, field.attname) is None:
                return invalid(public.get(field.name, field.name), "This field is required.")
        for constraint in concrete(model)._meta.constraints:
            try:
                constraint.validate(model, row, using=view.feed.using)
            except ValidationError as violation:
                return Refusal(409 if isinstance(constraint, models.UniqueConstraint) else 400, violation.messages[0])
    if "check constraint" in (reason := str(error).partition("\n")[0]).lower():
        return Refusal(400, f"The database refused a value: {reason[:200]}.")
    return Refusal(409, "This write conflicts with other data, or refers to a record that has just been deleted.")
