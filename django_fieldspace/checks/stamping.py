"""The check on a model's ``sync_stamping``."""

from collections.abc import Iterator, Sequence
from typing import Any

from django.apps import AppConfig
from django.core.checks import CheckMessage, Error
from django.db import models

from django_fieldspace.checks.models import models_of
from django_fieldspace.declarations import concrete, is_synced

MODES = ("commit", "write")


def check_stamping(
    app_configs: Sequence[AppConfig] | None = None, **kwargs: Any
) -> list[CheckMessage]:
    synced = filter(is_synced, models_of(app_configs))
    return [message for model in synced for message in _check_mode(model)]


def _check_mode(model: type[models.Model]) -> Iterator[CheckMessage]:
    mode = getattr(model, "sync_stamping", "commit")
    if mode not in MODES:
        hint = 'Use "commit", which is the default, or "write".'
        yield Error(f"sync_stamping is {mode!r}.", hint, model, "fieldspace.E213")
    elif mode != getattr(concrete(model), "sync_stamping", "commit"):
        hint = "A proxy shares its model's table. Set sync_stamping on the concrete model."
        yield Error("A proxy model changes sync_stamping.", hint, model, "fieldspace.E213")
