"""Admin forms that refuse a record which is newer, deleted, or not the user's to change."""

from __future__ import annotations

from typing import Any

from django import forms
from django.contrib.admin.utils import flatten_fieldsets
from django.db import models
from django.forms.formsets import DELETION_FIELD_NAME
from django.http import HttpRequest
from django.utils.functional import cached_property
from django.utils.translation import gettext_lazy as _

from django_fieldspace.admin import deletion
from django_fieldspace.backends.transactions import join_queue
from django_fieldspace.declarations import is_synced

STAMP_FIELD = "sync_opened_at"
CHANGED = _(
    "This record was changed by someone else after you opened it, so your edits were not saved. "
    "Copy what you want to keep, then open the page again."
)
DELETED = _(
    "This record has been deleted, so your edits were not saved. "
    "Copy what you want to keep, then restore it."
)


def list_stamp_name(row: models.Model) -> str:
    return f"{STAMP_FIELD}-{row.pk}"


def refuse_if_changed(row: models.Model, opened_at: str | None) -> None:
    """Lock the row until the admin's transaction ends, and refuse it if its stamp has moved."""
    if not opened_at or row._state.adding:
        return
    stored = type(row)._base_manager.using(row._state.db).filter(pk=row.pk)
    join_queue(stored)
    stamps = stored.select_for_update(no_key=True).values_list("last_modified", flat=True)
    if [str(stamp) for stamp in stamps] != [opened_at]:
        raise forms.ValidationError(CHANGED, code="changed")


def refuse_if_deleted(row: models.Model) -> None:
    if deletion.is_deleted(row):
        raise forms.ValidationError(DELETED, code="deleted")


def guarded_form(base: Any, *, always_saved: bool = True) -> Any:
    """Extend a form with a hidden stamp, and refuse a record that has changed since.

    Django saves an inline only if it was edited, so for one ``always_saved`` is False.
    """

    class Guarded(base):  # type: ignore[misc]
        sync_opened_at = forms.CharField(
            label=_("Opened at"), required=False, widget=forms.HiddenInput
        )

        def __init__(self, *args: Any, **kwargs: Any) -> None:
            super().__init__(*args, **kwargs)
            if not self.instance._state.adding:
                self.initial[STAMP_FIELD] = str(self.instance.last_modified)

        @cached_property
        def changed_data(self) -> list[str]:
            return [name for name in super().changed_data if name != STAMP_FIELD]

        def clean(self) -> Any:
            if always_saved or self.has_changed():
                refuse_if_changed(self.instance, self.cleaned_data.get(STAMP_FIELD))
            return super().clean()

    return Guarded


def guarded_inline(base: Any) -> Any:
    class Guarded(base):  # type: ignore[misc]
        def get_formset(self, request: HttpRequest, obj: Any = None, **kwargs: Any) -> Any:
            if self._guards(request, obj):
                kwargs["form"] = guarded_form(kwargs.get("form") or self.form, always_saved=False)
            return super().get_formset(request, obj, **kwargs)

        def get_fieldsets(self, request: HttpRequest, obj: Any = None) -> Any:
            fieldsets = super().get_fieldsets(request, obj)
            needs_stamp = fieldsets and self._guards(request, obj)
            if not needs_stamp or STAMP_FIELD in flatten_fieldsets(fieldsets):
                return fieldsets
            *others, (name, options) = fieldsets
            fields = [*options["fields"], STAMP_FIELD]
            return [*others, (name, {**options, "fields": fields})]

        def _guards(self, request: HttpRequest, obj: Any) -> bool:
            return obj is not None and bool(self.has_change_permission(request, obj))

    return Guarded


def list_row_form(base: Any, model_admin: deletion.ModelAdmin, request: HttpRequest) -> Any:
    """Extend a ``list_editable`` form to refuse a deleted, changed or forbidden row.

    Django asks for permission on the model, not on each row. These forms have no room for a
    field, so a cell of the list holds the stamp.
    """

    class Guarded(base):  # type: ignore[misc]
        def clean(self) -> Any:
            row = self.instance  # It does not have the form's values yet.
            if self.has_changed():
                refuse_if_deleted(row)
                if is_synced(model_admin.model):
                    refuse_if_changed(row, request.POST.get(list_stamp_name(row)))
                if not model_admin.has_change_permission(request, row):
                    deletion.refuse_if_lacking({str(model_admin.opts.verbose_name)})
            return super().clean()

    return Guarded


def deleted_record_form(base: Any) -> Any:
    class Refusing(base):  # type: ignore[misc]
        def clean(self) -> Any:
            refuse_if_deleted(self.instance)
            return super().clean()

    return Refusing


def inline_formset(base: Any, model_admin: deletion.ModelAdmin, request: HttpRequest) -> Any:
    """Extend a formset to check what a deletion cascades to. The inline checks its own rows."""

    class Guarded(base):  # type: ignore[misc]
        def clean(self) -> None:
            super().clean()
            if not self.can_delete:
                return
            rows = []
            for form in self.initial_forms:
                if form.cleaned_data.get(DELETION_FIELD_NAME) and form.instance.pk is not None:
                    rows.append(form.instance)
            lacking = deletion.lacking_to_delete(model_admin, request, rows)
            if lacking:
                raise forms.ValidationError(deletion.explain_lacking(lacking), code="lacking")

    return Guarded
