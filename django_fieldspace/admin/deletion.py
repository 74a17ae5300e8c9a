"""Deleting, restoring and permanently removing rows in the admin, and the permissions for it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import TYPE_CHECKING, Any

from django.apps import apps
from django.contrib import admin, messages
from django.contrib.admin import helpers
from django.contrib.admin.options import TO_FIELD_VAR
from django.contrib.admin.utils import (
    NestedObjects,
    flatten_fieldsets,
    get_deleted_objects,
    unquote,
)
from django.core.exceptions import PermissionDenied
from django.db import IntegrityError, models, router, transaction
from django.http import Http404, HttpRequest, HttpResponseRedirect
from django.template.response import TemplateResponse
from django.utils.text import capfirst, get_text_list
from django.utils.translation import gettext, ngettext
from django.utils.translation import gettext_lazy as _

from django_fieldspace.backends.transactions import writing
from django_fieldspace.compat import database_of
from django_fieldspace.declarations import concrete, is_internal, is_soft
from django_fieldspace.models.deletion import (
    Deletion,
    KeysByModel,
    by_keys,
    keys_of,
    keys_to,
    restore_quietly,
)
from django_fieldspace.models.tables import ClearedLink

Confirmation = tuple[list[Any], dict[str, int], set[str], list[str]]

RESTORE_BUTTON = "_fieldspace_restore"
BUTTONS = ("show_save", "show_save_and_continue", "show_save_and_add_another", "show_delete")

if TYPE_CHECKING:
    ModelAdmin = admin.ModelAdmin[Any]
    Base = ModelAdmin
else:
    ModelAdmin = admin.ModelAdmin
    Base = object

#: The permission that an admin without our mixin is asked for in place of each of ours.
FALLBACK_ACTIONS = {"restore": "change", "hard_delete": "delete"}


# Permissions


class DeletionPermissions(Base):
    """The permissions to restore and to delete permanently, for a ``ModelAdmin``."""

    def has_restore_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return self.has_change_permission(request, obj)

    def has_hard_delete_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return self.has_delete_permission(request, obj)


@dataclass(frozen=True)
class CascadePermissions:
    """Asks the admin of each model that an action reaches, about each of its rows."""

    current: ModelAdmin
    request: HttpRequest
    using: str

    def lacking(
        self, action: str, reached: KeysByModel, apart_from: Iterable[models.Model] = ()
    ) -> set[str]:
        """Return the models whose admin refuses a row. The caller checks ``apart_from`` itself."""
        settled: KeysByModel = {}
        for row in apart_from:
            settled.setdefault(concrete(type(row)), set()).add(row.pk)
        names = set()
        for model, keys in reached.items():
            unsettled = keys - settled.get(model, set())
            for asked in self._admins_of(model):
                ask = getattr(asked, f"has_{action}_permission", None)
                ask = ask or getattr(asked, f"has_{FALLBACK_ACTIONS[action]}_permission")
                rows = chain.from_iterable(by_keys(asked.model, unsettled, self.using))
                if not all(ask(self.request, row) for row in rows):
                    names.add(str(asked.opts.verbose_name))
        return names

    def _admins_of(self, model: type[models.Model]) -> Iterator[ModelAdmin]:
        """Yield the model's admin, or those of its proxies if it has none."""
        site = self.current.admin_site
        if site.is_registered(model):
            yield site.get_model_admin(model)
        elif concrete(self.current.model) is model:
            yield self.current
        else:
            for proxy in apps.get_models():
                if concrete(proxy) is model and site.is_registered(proxy):
                    yield site.get_model_admin(proxy)


def lacking_to_remove(
    model_admin: ModelAdmin, request: HttpRequest, objs: Iterable[Any]
) -> set[str]:
    """Return the models whose admin refuses a row that removing these would cascade to.

    Django's own check asks only ``has_delete_permission()``.
    """
    rows = list(objs)
    if not rows:
        return set()
    using = router.db_for_write(type(rows[0]), instance=rows[0])
    collector = NestedObjects(using=using)
    collector.collect(rows)
    reached: KeysByModel = defaultdict(set)
    for row in chain.from_iterable(collector.model_objs.values()):
        reached[concrete(type(row))].add(row.pk)
    return CascadePermissions(model_admin, request, using).lacking("hard_delete", reached, rows)


def lacking_to_delete(model_admin: ModelAdmin, request: HttpRequest, rows: list[Any]) -> set[str]:
    """Return the models whose admin refuses a row that ``delete()``, soft or not, reaches."""
    if not rows or not is_soft(type(rows[0])):
        return lacking_to_remove(model_admin, request, rows)
    model = type(rows[0])
    using = router.db_for_write(model, instance=rows[0])
    deletion = Deletion(model._base_manager.filter(pk__in=[row.pk for row in rows]), using)
    return CascadePermissions(model_admin, request, using).lacking("delete", deletion.rows, rows)


def explain_lacking(lacking: set[str]) -> str:
    names = get_text_list(sorted(lacking), gettext("and"))
    return gettext("This reaches records that your account lacks the permission for: %s.") % names


