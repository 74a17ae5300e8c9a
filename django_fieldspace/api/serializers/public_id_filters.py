"""Has the filters that a ``FilterSet`` derives take the ids that records show."""

from __future__ import annotations

from typing import Any

from django_filters import filters
from django_filters.utils import get_model_field

from django_fieldspace.declarations import has_sync_key, id_field


def filter_by_public_ids(filterset: Any) -> None:
    """Change an instance, which has its own copy of each filter. Declared ones stay as they are."""
    model = filterset.queryset.model
    for name, derived in list(filterset.filters.items()):
        if name in filterset.declared_filters or not derived.field_name:
            continue
        field = get_model_field(model, derived.field_name)
        if field is None:
            continue
        if isinstance(derived, filters.QuerySetRequestMixin):
            _convert_choice(derived, field.related_model)
        elif field.name == "id" and field is field.model._meta.pk and has_sync_key(field.model):
            key = id_field(field.model)
            path = derived.field_name.removesuffix("id") + key.name
            replacement = filterset.filter_for_field(key, path, derived.lookup_expr)
            replacement.model = model
            replacement.parent = filterset
            filterset.filters[name] = replacement


def _convert_choice(derived: Any, related: Any) -> None:
    if related is None or not has_sync_key(related):
        return
    key = id_field(related).name
    derived.extra["to_field_name"] = key
    if isinstance(derived, filters.ModelMultipleChoiceFilter):  # It filters by value, not by row.
        derived.field_name += f"__{key}"
