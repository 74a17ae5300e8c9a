"""Asks the admin of each model that an action reaches, about each of its rows."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import TYPE_CHECKING, Any

from django.apps import apps
from django.contrib import admin
from django.core.exceptions import PermissionDenied
from django.db import models
from django.http import HttpRequest
from django.utils.text import get_text_list
from django.utils.translation import gettext as _

from django_fieldspace.declarations import concrete
from django_fieldspace.models import relations
from django_fieldspace.models.relations import KeysByModel

if TYPE_CHECKING:
    ModelAdmin = admin.ModelAdmin[Any]
    Base = ModelAdmin
else:
    ModelAdmin = admin.ModelAdmin
    Base = object

Question = Callable[[ModelAdmin, HttpRequest, models.Model], bool]


class DeletionPermissions(Base):
    """What restoring and deleting permanently ask of a ``ModelAdmin``."""

    def has_restore_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return self.has_change_permission(request, obj)

    def has_hard_delete_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return self.has_delete_permission(request, obj)


def may_change(asked: ModelAdmin, request: HttpRequest, row: models.Model) -> bool:
    return asked.has_change_permission(request, row)


def may_delete(asked: ModelAdmin, request: HttpRequest, row: models.Model) -> bool:
    return asked.has_delete_permission(request, row)


def may_restore(asked: ModelAdmin, request: HttpRequest, row: models.Model) -> bool:
    """An admin without our mixin can have the method too."""
    ask = getattr(asked, "has_restore_permission", asked.has_change_permission)
    return bool(ask(request, row))


def may_remove(asked: ModelAdmin, request: HttpRequest, row: models.Model) -> bool:
    ask = getattr(asked, "has_hard_delete_permission", asked.has_delete_permission)
    return bool(ask(request, row))


class Inquiry:
    """One request's questions, for an action that begins on one admin's page."""

    def __init__(self, current: ModelAdmin, request: HttpRequest, using: str) -> None:
        self.current = current
        self.request = request
        self.using = using

    def lacking(
        self, question: Question, reached: KeysByModel, apart_from: Iterable[models.Model] = ()
    ) -> set[str]:
        """The names of the models whose admin refuses a row. The caller asks for ``apart_from``."""
        settled: KeysByModel = {}
        for row in apart_from:
            settled.setdefault(concrete(type(row)), set()).add(row.pk)
        names = set()
        for model, keys in reached.items():
            unsettled = keys - settled.get(model, set())
            for asked in self._admins_of(model):
                rows = chain.from_iterable(relations.by_keys(asked.model, unsettled, self.using))
                if not all(question(asked, self.request, row) for row in rows):
                    names.add(str(asked.opts.verbose_name))
        return names

    def _admins_of(self, model: type[models.Model]) -> Iterator[ModelAdmin]:
        """A model that has no admin of its own is left to those of its proxies."""
        site = self.current.admin_site
        if site.is_registered(model):
            yield site.get_model_admin(model)
        elif concrete(self.current.model) is model:
            yield self.current
        else:
            for proxy in apps.get_models():
                if concrete(proxy) is model and site.is_registered(proxy):
                    yield site.get_model_admin(proxy)


def explain(lacking: set[str]) -> str:
    names = get_text_list(sorted(lacking), _("and"))
    return _("This reaches records that your account lacks the permission for: %s.") % names


def require(lacking: set[str]) -> None:
    if lacking:
        raise PermissionDenied(explain(lacking))