def refuse_if_lacking(lacking: set[str]) -> None:
    if lacking:
        raise PermissionDenied(explain_lacking(lacking))


# Deleting


def describe_soft_deletion(
    model_admin: ModelAdmin, request: HttpRequest, objs: Iterable[Any]
) -> Confirmation:
    """Return the confirmation page's summary. Django's would list rows that are left alone."""
    deletion = _deletion_of(model_admin.model, objs)
    listed: list[str] = []
    counts: dict[str, int] = {}
    for model, keys in deletion.rows.items():
        if keys:
            counts[str(model._meta.verbose_name_plural)] = len(keys)
        for row in chain.from_iterable(by_keys(model, keys, deletion.using)):
            listed.append(_label(row))
    roots = list(objs)
    cascade = CascadePermissions(model_admin, request, deletion.using)
    lacking = cascade.lacking("delete", deletion.rows, roots)
    if not all(model_admin.has_delete_permission(request, row) for row in roots):
        lacking.add(str(model_admin.opts.verbose_name))
    listed.extend(_describe_cleared_links(deletion))
    blockers = sorted(_label(row) for row in deletion.protected | deletion.restricted)
    return listed, counts, lacking, blockers


def _deletion_of(model: type[models.Model], objs: Iterable[Any]) -> Deletion:
    if isinstance(objs, models.QuerySet):
        roots = model._base_manager.filter(pk__in=objs.values("pk"))
        return Deletion(roots, database_of(objs))
    roots = model._base_manager.filter(pk__in=[obj.pk for obj in objs])
    return Deletion(roots, router.db_for_write(model))


def _describe_cleared_links(deletion: Deletion) -> Iterator[str]:
    for field, _value, held in deletion.cleared():
        if held:
            names = {
                "count": len(held),
                "models": field.model._meta.verbose_name_plural,
                "field": field.verbose_name,
            }
            yield _("Kept, with their %(field)s unlinked: %(models)s (%(count)d)") % names


@admin.action(
    description=_("Delete selected %(verbose_name_plural)s permanently"),
    permissions=["hard_delete"],
)
def hard_delete_selected(
    model_admin: DeletionPermissions, request: HttpRequest, queryset: models.QuerySet[Any]
) -> TemplateResponse | None:
    if not all(model_admin.has_hard_delete_permission(request, row) for row in queryset):
        raise PermissionDenied
    listed, counts, lacking, protected = get_deleted_objects(
        queryset, request, model_admin.admin_site
    )
    lacking = {str(name) for name in lacking} | lacking_to_remove(model_admin, request, queryset)
    if request.POST.get("post") and not protected:
        refuse_if_lacking(lacking)
        count = len(queryset)
        with writing(database_of(queryset)):
            model_admin.log_deletions(request, queryset)
            queryset.hard_delete()  # type: ignore[attr-defined]
        done = ngettext(
            "Permanently deleted %(count)d record.", "Permanently deleted %(count)d records.", count
        )
        model_admin.message_user(request, done % {"count": count}, messages.SUCCESS)
        return None
    context = {
        **model_admin.admin_site.each_context(request),
        "title": _("Delete permanently"),
        "subtitle": None,
        "objects_name": model_admin.opts.verbose_name_plural,
        "deletable_objects": [listed],
        "model_count": counts.items(),
        "queryset": queryset,
        "perms_lacking": lacking,
        "protected": protected,
        "opts": model_admin.opts,
        "action_checkbox_name": helpers.ACTION_CHECKBOX_NAME,
        "media": model_admin.media,
    }
    request.current_app = model_admin.admin_site.name
    return TemplateResponse(
        request, "django_fieldspace/admin/hard_delete_confirmation.html", context
    )


def _label(row: models.Model) -> str:
    return f"{capfirst(row._meta.verbose_name)}: {row}"


# Restoring


@admin.action(description=_("Restore selected %(verbose_name_plural)s"), permissions=["restore"])
def restore_selected(
    model_admin: DeletionPermissions, request: HttpRequest, queryset: models.QuerySet[Any]
) -> None:
    restore_rows(model_admin, request, list(queryset.filter(deleted=True)), database_of(queryset))


def restore_rows(
    model_admin: DeletionPermissions, request: HttpRequest, rows: list[Any], using: str
) -> None:
    """Restore all the rows or none, and tell the user which."""
    if not all(model_admin.has_restore_permission(request, row) for row in rows):
        raise PermissionDenied
    cascade = CascadePermissions(model_admin, request, using)
    try:
        with writing(using):
            for row in rows:
                restored, relinked = _preview_restore(row, using)
                lacking = cascade.lacking("restore", restored, [row])
                lacking |= cascade.lacking("change", relinked)
                refuse_if_lacking(lacking)
                row.restore()
                model_admin.log_change(request, row, "Restored.")
    except IntegrityError:
        problem = _(
            "Nothing was restored: a live record now has a unique value of “%(row)s” "
            "or of one deleted with it."
        )
        model_admin.message_user(request, problem % {"row": row}, messages.ERROR)
        return
    done = ngettext("Restored %(count)d record.", "Restored %(count)d records.", len(rows))
    level = messages.SUCCESS if rows else messages.WARNING
    model_admin.message_user(request, done % {"count": len(rows)}, level)


