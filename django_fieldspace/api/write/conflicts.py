"""Leaves uniqueness to the database, which alone can decide a race, and explains its refusals."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

from django.core.exceptions import ValidationError
from django.db import IntegrityError, models
from rest_framework.validators import UniqueTogetherValidator, UniqueValidator

from django_fieldspace.api.collection import Collection
from django_fieldspace.api.http.errors import Refusal, invalid
from django_fieldspace.api.write.replacement import model_field_of
from django_fieldspace.declarations import concrete, has_sync_key, id_field, id_of, scope_field
from django_fieldspace.models.constraints import rivals


def unique_keys(model: type[models.Model]) -> Iterator[tuple[Sequence[str], models.Q | None]]:
    """Each set of fields that the table keeps unique, and among which rows."""
    meta = concrete(model)._meta
    for field in meta.fields:
        if field.unique:
            yield [field.name], None
    for names in meta.unique_together:
        yield names, None
    for constraint in meta.constraints:
        if isinstance(constraint, models.UniqueConstraint) and constraint.fields:
            yield constraint.fields, constraint.condition


def drop_unique_validators(serializer: Any, model: type[models.Model]) -> None:
    """DRF would answer 400, before the write. Validators that no constraint backs are kept."""
    backed = {frozenset(names) for names, _ in unique_keys(model)}
    if has_sync_key(model):  # No lock is taken on it, and save() would overwrite its holder.
        backed.discard(frozenset([model._meta.pk.name]))

    def is_backed_together(check: Any) -> bool:
        if type(check) is not UniqueTogetherValidator:
            return False
        return frozenset(serializer.fields[name].source for name in check.fields) in backed

    for field in serializer.fields.values():
        if not field.read_only and frozenset([field.source]) in backed:
            field.validators = [check for check in field.validators if not _is_exact_unique(check)]
    serializer.validators = [
        check for check in serializer.validators if not is_backed_together(check)
    ]


def _is_exact_unique(check: Any) -> bool:
    return type(check) is UniqueValidator and check.lookup == "exact"


def explain(collection: Collection, error: IntegrityError) -> Exception:
    """Find out why the database refused a write. Call this after the rollback."""
    row = getattr(error, "refused_instance", None)
    if isinstance(row, concrete(collection.model)):
        public = _public_names(collection)
        explanation = (
            _duplicate(collection, row, public)
            or _missing_value(row, public)
            or _broken_constraint(collection, row)
        )
        if explanation:
            return explanation
    reason = str(error).partition("\n")[0]
    if "check constraint" in reason.lower():
        return Refusal(400, f"The database refused a value: {reason[:200]}.")
    return Refusal(
        409,
        "This write conflicts with other data, or refers to a record that has just been deleted.",
    )


def _public_names(collection: Collection) -> dict[str, str]:
    """What records call each of the model's fields."""
    public = {}
    for name, field in collection.hooks.get_serializer().fields.items():
        target = model_field_of(collection.model, field.source)
        if target:
            public[target.name] = name
    public[id_field(collection.model).name] = "id"
    return public


def _duplicate(collection: Collection, row: Any, public: dict[str, str]) -> Exception | None:
    model = collection.model
    scope = getattr(scope_field(model), "name", None)
    for names, condition in unique_keys(model):
        rival = rivals(model, row, names, condition, collection.feed.using).first()
        if rival is None:
            continue
        telling = [name for name in names if name != scope] or list(names)
        shown = [public[name] for name in telling if name in public]
        name = (shown or telling)[-1]
        existing = collection.readable(id_of(rival))
        return Refusal(409, f"Another record has this {name}.", field=name, existing=existing)
    return None


def _missing_value(row: Any, public: dict[str, str]) -> Exception | None:
    for field in row._meta.fields:
        is_required = not (field.null or field.generated or field.primary_key)
        if is_required and getattr(row, field.attname) is None:
            return invalid(public.get(field.name, field.name), "This field is required.")
    return None


def _broken_constraint(collection: Collection, row: Any) -> Exception | None:
    for constraint in concrete(collection.model)._meta.constraints:
        try:
            constraint.validate(collection.model, row, using=collection.feed.using)
        except ValidationError as violation:
            status = 409 if isinstance(constraint, models.UniqueConstraint) else 400
            return Refusal(status, violation.messages[0])
    return None
