"""Renders records to see which tables they come from. This examines what W305 cannot."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from django.db import connections, models
from rest_framework import serializers

from django_fieldspace.api.serializers.outputs import outputs_of
from django_fieldspace.api.serializers.public_ids import use_public_ids
from django_fieldspace.checks.stale_fields import shows_own_links
from django_fieldspace.declarations import concrete
from django_fieldspace.tracking.dependencies import declared_paths, reference_paths, watches_for

Model = type[models.Model]

NAME = r'(?:"[^"]+"|\w+)'
SOURCE = re.compile(rf"\b(?:FROM|JOIN)\s+({NAME}(?:\.{NAME})?)", re.IGNORECASE)
#: Generic relations read it, and its rows do not change.
CONTENT_TYPES = "django_content_type"


class NoLinks(serializers.ReadOnlyField):
    """Stands in for a list of ids, whose query would read the related table to no effect."""

    def get_attribute(self, instance: object) -> list[object]:
        return []


def describe_undeclared_reads(
    serializer: serializers.Serializer[Any], queryset: models.QuerySet[Any], ignore: Iterable[Model]
) -> str | None:
    model = concrete(queryset.model)
    references = reference_paths(model, queryset.db)
    for output in list(outputs_of(use_public_ids(serializer), model)):
        shows_id = output.complete and "__".join(step.name for step in output.steps) in references
        if (shows_id or shows_own_links(output)) and output.name == output.top_name:
            serializer.fields[output.name] = NoLinks()
    # What is loaded ahead would be read unseen, or for the sake of those ids.
    bare = queryset.select_related(None).prefetch_related(None).defer(None)
    with _tables_read() as loaded:
        rows = list(bare)
    if not rows:
        return f"There is no {model._meta.label} to render. Create some, with related rows."
    with _tables_read() as rendered:
        for row in rows:
            serializer.to_representation(row)
    read = rendered | (loaded - {_table_of(model)})
    undeclared = read - _tracked_tables(model, queryset.db) - set(map(_table_of, ignore))
    known = model._meta.apps.get_models(include_auto_created=True)
    by_table = {_table_of(other): concrete(other) for other in known}
    lines = [_describe(model, by_table[table]) for table in sorted(undeclared & set(by_table))]
    if not lines:
        return None
    heading = f"Records of {model._meta.label} read tables that sync_depends_on does not reach:"
    return "\n".join([heading, *lines])


@contextmanager
def _tables_read() -> Iterator[set[str]]:
    tables: set[str] = set()

    def note(execute: Callable[..., Any], sql: str, *arguments: Any) -> Any:
        tables.update(_plain(name) for name in SOURCE.findall(sql))
        return execute(sql, *arguments)

    with ExitStack() as stack:
        for connection in connections.all():
            stack.enter_context(connection.execute_wrapper(note))
        yield tables


def _tracked_tables(model: Model, using: str) -> set[str]:
    watches = watches_for(model, declared_paths(model), connections[using])
    tables = {_plain(watch.table) for watch in watches}
    for field in model._meta.local_many_to_many:
        if isinstance(field, models.ManyToManyField) and field.remote_field.through:
            tables.add(_table_of(field.remote_field.through))
    return tables | {CONTENT_TYPES}


def _describe(model: Model, read: Model) -> str:
    line = f"  {read._meta.db_table} ({read._meta.label})"
    names = [
        repr(field.name)
        for field in model._meta.get_fields()
        if isinstance(field.related_model, type) and concrete(field.related_model) is read
    ]
    return f"{line}, which is behind {' or '.join(names)}" if names else line


def _table_of(model: Model) -> str:
    return _plain(model._meta.db_table)


def _plain(name: str) -> str:
    return name.replace('"', "").lower()
