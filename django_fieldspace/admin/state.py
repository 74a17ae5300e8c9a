"""Edits state in the admin."""

from __future__ import annotations

from typing import Any

from django import forms
from django.contrib import admin
from django.contrib.auth import get_user_model
from django.core.exceptions import ValidationError
from django.http import HttpRequest
from django.utils.translation import gettext_lazy as _

from django_fieldspace.admin.model_admin import SyncAdminMixin
from django_fieldspace.models.state import StateSection


class StateSectionForm(forms.ModelForm):  # type: ignore[type-arg]
    class Meta:
        model = StateSection
        fields = ("name", "owner", "value")
        help_texts = {"owner": _("A user's ID, for a section of their own. Leave it empty for everyone.")}

    def clean_owner(self) -> str:
        if not (owner := self.cleaned_data["owner"]):
            return ""
        users = get_user_model()._default_manager
        try:
            return str(users.get(pk=owner).pk)
        except (users.model.DoesNotExist, ValidationError, ValueError):
            raise ValidationError(_("There is no user with this ID.")) from None

    def clean_value(self) -> Any:
        return {} if self.cleaned_data["value"] is None else self.cleaned_data["value"]

    def clean(self) -> Any:
        key = StateSection.key(self.cleaned_data.get("owner", ""), self.cleaned_data.get("name", ""))
        if (
            self.instance._state.adding
            and "owner" in self.cleaned_data
            and StateSection.objects.filter(pk=key).exists()
        ):
            raise ValidationError(_("There is already such a section. Edit that one."))
        return super().clean()


@admin.register(StateSection)
class StateSectionAdmin(SyncAdminMixin, admin.ModelAdmin):  # type: ignore[type-arg]
    form = StateSectionForm
    list_display = ["name", "owner"]
    search_fields = ["name", "=owner"]

    def get_readonly_fields(self, request: HttpRequest, obj: Any = None) -> Any:
        return [*(["name", "owner"] if obj else []), *super().get_readonly_fields(request, obj)]
