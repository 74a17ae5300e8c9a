"""System checks on what a serializer shows: related data that can go stale, and keys."""

import json
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

from django.apps import apps
from django.core.checks import CheckMessage, Error, Warning
from django.db import connections, models
from django.utils.module_loading import import_string
from rest_framework import serializers

from django_fieldspace.api import traits
from django_fieldspace.api.serializers.outputs import (
    Output,
    has_stock_output,
    outputs_of,
    references_of,
)
from django_fieldspace.api.serializers.public_ids import PublicIdField, use_public_ids
from django_fieldspace.backends.dependencies import (
    BadPath,
    Paths,
    declared_paths,
    is_covered,
    reference_paths,
    watches_for,
)
from django_fieldspace.checks.models import SCOPE_TYPES, Model, for_synced_models
from django_fieldspace.declarations import (
    concrete,
    declared_key,
    has_sync_key,
    id_field,
    is_internal,
    is_unique,
)

SQL_NAME = r'(?:"[^"]+"|\w+)'
TABLE_IN_SQL = re.compile(rf"\b(?:FROM|JOIN)\s+({SQL_NAME}(?:\.{SQL_NAME})?)", re.IGNORECASE)
#: Generic relations read it, and its rows do not change.
CONTENT_TYPES = "django_content_type"

#: Matches ``cache``, ``caches``, ``cache_key`` and ``get_cached``, but no private name of Django's.
CACHE = re.compile("(get_)?cache", re.IGNORECASE)

BAD_KEY = "fieldspace.E121"


class Finding(NamedTuple):
    """A problem with a viewset or an action."""

    number: str
    message: str
    hint: str

    def about(self, subject: str) -> CheckMessage:
        level = Warning if self.number.startswith("W") else Error
        return level(self.message, self.hint, subject, f"fieldspace.{self.number}")


# Related data that can go stale, judged by the serializer's fields


def stale_fields(serializer: Any, model: Model, accepted: Collection[str]) -> Iterator[Finding]:
    """Find the fields that show related data which ``sync_depends_on`` does not cover."""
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
        if not is_covered(model, declared, path):
            missing.setdefault(output.top_name, []).append(path)
    if not missing and not untrackable:
        return
    hints = []
    if missing:
        paths = [path for paths in missing.values() for path in paths]
        hints.append(dependency_hint(model, _without_implied(model, declared, paths)))
    for name, problem in untrackable.items():
        hints.append(f"Triggers cannot follow all of {name!r}: {problem}")
    if untrackable:
        hints.append("Stop showing that part, or call touch() when it changes.")
    names = [repr(name) for name in sorted({*missing, *untrackable})]
    listed = ", ".join(names)
    hints.append(f"To accept stale values, add {listed} to the viewset's untracked_fields.")
    subject = f"field {listed} reads" if len(names) == 1 else f"fields {listed} read"
    message = f"The serializer's {subject} related rows, whose changes do not restamp the record."
    yield Finding("W305", message, "\n\t".join(hints))


def cached_records(serializer: Any, model: Model) -> Iterator[Finding]:
    """Find a ``to_representation()`` that uses a cache, and has no stamp in its key."""
    fields = (output.field for output in outputs_of(serializer, model))
    for kind in dict.fromkeys(type(getattr(item, "child", item)) for item in (serializer, *fields)):
        used = traits.names_used_by(kind, "to_representation")
        if "last_modified" not in used and any(map(CACHE.match, used)):
            yield Finding(
                "W326",
                f"{kind.__name__}.to_representation() uses a cache. After a change, clients can be "
                "sent the old body under the new stamp, and would keep it.",
                "Put the instance's last_modified in the cache's key, or stop caching there.",
            )


def dependency_hint(model: Model, added: Iterable[str]) -> str:
    """Return the hint that gives a model's ``sync_depends_on`` with these paths added."""
    line = f"sync_depends_on = {json.dumps([*declared_paths(model), *added], ensure_ascii=False)}"
    return f"Put this on {model._meta.object_name}, then make a migration: {line}"


def shows_own_links(output: Output) -> bool:
    """Whether it shows only the ids in the model's own many-to-many, which need no declaration."""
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


