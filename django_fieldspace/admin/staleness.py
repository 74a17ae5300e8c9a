"""Forms that refuse to overwrite a record that changed while they were open."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from django import forms
from django.contrib.admin.utils import flatten_fieldsets
from django.db import models
from django.http import HttpRequest
from django.utils.functional import cached_property
from django.utils.translation import gettext_lazy as _

from django_fieldspace.tracking.transactions import join_queue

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
