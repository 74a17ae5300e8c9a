"""``SyncAdminMixin``, and what the package's own admin pages share."""

from __future__ import annotations

import functools
from contextlib import AbstractContextManager, nullcontext
from datetime import UTC, datetime
from typing import Any

from django.contrib import admin
from django.contrib.admin.options import IS_POPUP_VAR
from django.db import models, router
from django.http import HttpRequest
from django.template.response import TemplateResponse
from django.urls import URLPattern, path
from django.utils import formats, timezone
from django.utils.html import format_html
from django.utils.safestring import SafeString
from django.utils.translation import gettext_lazy as _

from django_fieldspace.admin import access, deletion, forms, sharing
from django_fieldspace.backends.transactions import writing
from django_fieldspace.declarations import id_field, is_private, is_shareable, is_soft, is_synced
from django_fieldspace.models.managers import with_deleted

DELETING_ACTIONS = ("delete_selected", "hard_delete_selected")
#: Where the instance that a page shows keeps the table of who can see it.
ACCESS = "_fieldspace_access"


class SyncAdminMixin(deletion.DeletionPermissions):
    """Adds stamps, soft deletion and sharing to the admin of a model that has them.

    Put it before ``ModelAdmin``.
    """

    def __init__(self, model: type[models.Model], admin_site: admin.AdminSite) -> None:
        super().__init__(model, admin_site)
        self._soft = is_soft(model)
        self._synced = is_synced(model)
        if not self._soft:
            return
        if self.actions is not None:
            self.actions = [*self.actions, deletion.restore_selected, deletion.hard_delete_selected]
        for page in ("delete_confirmation", "delete_selected_confirmation"):
            option = f"{page}_template"
            if getattr(self, option) is None:
                setattr(self, option, f"django_fieldspace/admin/{page}.html")

    @admin.display(description=_("last modified"), ordering="last_modified")
    def last_modified_at(self, obj: Any) -> str:
        if not obj.last_modified:
            return self.get_empty_value_display()
        cell = as_time(obj.last_modified)
        if not self.list_editable:
            return cell
        opened_at = getattr(obj, forms.STAMP_FIELD, None) or obj.last_modified
        hidden = '{}<input type="hidden" name="{}" value="{}">'
        return format_html(hidden, cell, forms.list_stamp_name(obj), opened_at)

    @admin.display(description=_("live"), boolean=True, ordering="-deleted")
    def is_live(self, obj: Any) -> bool:
        return not obj.deleted

    @admin.display(description=_("Who can see it"))
    def who_can_see(self, obj: Any) -> str:
        table: str = getattr(obj, ACCESS, self.get_empty_value_display())
        return table

    def get_urls(self) -> list[URLPattern]:
        urls = super().get_urls()
        if not is_shareable(self.model):
            return urls
        search = functools.partial(sharing.search_view, self)
        view = self.admin_site.admin_view(search)
        return [path("sharing/principals.json", view, name=sharing.search_url_name(self)), *urls]

    def get_queryset(self, request: HttpRequest) -> models.QuerySet[Any]:
        """Include deleted rows, except where a row is being chosen for another's foreign key."""
        rows = super().get_queryset(request)
        is_popup = IS_POPUP_VAR in request.GET
        is_autocomplete = getattr(request.resolver_match, "url_name", "") == "autocomplete"
        if not self._soft or is_popup or is_autocomplete:
            return rows
        return with_deleted(rows)

    def get_list_filter(self, request: HttpRequest) -> Any:
        filters = list(super().get_list_filter(request))
        if self._soft:
            filters.insert(0, deletion.DeletedFilter)
        return filters

    def get_list_display(self, request: HttpRequest) -> Any:
        extra = []
        if self._synced:
            extra.append("last_modified_at")
        if self._soft and request.GET.get(deletion.DeletedFilter.parameter_name) == "all":
            extra.append("is_live")
        return _with(super().get_list_display(request), extra)

    def get_readonly_fields(self, request: HttpRequest, obj: Any = None) -> Any:
        return _with(super().get_readonly_fields(request, obj), self._sync_fields(obj))

    def get_fieldsets(self, request: HttpRequest, obj: Any = None) -> Any:
        fieldsets: list[Any] = list(super().get_fieldsets(request, obj))
        listed = admin.utils.flatten_fieldsets(fieldsets)
        needed = self._sync_fields(obj)
        if self._checks_stamp(request, obj):
            needed.append(forms.STAMP_FIELD)
        if is_shareable(self.model):
            needed.extend(sharing.FIELDS)
        missing = [name for name in needed if name not in listed]
        if missing:
            fieldsets.append((None, {"fields": missing}))
        return fieldsets

    def get_form(
        self, request: HttpRequest, obj: Any = None, change: bool = False, **kwargs: Any
    ) -> Any:
        if self._checks_stamp(request, obj):
            kwargs["form"] = forms.guarded_form(kwargs.get("form", self.form))
        if is_shareable(self.model):
            base = kwargs.get("form", self.form)
            editable = self._editable_sharing(request, obj)
            kwargs["form"] = sharing.sharing_form(base, self, request, editable=editable)
        if deletion.is_deleted(obj):
            kwargs["form"] = forms.deleted_record_form(kwargs.get("form", self.form))
        return super().get_form(request, obj, change=change, **kwargs)

    def get_inlines(self, request: HttpRequest, obj: Any = None) -> Any:
        guarded = []
        for inline in super().get_inlines(request, obj):
            if is_synced(inline.model):
                inline = forms.guarded_inline(inline)
            guarded.append(inline)
        return guarded

    def get_formsets_with_inlines(self, request: HttpRequest, obj: Any = None) -> Any:
        for formset, inline in super().get_formsets_with_inlines(request, obj):
            yield forms.inline_formset(formset, self, request), inline

    def get_inline_formsets(
        self, request: HttpRequest, formsets: Any, inline_instances: Any, obj: Any = None
    ) -> Any:
        inlines = super().get_inline_formsets(request, formsets, inline_instances, obj)
        if deletion.is_read_only(request, obj):
            for inline in inlines:
                deletion.make_inline_read_only(inline)
        return inlines

    def get_changelist_instance(self, request: HttpRequest) -> Any:
        changelist = super().get_changelist_instance(request)
        if "_save" in request.POST:
            # A refused list is shown again with its old values, so with their stamps.
            for row in changelist.result_list:
                opened_at = request.POST.get(forms.list_stamp_name(row))
                setattr(row, forms.STAMP_FIELD, opened_at)
        return changelist

    def get_changelist_form(self, request: HttpRequest, **kwargs: Any) -> Any:
        form = super().get_changelist_form(request, **kwargs)
        return forms.list_row_form(form, self, request)

    def get_deleted_objects(self, objs: Any, request: HttpRequest) -> Any:
        if self._soft:
            return deletion.describe_soft_deletion(self, request, objs)
        listed, counts, lacking, protected = super().get_deleted_objects(objs, request)
        lacking = {str(name) for name in lacking} | deletion.lacking_to_remove(self, request, objs)
        return listed, counts, lacking, protected

    def save_form(self, request: HttpRequest, form: Any, change: bool) -> Any:
        obj = super().save_form(request, form, change)
        if self._soft and (not change or self.opts.pk.name in form.changed_data):
            self._check_replacing_deleted(request, obj)
        return obj

    def render_change_form(
        self, request: HttpRequest, context: dict[str, Any], *args: Any, **kwargs: Any
    ) -> Any:
        obj = context.get("original")
        if deletion.is_read_only(request, obj):
            deletion.make_form_read_only(context)
        if is_shareable(self.model):
            sharing.keep_pickers(context)
        if "who_can_see" in self._sync_fields(obj):  # A field's method is not given the request.
            directory = sharing.PrincipalDirectory(self.admin_site, request)
            shown = context["adminform"].form.instance
            setattr(shown, ACCESS, access.describe_access(obj, directory))
        page = super().render_change_form(request, context, *args, **kwargs)
        if deletion.is_deleted(obj) and isinstance(page, TemplateResponse):
            deletion.add_banner(self, request, page, obj)
        return page

    def changeform_view(
        self, request: HttpRequest, object_id: str | None = None, *args: Any, **kwargs: Any
    ) -> Any:
        with self._transaction(request.method == "POST"):
            if self._soft and object_id and deletion.RESTORE_BUTTON in request.POST:
                return deletion.restore_view(self, request, object_id)
            return super().changeform_view(request, object_id, *args, **kwargs)

    def changelist_view(self, request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        # A deletion asks, logs and deletes in one transaction.
        deletes = request.POST.get("action") in DELETING_ACTIONS and "post" in request.POST
        with self._transaction(deletes or "_save" in request.POST):
            return super().changelist_view(request, *args, **kwargs)

    def delete_view(self, request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        with self._transaction(request.method == "POST"):
            return super().delete_view(request, *args, **kwargs)

    def _transaction(self, writes: bool) -> AbstractContextManager[None]:
        if writes:
            return writing(router.db_for_write(self.model))
        return nullcontext()

    def _check_replacing_deleted(self, request: HttpRequest, obj: Any) -> None:
        """Require the hard-delete permission of a new row that takes a deleted one's key."""
        rows = self.model._base_manager.using(router.db_for_write(self.model, instance=obj))
        replaced = rows.filter(pk=obj.pk, deleted=True).first()
        if replaced is not None and not self.has_hard_delete_permission(request, replaced):
            deletion.refuse_if_lacking({str(self.opts.verbose_name)})

    def _sync_fields(self, obj: Any) -> list[str]:
        """Return the read-only fields that a stored row shows."""
        if obj is None or not self._synced:
            return []
        key = id_field(self.model)
        names = [] if key.primary_key or key.editable else [key.name]
        return [*names, "last_modified_at", *(["who_can_see"] if is_private(self.model) else [])]

    def _is_editable(self, request: HttpRequest, obj: Any) -> bool:
        if deletion.is_read_only(request, obj):
            return False
        return obj is None or self.has_change_permission(request, obj)

    def _editable_sharing(self, request: HttpRequest, obj: Any) -> set[str]:
        if not self._is_editable(request, obj):
            return set()
        return set(sharing.FIELDS) - set(self.get_readonly_fields(request, obj))

    def _checks_stamp(self, request: HttpRequest, obj: Any) -> bool:
        return self._synced and obj is not None and self._is_editable(request, obj)


def _with(names: Any, extra: list[str]) -> list[Any]:
    missing = [name for name in extra if name not in names]
    return [*names, *missing]


class ReadOnlyAdmin(deletion.ModelAdmin):
    """For rows that nobody adds or edits in the admin."""

    def has_add_permission(self, request: HttpRequest) -> bool:
        return False

    def has_change_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return False


def as_time(stamp: int) -> SafeString:
    """Format a stamp in the current time zone, with the stamp itself as its tooltip."""
    try:
        moment = timezone.localtime(datetime.fromtimestamp(stamp / 1000, UTC))
    except (OverflowError, ValueError):  # A clock that was moved beyond the year 9999.
        return format_html("{}", stamp)
    shown = formats.date_format(moment, "DATETIME_FORMAT")
    tag = '<time class="nowrap" datetime="{}" title="{}">{}</time>'
    return format_html(tag, moment.isoformat(), stamp, shown)