def _without_implied(model: Model, declared: list[str], paths: list[str]) -> list[str]:
    kept = list(dict.fromkeys(paths))
    for path in list(kept):
        others = [other for other in kept if other != path]
        if is_covered(model, [*declared, *others], path):
            kept = others
    return kept


# The same, judged by the queries that rendering makes


class NoLinks(serializers.ReadOnlyField):
    """Stands in for a list of ids, whose query would read the related table to no effect."""

    def get_attribute(self, instance: object) -> list[object]:
        return []


def describe_undeclared_reads(
    serializer: serializers.Serializer[Any], queryset: models.QuerySet[Any], ignore: Iterable[Model]
) -> str | None:
    """Render the rows, and describe the undeclared tables that this read, if any.

    This finds the reads that W305 cannot see in the serializer's fields.
    """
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
    lines = [
        _describe_table(model, by_table[table]) for table in sorted(undeclared & set(by_table))
    ]
    if not lines:
        return None
    heading = f"Records of {model._meta.label} read tables that sync_depends_on does not reach:"
    return "\n".join([heading, *lines])


@contextmanager
def _tables_read() -> Iterator[set[str]]:
    tables: set[str] = set()

    def note(execute: Callable[..., Any], sql: str, *arguments: Any) -> Any:
        tables.update(_unquoted(name) for name in TABLE_IN_SQL.findall(sql))
        return execute(sql, *arguments)

    with ExitStack() as stack:
        for connection in connections.all():
            stack.enter_context(connection.execute_wrapper(note))
        yield tables


def _tracked_tables(model: Model, using: str) -> set[str]:
    watches = watches_for(model, declared_paths(model), connections[using])
    tables = {_unquoted(watch.table) for watch in watches}
    for field in model._meta.local_many_to_many:
        if isinstance(field, models.ManyToManyField) and field.remote_field.through:
            tables.add(_table_of(field.remote_field.through))
    return tables | {CONTENT_TYPES}


def _describe_table(model: Model, read: Model) -> str:
    line = f"  {read._meta.db_table} ({read._meta.label})"
    names = [
        repr(field.name)
        for field in model._meta.get_fields()
        if isinstance(field.related_model, type) and concrete(field.related_model) is read
    ]
    return f"{line}, which is behind {' or '.join(names)}" if names else line


def _table_of(model: Model) -> str:
    return _unquoted(model._meta.db_table)


def _unquoted(name: str) -> str:
    return name.replace('"', "").lower()


# ``sync_key``, and the fields that use a primary key in its place


def check_key(model: Model) -> Iterator[CheckMessage]:
    name = getattr(model, "sync_key", None)
    if model._meta.proxy:
        if name != getattr(concrete(model), "sync_key", None):
            hint = "A proxy shares its model's feed. Set sync_key on the concrete model."
            yield Error("A proxy model changes sync_key.", hint, model, BAD_KEY)
        return
    if name is not None:
        for problem, hint in _key_problems(model):
            yield Error(f"sync_key names {name!r}, which {problem}.", hint, model, BAD_KEY)


check_keys = for_synced_models(check_key)


def _key_problems(model: Model) -> Iterator[tuple[str, str]]:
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
    """Find the fields that show or take the primary key of a model that has a ``sync_key``.

    A declared field keeps its meaning, though clients know the related rows by other ids.
    """
    found: dict[str, Model] = {}
    for output in outputs_of(serializer, model):
        related = _model_whose_primary_key_is(output, model)
        if related:
            found[output.name] = related
    return _primary_key_findings(found | _relations_taken_by_pk(serializer, model))


def primary_keys_taken(serializer: Any, model: Model | None) -> Iterator[Finding]:
    """Find the fields that take such a primary key, in a serializer that only validates."""
    return _primary_key_findings(_relations_taken_by_pk(serializer, model))


def _relations_taken_by_pk(serializer: Any, model: Model | None) -> dict[str, Model]:
    references = references_of(serializer, model)
    return {item.name: item.related for item in references if _takes_primary_key(item.item_field)}


def _primary_key_findings(found: dict[str, Model]) -> Iterator[Finding]:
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
