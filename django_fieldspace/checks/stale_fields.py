"""Finds the serializer fields that show related data which ``sync_depends_on`` does not cover."""

import json
from collections.abc import Collection, Iterable, Iterator
from typing import Any

from django.apps import apps
from django.db import connections, models, router
from django.utils.module_loading import import_string
from rest_framework import serializers

from django_fieldspace.api.serializers.outputs import Output, has_stock_output, outputs_of
from django_fieldspace.checks.findings import Finding
from django_fieldspace.declarations import has_sync_key, id_field
from django_fieldspace.tracking.dependencies import (
    Watch,
    covers,
    declared_paths,
    reference_paths,
    watches_for,
)
from django_fieldspace.tracking.dependencies_paths import BadPath, Paths

Model = type[models.Model]


def stale_fields(serializer: Any, model: Model, accepted: Collection[str]) -> Iterator[Finding]:
    declared = declared_paths(model)
    missing: dict[str, list[str]] = {}
    untrackable: dict[str, BadPath] = {}
    for output in outputs_of(serializer, model):
        if output.top_name in accepted or not output.relations or shows_own_links(output):
            continue
        path = _path_read_by(output)
        try:
            Paths(model._meta.apps).follow(model, path)
        except BadPath as error:
            untrackable[output.top_name] = error
            continue
        if not _covers(model, declared, path):
            missing.setdefault(output.top_name, []).append(path)
    # One line serves all the fields, so that pasting any of the hints is enough.
    added = _fewest(model, declared, [path for paths in missing.values() for path in paths])
    line = f"sync_depends_on = {json.dumps([*declared, *added], ensure_ascii=False)}"
    for name in sorted({*missing, *untrackable}):
        hints = []
        if name in missing:
            hints.append(f"Put this on {model._meta.object_name}, then make a migration: {line}")
        if name in untrackable:
            hints.append(f"Triggers cannot follow all of it: {untrackable[name]}")
            hints.append("Stop showing that part, or call touch() when it changes.")
        hints.append(f"To accept stale values, add {name!r} to the viewset's untracked_fields.")
        message = (
            f"The serializer's field {name!r} reads related rows, "
            "whose changes do not restamp the record."
        )
        yield Finding("W305", message, "\n\t".join(hints))


def shows_own_links(output: Output) -> bool:
    """The ids in the model's own many-to-many field need no declaration."""
    is_own_link = len(output.steps) == 1 and isinstance(output.steps[0], models.ManyToManyField)
    return is_own_link and _shows_only_keys(output)


def _shows_only_keys(output: Output) -> bool:
    field = getattr(output.field, "child_relation", output.field)
    return isinstance(field, serializers.RelatedField) and field.use_pk_only_optimization()


def _path_read_by(output: Output) -> str:
    names = [step.name for step in output.steps]
    last = output.steps[-1]
    if not last.is_relation:
        return "__".join(names)
    if len(output.relations) < len(output.steps):  # It shows the key, and not the row.
        return "__".join([*names[:-1], last.attname])
    nested = getattr(output.field, "child", output.field)
    item_field = getattr(output.field, "child_relation", output.field)
    # A nested serializer's own fields are outputs too, and name the columns.
    lists_its_fields = isinstance(nested, serializers.Serializer) and has_stock_output(output.field)
    if output.complete and (lists_its_fields or _shows_only_keys(output)):
        names.append("pk")
    elif output.complete and _links_by_id(item_field, last.related_model):
        names.append(id_field(last.related_model).name)
    elif _is_tag_list(output.field):
        names.append("name")
    return "__".join(names)


def _links_by_id(field: object, related: Model) -> bool:
    is_link = isinstance(field, serializers.HyperlinkedRelatedField)
    return (
        is_link and has_sync_key(related) and vars(field)["lookup_field"] == id_field(related).name
    )


def _is_tag_list(field: object) -> bool:
    if not apps.is_installed("taggit"):
        return False
    return type(field) is import_string("taggit.serializers.TagListSerializerField")


def _fewest(model: Model, declared: list[str], paths: list[str]) -> list[str]:
    """Without the paths that the others imply."""
    kept = list(dict.fromkeys(paths))
    for path in list(kept):
        others = [other for other in kept if other != path]
        if _covers(model, [*declared, *others], path):
            kept = others
    return kept


def _covers(model: Model, declared: Iterable[str], path: str) -> bool:
    implied = reference_paths(model, router.db_for_write(model))
    return covers(_watches(model, [*declared, *implied]), _watches(model, [path]))


def _watches(model: Model, paths: Iterable[str]) -> tuple[Watch, ...]:
    return watches_for(model, paths, connections[router.db_for_write(model)])
