"""Forms that ask for the permissions that Django's own leave out."""

from __future__ import annotations

from typing import Any

from django import forms
from django.db import models, router
from django.forms.formsets import DELETION_FIELD_NAME
from django.http import HttpRequest

from django_fieldspace.admin import permissions, reach
from django_fieldspace.declarations import is_soft
from django_fieldspace.models.deletion import Deletion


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
    return inquiry.lacking(permissions.may_remove, reach.of_removal(rows, using), rows)
