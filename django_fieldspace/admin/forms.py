"""Admin forms that check extra permissions, and refuse to overwrite a newer record."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from django import forms
from django.contrib.admin.utils import flatten_fieldsets
from django.db import models, router
from django.forms.formsets import DELETION_FIELD_NAME
from django.http import HttpRequest
from django.utils.functional import cached_property
from django.utils.translation import gettext_lazy as _

from django_fieldspace.admin import permissions
from django_fieldspace.backends.transactions import join_queue
from django_fieldspace.declarations import is_soft
from django_fieldspace.models.deletion import Deletion

# Forms that ask for the permissions that Django's own leave out.


def row_form(base: Any, model_admin: permissions.ModelAdmin, request: HttpRequest) -> Any:
    """For ``list_editable``, where Django asks about the model and not about each row."""

    class Asking(base):  # type: ignore[misc]
        def clean(self) -> Any:
            # The instance does not have the form's values yet.
            if self.has_changed() and not model_admin.has_change_permission(request, self.instance):
                permissions.require({str(model_admin.opts.verbose_name)})
            return super().clean()

    return Asking


def inline_formset(base: Any, model_admin: permissions.ModelAdmin, request: HttpRequest) -> Any:
    """Asks for what a deletion cascades to. The inline itself decides about its own rows."""

    class Asking(base):  # type: ignore[misc]
        def clean(self) -> None:
            super().clean()
            if not self.can_delete:
                return
            rows = []
            for form in self.initial_forms:
                if form.cleaned_data.get(DELETION_FIELD_NAME) and form.instance.pk is not None:
                    rows.append(form.instance)
            lacking = _lacking_to_delete(model_admin, request, rows)
            if lacking:
                raise forms.ValidationError(permissions.explain(lacking), code="lacking")

    return Asking


def _lacking_to_delete(
    model_admin: permissions.ModelAdmin, request: HttpRequest, rows: list[models.Model]
) -> set[str]:
    if not rows:
        return set()
    model = type(rows[0])
    using = router.db_for_write(model, instance=rows[0])
    inquiry = permissions.Inquiry(model_admin, request, using)
    if is_soft(model):
        roots = model._base_manager.filter(pk__in=[row.pk for row in rows])
        return inquiry.lacking(permissions.may_delete, Deletion(roots, using).rows, rows)
    return inquiry.lacking(permissions.may_remove, permissions.of_removal(rows, using), rows)


# Forms that refuse to overwrite a record that changed while they were open.

STAMP_FIELD = "sync_opened_at"
CHANGED = _(
    "This record was changed by someone else after you opened it, so your edits were not saved. "
    "Copy what you want to keep, then open the page again."
)


def list_stamp_name(row: models.Model) -> str:
    return f"{STAMP_FIELD}-{row.pk}"


def refuse_if_changed(row: models.Model, opened_at: str | None) -> None:
    """The row stays locked until the admin's transaction ends, so it cannot change after this."""
    if not opened_at or row._state.adding:
        return
    stored = type(row)._base_manager.using(row._state.db).filter(pk=row.pk)
    join_queue(stored)
    stamps = stored.select_for_update(no_key=True).values_list("last_modified", flat=True)
    if [str(stamp) for stamp in stamps] != [opened_at]:
        raise forms.ValidationError(CHANGED, code="changed")


def guarded_form(
    base: type[forms.ModelForm[Any]], *, always_saved: bool = True
) -> type[forms.ModelForm[Any]]:
    """A hidden field holds the stamp that the form was opened at.

    An inline is saved only if it has changed.
    """

    class Guarded(base):  # type: ignore[valid-type,misc]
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
            if not fieldsets or not self._guards(request, obj):
                return fieldsets
            if STAMP_FIELD in flatten_fieldsets(fieldsets):
                return fieldsets
            *others, (name, options) = fieldsets
            fields = [*options["fields"], STAMP_FIELD]
            return [*others, (name, {**options, "fields": fields})]

        def _guards(self, request: HttpRequest, obj: Any) -> bool:
            return obj is not None and bool(self.has_change_permission(request, obj))

    return Guarded


def guarded_row_form(
    base: type[forms.ModelForm[Any]], posted: Mapping[str, Any]
) -> type[forms.ModelForm[Any]]:
    """For ``list_editable``, whose forms have no room for a field: a cell holds the stamp."""

    class Guarded(base):  # type: ignore[valid-type,misc]
        def clean(self) -> Any:
            if self.has_changed():
                refuse_if_changed(self.instance, posted.get(list_stamp_name(self.instance)))
            return super().clean()

    return Guarded
