"""Finds the rows that an admin action would change, and checks permission for each."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import TYPE_CHECKING, Any

from django.apps import apps
from django.contrib import admin
from django.contrib.admin.utils import NestedObjects
from django.core.exceptions import PermissionDenied
from django.db import models, transaction
from django.http import HttpRequest
from django.utils.text import get_text_list
from django.utils.translation import gettext as _

from django_fieldspace.declarations import concrete
from django_fieldspace.models import deletion
from django_fieldspace.models.deletion import KeysByModel, restore_quietly
from django_fieldspace.models.tables import ClearedLink

# Asks the admin of each model that an action reaches, about each of its rows.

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
                rows = chain.from_iterable(deletion.by_keys(asked.model, unsettled, self.using))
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


# Works out which rows an action would reach, without changing any.


@dataclass(frozen=True)
class Restoration:
    restored: KeysByModel
    #: The rows whose foreign keys are put back.
    relinked: KeysByModel


def of_removal(rows: Iterable[models.Model], using: str) -> KeysByModel:
    """The rows, and all that Django's cascade would remove with them."""
    collector = NestedObjects(using=using)
    collector.collect(list(rows))
    reached: KeysByModel = defaultdict(set)
    for found in collector.model_objs.values():
        for row in found:
            reached[concrete(type(row))].add(row.pk)
    return reached


def of_restoration(row: models.Model, using: str) -> Restoration:
    """Restores the row and takes that back, so that the answer cannot differ from the deed.

    Raises the ``IntegrityError`` that restoring it would.
    """
    with transaction.atomic(using):
        restored = restore_quietly(type(row)._base_manager.filter(pk=row.pk), using)
        transaction.set_rollback(True, using)
    relinked: KeysByModel = defaultdict(set)
    for model, keys in restored.items():
        for batch in deletion.by_keys(model, keys, using):
            for holders in _unlinked_from(batch, using):
                relinked[concrete(holders.model)] |= deletion.keys_of(holders, lock=False)
    return Restoration(restored, relinked)


def _unlinked_from(deleted: models.QuerySet[Any], using: str) -> Iterator[models.QuerySet[Any]]:
    """The rows whose keys to these were cleared, and have not been given another value since."""
    links = ClearedLink.objects.using(using).filter(deletion__in=deleted.values("sync_deletion"))
    if not links.exists():
        return
    for field in deletion.keys_to(deleted.model):
        targets = deleted.values_list(field.target_field.attname, flat=True)
        of_field = links.filter(
            model=field.model._meta.label_lower,
            field=field.name,
            target__in=[str(target) for target in targets],
        )
        record_ids: defaultdict[str | None, list[str]] = defaultdict(list)
        for replacement, record_id in of_field.values_list("replacement", "record_id"):
            record_ids[replacement].append(record_id)
        for replacement, keys in record_ids.items():
            for holders in deletion.by_keys(field.model, keys, using):
                yield holders.filter(**{field.attname: replacement})
