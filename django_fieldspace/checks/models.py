"""System checks on the models that inherit a mixin."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from django.apps import AppConfig, apps
from django.core.checks import CheckMessage, Error, Warning
from django.db import connections, models, router

from django_fieldspace.access import Rule
from django_fieldspace.backends.dependencies import BadPath, Paths, Reach
from django_fieldspace.backends.rules import RuleReader
from django_fieldspace.declarations import (
    AnyField,
    BrokenPath,
    as_rule,
    concrete,
    follow,
    id_field,
    is_soft,
    is_synced,
    scope_field,
    scope_path,
    value_field,
)
from django_fieldspace.models import (
    LastModifiedMixin,
    LiveManager,
    ShareableMixin,
    SoftDeleteMixin,
    SyncQuerySet,
    UniqueAmongLive,
)
from django_fieldspace.models.managers import displaced_default, displaced_managers, hides_deleted
from django_fieldspace.models.mixins import MANAGED_MIXINS

Model = type[models.Model]
#: Python and both databases write these as the same text, which is how a tombstone names its scope.
SCOPE_TYPES = (models.IntegerField, models.CharField, models.TextField, models.UUIDField)

BAD_DEPENDENCY = "fieldspace.E120"
BAD_RULE = "fieldspace.E122"
RULE_OPTIONS = ("sync_readers", "sync_writers")

STAMPING_MODES = ("commit", "write")


def models_of(app_configs: Sequence[AppConfig] | None) -> list[Model]:
    if app_configs is None:
        app_configs = list(apps.get_app_configs())
    return [model for config in app_configs for model in config.get_models()]


def uses_mixin(model: Model) -> bool:
    return issubclass(model, LastModifiedMixin | SoftDeleteMixin)


def databases_of(app_configs: Sequence[AppConfig] | None) -> list[str]:
    """Return the aliases that the models with a mixin are written to."""
    aliases = {router.db_for_write(model) for model in models_of(app_configs) if uses_mixin(model)}
    return sorted(aliases)


def for_synced_models(check: Callable[[Model], Iterator[CheckMessage]]) -> Callable[..., Any]:
    """Make a system check that runs ``check`` on each synced model."""

    def run(app_configs: Sequence[AppConfig] | None = None, **kwargs: Any) -> list[CheckMessage]:
        synced = filter(is_synced, models_of(app_configs))
        return [message for model in synced for message in check(model)]

    return run


def check_models(
    app_configs: Sequence[AppConfig] | None = None, **kwargs: Any
) -> list[CheckMessage]:
    return [message for model in models_of(app_configs) for message in check_model(model)]


def check_model(model: Model) -> Iterator[CheckMessage]:
    unique_among_live = any(isinstance(item, UniqueAmongLive) for item in model._meta.constraints)
    if unique_among_live and not is_soft(model):
        message = "UniqueAmongLive is on a model with no soft deletion."
        hint = "Inherit SoftDeleteMixin or SyncModel, or use a plain UniqueConstraint."
        yield Error(message, hint, model, "fieldspace.E108")
    if issubclass(model, ShareableMixin) and not issubclass(model, LastModifiedMixin):
        message = "Only a synced model can be shared."
        yield Error(message, "Inherit SyncModel too.", model, "fieldspace.E110")
    for option in RULE_OPTIONS:
        if getattr(model, option, None) and not issubclass(model, LastModifiedMixin):
            message = f"{option} has no effect on a model that is not synced."
            yield Warning(message, "Inherit LastModifiedMixin.", model, "fieldspace.W123")
    if not uses_mixin(model):
        return
    structure = list(_check_structure(model))
    if structure:
        yield from structure
        return
    if not model._meta.proxy:
        yield from _check_inherited_managers(model)
    if is_soft(model):
        yield from _check_managers(model)
        if not model._meta.proxy:
            yield from _check_uniqueness(model)
    if is_synced(model):
        yield from _check_scope(model)
        yield from _check_through_models(model)


def _check_structure(model: Model) -> Iterator[CheckMessage]:
    meta = concrete(model)._meta
    if meta.parents:
        hint = (
            "A write to the other table would not be stamped. "
            "Use an abstract base class or a OneToOneField."
        )
        yield Error("Multi-table inheritance is not supported.", hint, model, "fieldspace.E103")
        return
    if isinstance(meta.pk, models.CompositePrimaryKey):
        hint = (
            "A record has one id. "
            "Add a key column, and keep the combination unique with a constraint."
        )
        yield Error("A composite primary key is not supported.", hint, model, "fieldspace.E105")
    present = {field.name: field for field in meta.fields}
    for mixin in (LastModifiedMixin, SoftDeleteMixin):
        if not issubclass(model, mixin):
            continue
        for field in mixin._meta.fields:
            if not isinstance(present.get(field.name), type(field.clone())):
                message = f"The field {field.name!r} replaces that of {mixin.__name__}."
                hint = "Rename your own field first, in a migration of its own."
                yield Error(message, hint, model, "fieldspace.E106")


def _check_managers(model: Model) -> Iterator[CheckMessage]:
    hint = (
        "Subclass LiveManager, or use LiveManager.from_queryset() with a subclass of SyncQuerySet."
    )
    candidates = (model._default_manager, getattr(model, "objects", None))
    everyday = {manager.name: manager for manager in candidates if manager}
    for name, manager in everyday.items():
        try:
            rows = manager.get_queryset()
        except Exception as error:  # It needs a request or a tenant.
            message = f"The manager {name!r} was not checked, as it raises {error!r} here."
            remedy = "See that it is based on LiveManager, and silence fieldspace.W112."
            if not isinstance(manager, LiveManager):
                yield Warning(message, remedy, model, "fieldspace.W112")
            continue
        if not hides_deleted(rows) and "deleted" not in str(rows.query.where):
            yield Error(f"The manager {name!r} shows deleted rows.", hint, model, "fieldspace.E102")
        elif not isinstance(rows, SyncQuerySet):
            message = f"delete() through the manager {name!r} removes rows for good."
            yield Error(message, hint, model, "fieldspace.E102")
    if model._meta.base_manager_name and hides_deleted(model._base_manager.get_queryset()):
        hint = (
            "Remove Meta.base_manager_name, or set it to 'all_objects'. "
            "Saving and restoring need every row."
        )
        yield Error("The base manager hides deleted rows.", hint, model, "fieldspace.E107")


def _check_inherited_managers(model: Model) -> Iterator[CheckMessage]:
    for displaced in displaced_managers(model, MANAGED_MIXINS):
        name = displaced.theirs.name
        message = (
            f"The mixin replaces the manager {name!r} of {displaced.base.__name__}, "
            "so the rows that it left out now show."
        )
        hint = (
            f"Set {name} on {model.__name__} itself: to a subclass of both "
            f"{type(displaced.theirs).__name__} and LiveManager to keep its filter, or to "
            "LiveManager() to drop it. Clients get no tombstone for a row that a filter hides."
        )
        yield Warning(message, hint, model, "fieldspace.W111")
    default = displaced_default(model, MANAGED_MIXINS)
    if default:
        message = (
            f"The mixin's {default.ours.name!r} is the default manager, "
            f"in place of {default.theirs.name!r} of {default.base.__name__}."
        )
        hint = "Set Meta.default_manager_name to the one that you want."
        yield Warning(message, hint, model, "fieldspace.W111")


def _check_uniqueness(model: Model) -> Iterator[CheckMessage]:
    one_to_ones = [[field.name] for field in model._meta.fields if field.one_to_one]
    for fields in _unique_among_all_rows(model):
        if list(fields) == [id_field(model).name]:  # A new record takes a deleted one's place.
            continue
        message = (
            f"Deleted rows keep their unique {', '.join(fields)}, "
            "so a client cannot use the value again."
        )
        constraint = f"UniqueAmongLive(fields={list(fields)}, name=...) in Meta.constraints"
        hint = f"Replace it with {constraint}."
        if list(fields) in one_to_ones:
            hint = (
                f"A OneToOneField is always unique. Make it a ForeignKey, and put {constraint}. "
                "Its reverse accessor is then a manager, with at most one row."
            )
        yield Warning(message, hint, model, "fieldspace.W101")


def _unique_among_all_rows(model: Model) -> Iterator[Sequence[str]]:
    for field in model._meta.fields:
        if field.unique and not field.primary_key:
            yield [field.name]
    yield from model._meta.unique_together
    for item in model._meta.constraints:
        if isinstance(item, models.UniqueConstraint) and "deleted" not in str(item.condition):
            yield item.fields or [item.name]


def _check_scope(model: Model) -> Iterator[CheckMessage]:
    name = getattr(model, "sync_scope", None)
    field = scope_field(model)
    if name != getattr(model._meta.concrete_model, "sync_scope", None):
        hint = "A proxy shares its model's feed. Set sync_scope on the concrete model."
        yield Error("A proxy model changes sync_scope.", hint, model, "fieldspace.E104")
    elif scope_path(model):
        yield from _check_scope_path(model)
    elif name is not None and field is None:
        message = f"sync_scope names {name!r}, which is not a field."
        hint = "Name a column of this model, or a path of forward keys such as 'project__team'."
        yield Error(message, hint, model, "fieldspace.E104")
    elif field is not None and not _can_be_scope(field):
        message = f"{name!r} is of a type that cannot be a scope."
        hint = "Use a foreign key, or an integer, text or UUID field."
        yield Error(message, hint, model, "fieldspace.E104")


def _check_scope_path(model: Model) -> Iterator[CheckMessage]:
    try:
        steps = follow(model)
        for step in steps[1:]:
            _require_watchable(model, step)
        end = steps[-1]
        if not _can_be_scope(end):
            hint = "End at a foreign key, or an integer, text or UUID field."
            raise BrokenPath(end.name, "is of a type that cannot be a scope", hint)
    except BrokenPath as broken:
        message = f"sync_scope is {scope_path(model)!r}, and {broken}."
        yield Error(message, broken.hint, model, "fieldspace.E104")


def _require_watchable(model: Model, step: AnyField) -> None:
    """Raise ``BrokenPath`` if triggers could not keep up with this step of a scope's path."""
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