def restore_view(
    model_admin: DeletionPermissions, request: HttpRequest, object_id: str
) -> HttpResponseRedirect:
    """Handle the restore button, which posts to the record's own page and leads back to it."""
    to_field = request.GET.get(TO_FIELD_VAR)
    if to_field and not model_admin.to_field_allowed(request, to_field):
        raise PermissionDenied
    row = model_admin.get_object(request, unquote(object_id), to_field)
    if not model_admin.has_restore_permission(request, row):
        raise PermissionDenied
    if row is None:
        raise Http404
    using = router.db_for_write(model_admin.model, instance=row)
    restore_rows(model_admin, request, [row] if is_deleted(row) else [], using)
    return HttpResponseRedirect(request.get_full_path())


def _preview_restore(row: models.Model, using: str) -> tuple[KeysByModel, KeysByModel]:
    """Return the rows that a restore would bring back, and those that it would link again.

    It restores the row and rolls back, so the answer is exact, and so is any ``IntegrityError``.
    """
    with transaction.atomic(using):
        restored = restore_quietly(type(row)._base_manager.filter(pk=row.pk), using)
        transaction.set_rollback(True, using)
    relinked: KeysByModel = defaultdict(set)
    for model, keys in restored.items():
        for batch in by_keys(model, keys, using):
            for holders in _unlinked_from(batch, using):
                relinked[concrete(holders.model)] |= keys_of(holders, lock=False)
    return restored, relinked


def _unlinked_from(deleted: models.QuerySet[Any], using: str) -> Iterator[models.QuerySet[Any]]:
    """Yield the rows whose keys to these were cleared, and have had no other value since."""
    links = ClearedLink.objects.using(using).filter(deletion__in=deleted.values("sync_deletion"))
    if not links.exists():
        return
    for field in keys_to(deleted.model):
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
            for holders in by_keys(field.model, keys, using):
                yield holders.filter(**{field.attname: replacement})


# Showing deleted records


class DeletedFilter(admin.SimpleListFilter):
    title = _("deletion")
    parameter_name = "show"

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, Any]]:
        return [("live", _("Live")), ("deleted", _("Deleted")), ("all", _("All"))]

    def value(self) -> str:
        return super().value() or "live"

    def choices(self, changelist: Any) -> Iterator[Any]:
        """Leave out Django's first choice, which says "All" and would mean the default."""
        choices = list(super().choices(changelist))
        return iter(choices[1:])

    def queryset(
        self, request: HttpRequest, queryset: models.QuerySet[Any]
    ) -> models.QuerySet[Any]:
        if self.value() == "all":
            return queryset.filter(deleted__in=[True, False])
        return queryset.filter(deleted__in=[self.value() == "deleted"])


def is_deleted(obj: Any) -> bool:
    return obj is not None and is_soft(type(obj)) and bool(obj.deleted)


def is_read_only(request: HttpRequest, obj: Any) -> bool:
    """Whether the page shows a deleted record. A refused POST keeps its edits, to be copied."""
    return is_deleted(obj) and request.method != "POST"


def make_form_read_only(context: dict[str, Any]) -> None:
    """Show the form as Django does to a viewer, without touching the permission to change."""
    admin_form = context["adminform"]
    admin_form.readonly_fields = flatten_fieldsets(admin_form.fieldsets)
    admin_form.prepopulated_fields = []


def make_inline_read_only(inline: Any) -> None:
    inline.has_add_permission = False
    inline.has_change_permission = False
    inline.has_delete_permission = False
    inline.formset.extra = 0
    inline.formset.max_num = 0


def add_banner(
    model_admin: DeletionPermissions, request: HttpRequest, page: TemplateResponse, obj: Any
) -> None:
    """Say that the record is deleted, in a template that extends the project's own for the page."""
    page.context_data = {
        **(page.context_data or {}),
        **dict.fromkeys(BUTTONS, False),
        "save_as": False,
        "title": _("Deleted %(name)s") % {"name": model_admin.opts.verbose_name},
        "fieldspace_page": page.resolve_template(page.template_name),
        "fieldspace_may_restore": model_admin.has_restore_permission(request, obj),
        "fieldspace_deleted_parents": _deleted_parents(obj),
        "fieldspace_restore_button": RESTORE_BUTTON,
    }
    page.template_name = "django_fieldspace/admin/deleted_record.html"


def _deleted_parents(row: models.Model) -> list[str]:
    """Name the foreign keys that would lead from the restored row to a deleted one."""
    stored = type(row)._base_manager.using(row._state.db).filter(pk=row.pk)
    names = []
    for field in row._meta.fields:
        if not isinstance(field, models.ForeignKey) or is_internal(type(row), field.name):
            continue
        is_gone = {f"{field.name}__deleted": True}
        if is_soft(field.remote_field.model) and stored.filter(**is_gone).exists():
            names.append(str(field.verbose_name))
    return names
