"""Reads a serializer to learn what its records show, and where each value comes from."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from django.db import models
from rest_framework import serializers

from django_fieldspace.api import stock
from django_fieldspace.declarations import is_internal
from django_fieldspace.query.projection import Tree

#: The fields below which there can be anything.
OPEN_ENDED = (
    serializers.JSONField,
    serializers.DictField,
    serializers.ListField,
    serializers.ReadOnlyField,
    serializers.ModelField,
)


@dataclass(frozen=True)
class Output:
    """A field that records show."""

    #: With dots, below a nested serializer.
    name: str
    field: serializers.Field[Any, Any, Any, Any]
    #: The model fields and relations that lead to its value.
    steps: tuple[Any, ...]
    #: Whether they lead all the way. A property or a method can read anything.
    complete: bool

    @property
    def top_name(self) -> str:
        return self.name.partition(".")[0]

    @property
    def relations(self) -> tuple[Any, ...]:
        """The steps whose related rows are read."""
        relations = tuple(step for step in self.steps if step.is_relation)
        return relations[:-1] if self._shows_foreign_key_itself else relations

    @property
    def _shows_foreign_key_itself(self) -> bool:
        if not self.complete or isinstance(self.field, serializers.BaseSerializer):
            return False
        last = self.steps[-1]
        if not isinstance(last, models.ForeignKey):
            return False
        if (
            isinstance(self.field, serializers.RelatedField)
            and self.field.use_pk_only_optimization()
        ):
            return True
        return self.field.source_attrs[-1] == last.attname


def output_fields(serializer: Any, model: type[models.Model]) -> dict[str, Any]:
    return {
        name: field
        for name, field in serializer.fields.items()
        if not field.write_only and not is_internal(model, name)
    }


def outputs_of(
    serializer: Any, model: type[models.Model], parent: Output | None = None
) -> Iterator[Output]:
    """Each output field, and after a nested serializer, its own fields."""
    prefix = f"{parent.name}." if parent else ""
    earlier_steps = parent.steps if parent else ()
    for name, field in output_fields(serializer, model).items():
        attributes = _attributes_read_by(field)
        steps, reached = _follow(model, attributes)
        is_method = isinstance(field, serializers.SerializerMethodField)
        followed = len(steps) == len(attributes) and not is_method
        complete = followed and bool(field.source_attrs)
        output = Output(prefix + name, field, (*earlier_steps, *steps), complete)
        yield output
        nested = getattr(field, "child", field)
        if followed and reached and isinstance(nested, serializers.Serializer):
            yield from outputs_of(nested, reached, output)


def _attributes_read_by(field: Any) -> list[str]:
    slug = getattr(getattr(field, "child_relation", field), "slug_field", None)
    if slug:
        return [*field.source_attrs, *slug.split("__")]
    return list(field.source_attrs)


def _follow(
    model: type[models.Model], attributes: Iterable[str]
) -> tuple[list[Any], type[models.Model] | None]:
    """The fields behind as many of the attributes as have one, and the model that they reach."""
    steps = []
    reached: type[models.Model] | None = model
    for attribute in attributes:
        step = field_behind(reached, attribute) if reached else None
        if step is None:
            break
        steps.append(step)
        reached = step.related_model if isinstance(step.related_model, type) else None
    return steps, reached


def field_behind(model: type[models.Model], attribute: str) -> Any:
    """The field or reverse relation that an instance's attribute stands for, or None."""
    if attribute == "pk":
        return model._meta.pk
    for field in model._meta.get_fields():
        if attribute == accessor_of(field) or attribute == getattr(field, "attname", None):
            return field
    return None


def accessor_of(step: Any) -> str:
    if isinstance(step, models.ForeignObjectRel):
        return str(step.get_accessor_name())
    return str(step.name)


def has_stock_output(field: Any) -> bool:
    """Whether DRF's own code produces the output of a field or a serializer."""
    if stock.overrides(type(field), "to_representation", "get_attribute"):
        return False
    inner = getattr(field, "child_relation", None) or getattr(field, "child", None)
    return inner is None or not stock.overrides(type(inner), "to_representation")


def are_plain(outputs: Iterable[Output]) -> bool:
    """Whether DRF's own code makes each of them, from columns and relations alone."""
    return all(output.complete and has_stock_output(output.field) for output in outputs)


def outline_of(serializer: Any, model: type[models.Model]) -> Tree:
    """The names that a whole record has, for a projection to choose from."""
    return {**_outline(output_fields(serializer, model)), "id": {}, "last_modified": {}}


def _outline(fields: Mapping[str, Any]) -> Tree:
    outline: dict[str, Tree | None] = {}
    for name, field in fields.items():
        if field.write_only:
            continue
        nested = getattr(field, "child", field)
        if isinstance(nested, serializers.Serializer):
            outline[name] = _outline(nested.fields)
        elif isinstance(field, OPEN_ENDED) or not has_stock_output(field) or field.source == "*":
            outline[name] = None
        else:
            outline[name] = {}
    return outline