def _can_be_scope(field: AnyField) -> bool:
    if isinstance(field.related_model, str):
        return True  # Django's own check reports a relation to a model that does not exist.
    return isinstance(value_field(field), SCOPE_TYPES)


def _check_through_models(model: Model) -> Iterator[CheckMessage]:
    for field in model._meta.local_many_to_many:
        through = field.remote_field.through
        if isinstance(through, type) and is_soft(through):
            message = (
                f"The through model of {field.name!r} is soft-deletable, "
                "so removed links still show."
            )
            hint = f"Give {through.__name__} LastModifiedMixin alone."
            yield Warning(message, hint, model, "fieldspace.W109")


def check_declaration(model: Model) -> Iterator[CheckMessage]:
    """Check a model's ``sync_depends_on``."""
    declared = getattr(model, "sync_depends_on", ())
    if model._meta.proxy:
        if declared != getattr(concrete(model), "sync_depends_on", ()):
            hint = "A proxy shares its model's feed. Set sync_depends_on on the concrete model."
            yield Error("A proxy model changes sync_depends_on.", hint, model, BAD_DEPENDENCY)
        return
    is_list = isinstance(declared, list | tuple)
    if not is_list or not all(isinstance(path, str) for path in declared):
        hint = 'Use a list of paths, such as ["author__username"].'
        yield Error(f"sync_depends_on is {declared!r}.", hint, model, BAD_DEPENDENCY)
        return
    for path in declared:
        try:
            reaches = Paths(model._meta.apps).follow(model, path)
            remedy = "Leave it out, and call touch() when its rows change."
            _require_one_database(model, reaches, remedy)
        except BadPath as error:
            message = f"sync_depends_on has {path!r}, but {error}"
            yield Error(message, error.remedy, model, BAD_DEPENDENCY)


