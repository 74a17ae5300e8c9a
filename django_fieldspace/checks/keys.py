"""The checks on a model's ``sync_key``, and on the serializer fields that go round it."""

from collections.abc import Iterator, Sequence
from typing import Any

from django.apps import AppConfig
from django.core.checks import CheckMessage, Error
from django.db import models
from rest_framework import serializers

from django_fieldspace.api.serializers.inputs import references_of
from django_fieldspace.api.serializers.outputs import Output, outputs_of
from django_fieldspace.api.serializers.public_ids import PublicIdField
from django_fieldspace.checks.findings import Finding
from django_fieldspace.checks.models import SCOPE_TYPES, models_of
from django_fieldspace.declarations import (
    concrete,
    declared_key,
    has_sync_key,
    id_field,
    is_internal,
    is_synced,
    is_unique,
)

Model = type[models.Model]

BAD_KEY = "fieldspace.E121"


def check_keys(app_configs: Sequence[AppConfig] | None = None, **kwargs: Any) -> list[CheckMessage]:
    synced = filter(is_synced, models_of(app_configs))
    return [message for model in synced for message in check_key(model)]


def check_key(model: Model) -> Iterator[CheckMessage]:
    name = getattr(model, "sync_key", None)
    if model._meta.proxy:
        if name != getattr(concrete(model), "sync_key", None):
            hint = "A proxy shares its model's feed. Set sync_key on the concrete model."
            yield Error("A proxy model changes sync_key.", hint, model, BAD_KEY)
        return
    if name is not None:
        for problem, hint in _faults(model):
            yield Error(f"sync_key names {name!r}, which {problem}.", hint, model, BAD_KEY)


def _faults(model: Model) -> Iterator[tuple[str, str]]:
    key = declared_key(model)
    if key is None:
        yield "is not a column of this model", "Give the name of one unique, non-null field."
        return
    if key.primary_key:
        return
    if hasattr(key, "sync_role") or is_internal(model, key.name):
        yield "the triggers keep", "Name a column of your own."
        return
    if not isinstance(key, SCOPE_TYPES):
        yield f"is a {type(key).__name__}", "Use a UUID, text or integer field."
        return
    if key.null:
        yield "can be null", "Fill the column in a migration, and then remove null=True."
    if not is_unique(key):
        hint = (
            "Set unique=True. An id stands for one row in every scope, deleted or not, so "
            "UniqueAmongLive or a conditional, deferrable or combined constraint is not enough."
        )
        yield "is not unique", hint


def primary_keys_shown(serializer: Any, model: Model) -> Iterator[Finding]:
    """A declared field keeps its meaning, though clients know the related rows by other ids."""
    found: dict[str, Model] = {}
    for output in outputs_of(serializer, model):
        related = _model_whose_primary_key_is(output, model)
        if related:
            found[output.name] = related
    return _findings(found | _taken(serializer, model))


def primary_keys_taken(serializer: Any, model: Model | None) -> Iterator[Finding]:
    """The same, for a serializer that only validates."""
    return _findings(_taken(serializer, model))


def _taken(serializer: Any, model: Model | None) -> dict[str, Model]:
    references = references_of(serializer, model)
    return {item.name: item.related for item in references if _takes_primary_key(item.item_field)}


def _findings(found: dict[str, Model]) -> Iterator[Finding]:
    for name, related in found.items():
        if has_sync_key(related):
            key = id_field(related).name
            yield Finding(
                "W321",
                f"The serializer's field {name!r} has the primary key of "
                f"{related._meta.object_name}, whose records have {key!r} as their id.",
                "Let ModelSerializer derive the field, with any queryset in extra_kwargs. Or name "
                f"{key!r} as its slug_field, lookup_field or source.",
            )


def _takes_primary_key(field: Any) -> bool:
    if isinstance(field, serializers.HyperlinkedRelatedField):
        return field.lookup_field == "pk"
    is_by_key = isinstance(field, serializers.PrimaryKeyRelatedField)
    return is_by_key and not isinstance(field, PublicIdField)


def _model_whose_primary_key_is(output: Output, model: Model) -> Model | None:
    field = getattr(output.field, "child_relation", output.field)
    last = output.steps[-1] if output.steps else None
    if isinstance(field, serializers.HyperlinkedIdentityField):
        linked = last.related_model if last else model
        return linked if _takes_primary_key(field) else None
    if last is None or not output.complete:
        return None
    if not last.is_relation:
        is_related_key = last.primary_key and len(output.steps) > 1
        return last.model if is_related_key else None
    shows_column = isinstance(last, models.ForeignKey) and field.source_attrs[-1:] == [last.attname]
    if _takes_primary_key(field) or (shows_column and last.target_field.primary_key):
        related: Model | None = last.related_model
        return related
    return None
