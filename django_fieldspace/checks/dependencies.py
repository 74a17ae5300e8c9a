"""The check on a model's ``sync_depends_on``."""

from collections.abc import Iterator, Sequence
from typing import Any

from django.apps import AppConfig
from django.core.checks import CheckMessage, Error
from django.db import models, router

from django_fieldspace.checks.models import models_of
from django_fieldspace.declarations import concrete, is_synced
from django_fieldspace.tracking.dependencies_paths import BadPath, Paths

BAD_DEPENDENCY = "fieldspace.E120"


def check_dependencies(
    app_configs: Sequence[AppConfig] | None = None, **kwargs: Any
) -> list[CheckMessage]:
    synced = filter(is_synced, models_of(app_configs))
    return [message for model in synced for message in check_declaration(model)]


def check_declaration(model: type[models.Model]) -> Iterator[CheckMessage]:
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
            _follow_in_one_database(model, path)
        except BadPath as error:
            message = f"sync_depends_on has {path!r}, but {error}"
            yield Error(message, error.remedy, model, BAD_DEPENDENCY)


def _follow_in_one_database(model: type[models.Model], path: str) -> None:
    reaches = Paths(model._meta.apps).follow(model, path)
    using = router.db_for_write(model)
    for related in (join.far.model for reach in reaches for join in reach.joins):
        is_elsewhere = router.db_for_write(related) != using
        if is_elsewhere and not router.allow_migrate_model(using, related):
            problem = f"{related._meta.label} is in another database, which triggers cannot reach."
            raise BadPath(problem, "Leave it out, and call touch() when its rows change.")
