"""The admin's pages and actions that delete, restore and permanently remove rows."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

from django import forms
from django.contrib import admin, messages
from django.contrib.admin import helpers
from django.contrib.admin.options import TO_FIELD_VAR
from django.contrib.admin.utils import flatten_fieldsets, get_deleted_objects, unquote
from django.core.exceptions import PermissionDenied
from django.db import IntegrityError, models, router
from django.http import Http404, HttpRequest, HttpResponseRedirect
from django.template.response import TemplateResponse
from django.utils.text import capfirst
from django.utils.translation import gettext_lazy as _
from django.utils.translation import ngettext

from django_fieldspace.admin import permissions
from django_fieldspace.admin.permissions import DeletionPermissions
from django_fieldspace.backends.transactions import writing
from django_fieldspace.compat import database_of
from django_fieldspace.declarations import is_internal, is_soft
from django_fieldspace.models.deletion import Deletion, by_keys

# What the admin shows and does when rows are deleted, restored or removed for good.

Confirmation = tuple[list[Any], dict[str, int], set[str], list[str]]


class DeletedFilter(admin.SimpleListFilter):
    title = _("deletion")
    parameter_name = "show"

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, Any]]:
        return [("live", _("Live")), ("deleted", _("Deleted")), ("all", _("All"))]

    def value(self) -> str:
        return super().value() or "live"

    def choices(self, changelist: Any) -> Iterator[Any]:
        """Without Django's own first choice, which says "All" and would mean the default."""
        choices = list(super().choices(changelist))
        return iter(choices[1:])

    def queryset(
        self, request: HttpRequest, queryset: models.QuerySet[Any]
    ) -> models.QuerySet[Any]:
        if self.value() == "all":
            return queryset.filter(deleted__in=[True, False])
        return queryset.filter(deleted__in=[self.value() == "deleted"])


def describe_soft_deletion(
    model_admin: admin.ModelAdmin[Any], request: HttpRequest, objs: Iterable[Any]
) -> Confirmation:
    """Django's own summary would list rows that a soft deletion leaves alone."""
    deletion = _deletion_of(model_admin.model, objs)
    listed: list[str] = []
    counts: dict[str, int] = {}
    for model, keys in deletion.rows.items():
        if keys:
            counts[str(model._meta.verbose_name_plural)] = len(keys)
        for row in chain.from_iterable(by_keys(model, keys, deletion.using)):
            listed.append(_named(row))
    roots = list(objs)
    inquiry = permissions.Inquiry(model_admin, request, deletion.using)
    lacking = inquiry.lacking(permissions.may_delete, deletion.rows, roots)
    if not all(model_admin.has_delete_permission(request, row) for row in roots):
        lacking.add(str(model_admin.opts.verbose_name))
    listed.extend(_describe_cleared_links(deletion))
    blockers = sorted(_named(row) for row in deletion.protected | deletion.restricted)
    return listed, counts, lacking, blockers


def _deletion_of(model: type[models.Model], objs: Iterable[Any]) -> Deletion:
    if isinstance(objs, models.QuerySet):
        roots = model._base_manager.filter(pk__in=objs.values("pk"))
        return Deletion(roots, database_of(objs))
    roots = model._base_manager.filter(pk__in=[obj.pk for obj in objs])
    return Deletion(roots, router.db_for_write(model))


def lacking_to_remove(
    model_admin: admin.ModelAdmin[Any], request: HttpRequest, objs: Iterable[Any]
) -> set[str]:
    """For what removing the rows cascades to. Django asks only ``has_delete_permission()``."""
    rows = list(objs)
    if not rows:
        return set()
    using = router.db_for_write(model_admin.model, instance=rows[0])
    inquiry = permissions.Inquiry(model_admin, request, using)
    return inquiry.lacking(permissions.may_remove, permissions.of_removal(rows, using), rows)


