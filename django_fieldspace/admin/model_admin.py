"""The ``ModelAdmin`` mixin."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

from django.contrib import admin
from django.contrib.admin.options import IS_POPUP_VAR
from django.db import models, router
from django.http import HttpRequest
from django.utils import formats, timezone
from django.utils.html import format_html
from django.utils.translation import gettext_lazy as _

from django_fieldspace.admin import deletion, sharing, staleness
from django_fieldspace.models.managers import with_deleted
from django_fieldspace.models.relations import is_soft
from django_fieldspace.tracking.layout import is_shareable, is_synced
from django_fieldspace.tracking.transactions import writing

if TYPE_CHECKING:
    Base = admin.ModelAdmin[Any]
else:
    Base = object


class SyncAdminMixin(Base):
    """Put this before ``ModelAdmin``, for a model with either mixin or both."""

    def __init__(self, model: type[models.Model], admin_site: admin.AdminSite) -> None:
        super().__init__(model, admin_site)
        self._soft, self._synced = is_soft(model), is_synced(model)
        if self._soft:
            if self.actions is not None:
                self.actions = [*self.actions, deletion.restore_selected, deletion.hard_delete_selected]
            for name in ("delete_confirmation", "delete_selected_confirmation"):
                if getattr(self, f"{name}_template") is None:
                    setattr(self, f"{name}_template", f"django_fieldspace/admin/{name}.html")

    def has_restore_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return self.has_change_permission(request, obj)

    def has_hard_delete_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return self.has_delete_permission(request, obj)

    @admin.display(description=_("last modified"), ordering="last_modified")
    def last_modified_at(self, obj: Any) -> str:
        if not obj.last_modified:
            return self.get_empty_value_display()
        moment = timezone.localtime(datetime.fromtimestamp(obj.last_modified / 1000, UTC))
        shown = formats.date_format(moment, "DATETIME_FORMAT")
        cell = format_html('<time datetime="{}" title="{}">{}</time>', moment.isoformat(), obj.last_modified, shown)
        if not self.list_editable:
            return cell
        opened_at = getattr(obj, staleness.STAMP_FIELD, None) or obj.last_modified
        hidden = '{}<input type="hidden" name="{}" value="{}">'
        return format_html(hidden, cell, staleness.list_stamp_name(obj), opened_at)

    @admin.display(description=_("live"), boolean=True, ordering="-deleted")
    def is_live(self, obj: Any) -> bool:
        return not obj.deleted

    def get_queryset(self, request: HttpRequest) -> models.QuerySet[Any]:
        """With the deleted rows, except where a row is being chosen for another's foreign key."""
        rows = super().get_queryset(request)
        choosing = IS_POPUP_VAR in request.GET or getattr(request.resolver_match, "url_name", "") == "autocomplete"
        return with_deleted(rows) if self._soft and not choosing else rows

    def get_list_filter(self, request: HttpRequest) -> Any:
        return [*([deletion.DeletedFilter] if self._soft else []), *super().get_list_filter(request)]

    def get_list_display(self, request: HttpRequest) -> Any:
        extra = ["last_modified_at"] * self._synced
        if self._soft and request.GET.get(deletion.DeletedFilter.parameter_name) == "all":
            extra.append("is_live")
        return _with(super().get_list_display(request), extra)

    def get_readonly_fields(self, request: HttpRequest, obj: Any = None) -> Any:
        return _with(super().get_readonly_fields(request, obj), self._facts(obj))

    def get_fieldsets(self, request: HttpRequest, obj: Any = None) -> Any:
        fieldsets: list[Any] = list(super().get_fieldsets(request, obj))
        listed = admin.utils.flatten_fieldsets(fieldsets)
        guard = [staleness.STAMP_FIELD] if self._guards(request, obj) else []
        guard += sharing.FIELDS * self._edits_sharing(request, obj)
        if missing := [name for name in (*self._facts(obj), *guard) if name not in listed]:
            fieldsets.append((None, {"fields": missing}))
        return fieldsets

    def get_form(self, request: HttpRequest, obj: Any = None, change: bool = False, **kwargs: Any) -> Any:
        if self._guards(request, obj):
            kwargs["form"] = staleness.guarded_form(kwargs.get("form", self.form))
        if self._edits_sharing(request, obj):
            kwargs["form"] = sharing.sharing_form(kwargs.get("form", self.form))
        return super().get_form(request, obj, change, **kwargs)

    def get_inlines(self, request: HttpRequest, obj: Any = None) -> Any:
        inlines = super().get_inlines(request, obj)
        return [staleness.guarded_inline(inline) if is_synced(inline.model) else inline for inline in inlines]

    def get_changelist_instance(self, request: HttpRequest) -> Any:
        changelist = super().get_changelist_instance(request)
        if "_save" in request.POST:  # A refused list is shown again with its old values, so with their stamps.
            for row in changelist.result_list:
                setattr(row, staleness.STAMP_FIELD, request.POST.get(staleness.list_stamp_name(row)))
        return changelist

    def get_changelist_form(self, request: HttpRequest, **kwargs: Any) -> Any:
        form = super().get_changelist_form(request, **kwargs)
        return staleness.guarded_row_form(form, request.POST) if self._synced else form

    def get_deleted_objects(self, objs: Any, request: HttpRequest) -> Any:
        if self._soft:
            return deletion.describe_soft_deletion(self, request, objs)
        return super().get_deleted_objects(objs, request)

    def render_change_form(self, request: HttpRequest, context: dict[str, Any], *args: Any, **kwargs: Any) -> Any:
        if self._soft and getattr(context.get("original"), "deleted", False):
            context["show_delete"] = False
        return super().render_change_form(request, context, *args, **kwargs)

    def changeform_view(self, request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        with self._transaction(request.method == "POST"):
            return super().changeform_view(request, *args, **kwargs)

    def changelist_view(self, request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        with self._transaction("_save" in request.POST):
            return super().changelist_view(request, *args, **kwargs)

    def delete_view(self, request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        with self._transaction(request.method == "POST"):
            return super().delete_view(request, *args, **kwargs)

    def _transaction(self, writes: bool) -> AbstractContextManager[None]:
        return writing(router.db_for_write(self.model)) if writes else nullcontext()

    def _facts(self, obj: Any) -> list[str]:
        if obj is None:
            return []
        return ["last_modified_at"] * self._synced + ["deleted"] * (self._soft and obj.deleted)

    def _edits_sharing(self, request: HttpRequest, obj: Any) -> bool:
        return is_shareable(self.model) and (obj is None or self.has_change_permission(request, obj))

    def _guards(self, request: HttpRequest, obj: Any) -> bool:
        return self._synced and obj is not None and self.has_change_permission(request, obj)


def _with(names: Any, extra: list[str]) -> list[Any]:
    return [*names, *(name for name in extra if name not in names)]