def _check_rules(model: Model) -> Iterator[CheckMessage]:
    for option in RULE_OPTIONS:
        declared = getattr(model, option, ())
        if model._meta.proxy:
            if declared != getattr(concrete(model), option, ()):
                hint = f"A proxy shares its model's feed. Set {option} on the concrete model."
                yield Error(f"A proxy model changes {option}.", hint, model, BAD_RULE)
        elif not isinstance(declared, list | tuple) or not all(map(as_rule, declared)):
            hint = 'Use a list of paths and rules: ["owner", Rule("members", when=Q(open=True))].'
            yield Error(f"{option} is {declared!r}.", hint, model, BAD_RULE)
        else:
            for rule in filter(None, map(as_rule, declared)):
                yield from _check_rule(model, option, rule)


def _check_rule(model: Model, option: str, rule: Rule) -> Iterator[CheckMessage]:
    try:
        layout = RuleReader(model, connections[router.db_for_write(model)]).read(rule, False)
        _require_one_database(model, layout.reaches, "Keep all the rule's models in one database.")
    except BadPath as error:
        yield Error(f"{option} has {rule.path!r}, but {error}", error.remedy, model, BAD_RULE)


def _require_one_database(model: Model, reaches: Iterable[Reach], remedy: str) -> None:
    using = router.db_for_write(model)
    for related in (join.far.model for reach in reaches for join in reach.joins):
        is_elsewhere = router.db_for_write(related) != using
        if is_elsewhere and not router.allow_migrate_model(using, related):
            problem = f"{related._meta.label} is in another database, which triggers cannot reach."
            raise BadPath(problem, remedy)


def _check_stamping_mode(model: Model) -> Iterator[CheckMessage]:
    mode = getattr(model, "sync_stamping", "commit")
    if mode not in STAMPING_MODES:
        hint = 'Use "commit", which is the default, or "write".'
        yield Error(f"sync_stamping is {mode!r}.", hint, model, "fieldspace.E213")
    elif mode != getattr(concrete(model), "sync_stamping", "commit"):
        hint = "A proxy shares its model's table. Set sync_stamping on the concrete model."
        yield Error("A proxy model changes sync_stamping.", hint, model, "fieldspace.E213")


check_dependencies = for_synced_models(check_declaration)
check_rules = for_synced_models(_check_rules)
check_stamping = for_synced_models(_check_stamping_mode)