def _describe_cleared_links(deletion: Deletion) -> Iterator[str]:
    for field, _value, held in deletion.cleared():
        if held:
            names = {
                "count": len(held),
                "models": field.model._meta.verbose_name_plural,
                "field": field.verbose_name,
            }
            yield _("Kept, with their %(field)s unlinked: %(models)s (%(count)d)") % names


@admin.action(description=_("Restore selected %(verbose_name_plural)s"), permissions=["restore"])
def restore_selected(
    model_admin: DeletionPermissions, request: HttpRequest, queryset: models.QuerySet[Any]
) -> None:
    restore_rows(model_admin, request, list(queryset.filter(deleted=True)), database_of(queryset))


def restore_rows(
    model_admin: DeletionPermissions, request: HttpRequest, rows: list[Any], using: str
) -> None:
    """All or none, with a message that says which."""
    if not all(model_admin.has_restore_permission(request, row) for row in rows):
        raise PermissionDenied
    inquiry = permissions.Inquiry(model_admin, request, using)
    try:
        with writing(using):
            for row in rows:
                restoration = permissions.of_restoration(row, using)
                lacking = inquiry.lacking(permissions.may_restore, restoration.restored, [row])
                lacking |= inquiry.lacking(permissions.may_change, restoration.relinked)
                permissions.require(lacking)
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
        permissions.require(lacking)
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


def _named(row: models.Model) -> str:
    return f"{capfirst(row._meta.verbose_name)}: {row}"


# A deleted record's page: it says so, cannot be edited, and offers to restore the record.

RESTORE_BUTTON = "_fieldspace_restore"
DELETED = _(
    "This record has been deleted, so your edits were not saved. "
    "Copy what you want to keep, then restore it."
)
BUTTONS = ("show_save", "show_save_and_continue", "show_save_and_add_another", "show_delete")


def is_deleted(obj: Any) -> bool:
    return obj is not None and is_soft(type(obj)) and bool(obj.deleted)


def is_frozen(request: HttpRequest, obj: Any) -> bool:
    """A form that was open during the deletion comes back with its edits, to be copied."""
    return is_deleted(obj) and request.method != "POST"


def refusing_form(base: Any, *, always_saved: bool = True) -> Any:
    """A row of a ``list_editable`` list is saved only if it has changed."""

    class Refusing(base):  # type: ignore[misc]
        def clean(self) -> Any:
            if is_deleted(self.instance) and (always_saved or self.has_changed()):
                raise forms.ValidationError(DELETED, code="deleted")
            return super().clean()

    return Refusing


def freeze_form(context: dict[str, Any]) -> None:
    """As Django does for someone who may only view. The permission to change is left as it is."""
    admin_form = context["adminform"]
    admin_form.readonly_fields = flatten_fieldsets(admin_form.fieldsets)
    admin_form.prepopulated_fields = []


def freeze_inline(inline: Any) -> None:
    inline.has_add_permission = False
    inline.has_change_permission = False
    inline.has_delete_permission = False
    inline.formset.extra = 0
    inline.formset.max_num = 0


def add_banner(
    model_admin: DeletionPermissions, request: HttpRequest, page: TemplateResponse, obj: Any
) -> None:
    """Our template extends whichever one the project has chosen for the page."""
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
    """The names of the foreign keys that would lead from a restored row to a deleted one."""
    stored = type(row)._base_manager.using(row._state.db).filter(pk=row.pk)
    names = []
    for field in row._meta.fields:
        if not isinstance(field, models.ForeignKey) or is_internal(type(row), field.name):
            continue
        is_gone = {f"{field.name}__deleted": True}
        if is_soft(field.remote_field.model) and stored.filter(**is_gone).exists():
            names.append(str(field.verbose_name))
    return names


def restore_view(
    model_admin: DeletionPermissions, request: HttpRequest, object_id: str
) -> HttpResponseRedirect:
    """The button posts to the record's own page, and leads back to it."""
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
