"""Forms that refuse to overwrite a record that changed while they were open."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from django import forms
from django.db import models
from django.utils.translation import gettext_lazy as _

STAMP_FIELD = "sync_opened_at"
CHANGED = _(
    "This record was changed by someone else after you opened it, so your edits were not saved. "
    "Copy what you want to keep, then open the page again."
)


def list_stamp_name(row: models.Model) -> str:
    return f"{STAMP_FIELD}-{row.pk}"


def refuse_if_changed(row: models.Model, opened_at: str | None) -> None:
    """The row stays locked until the admin's transaction ends, so it cannot change after this check."""
    if opened_at and not row._state.adding:
        stored = type(row)._base_manager.using(row._state.db).filter(pk=row.pk).select_for_update(no_key=True)
        if [str(stamp) for stamp in stored.values_list("last_modified", flat=True)] != [opened_at]:
            raise forms.ValidationError(CHANGED, code="changed")


def guarded_form(base: type[forms.ModelForm[Any]]) -> type[forms.ModelForm[Any]]:
    """For the change page: a hidden field holds the stamp that the form was opened at."""

    class Guarded(base):  # type: ignore[valid-type,misc]
        sync_opened_at = forms.CharField(required=False, widget=forms.HiddenInput)

        def __init__(self, *args: Any, **kwargs: Any) -> None:
            super().__init__(*args, **kwargs)
            if not self.instance._state.adding:
                self.initial[STAMP_FIELD] = str(self.instance.last_modified)

        def clean(self) -> Any:
            refuse_if_changed(self.instance, self.cleaned_data.get(STAMP_FIELD))
            return super().clean()

    return Guarded


def guarded_row_form(base: type[forms.ModelForm[Any]], posted: Mapping[str, Any]) -> type[forms.ModelForm[Any]]:
    """For ``list_editable``, whose forms have no room for a field: the stamp is in the row's own cell."""

    class Guarded(base):  # type: ignore[valid-type,misc]
        def clean(self) -> Any:
            if self.has_changed():
                refuse_if_changed(self.instance, posted.get(list_stamp_name(self.instance)))
            return super().clean()

    return Guarded
