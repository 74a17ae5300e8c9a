"""A deleted record's page: it says so, cannot be edited, and offers to restore the record."""

from __future__ import annotations

from typing import Any

from django import forms
from django.contrib.admin.options import TO_FIELD_VAR
from django.contrib.admin.utils import flatten_fieldsets, unquote
from django.core.exceptions import PermissionDenied
from django.db import models, router
from django.http import Http404, HttpRequest, HttpResponseRedirect
from django.template.response import TemplateResponse
from django.utils.translation import gettext_lazy as _

from django_fieldspace.admin import deletion
from django_fieldspace.admin.permissions import DeletionPermissions
from django_fieldspace.declarations import is_internal, is_soft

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
    deletion.restore_rows(model_admin, request, [row] if is_deleted(row) else [], using)
    return HttpResponseRedirect(request.get_full_path())
