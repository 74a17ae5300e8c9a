"""The admin page for state sections."""

from __future__ import annotations

import json
from typing import Any

from django import forms
from django.contrib import admin
from django.contrib.auth import get_user_model
from django.core.exceptions import ValidationError
from django.http import HttpRequest
from django.utils.html import format_html
from django.utils.translation import gettext_lazy as _

from django_fieldspace.admin.model_admin import SyncAdminMixin
from django_fieldspace.models import documents
from django_fieldspace.models.state import StateSection

UNSTORABLE = _("The value %(problem)s")
NOT_JSON = _("This is not valid JSON. Line %(line)d, column %(column)d: %(problem)s.")


def indented(value: Any) -> str:
    return json.dumps(value, indent=2, ensure_ascii=False)


class RawText(str):
    """The text that was typed into the field, as against a JSON value that is a string."""


class DocumentField(forms.JSONField):
    """Reads JSON as the API does. What was typed comes back unchanged, so that lines match."""

    def to_python(self, value: Any) -> Any:
        if not value or not value.strip():
            return {}
        try:
            return documents.loads(value)
        except documents.DocumentError as error:
            cause = error.__cause__
            if not isinstance(cause, json.JSONDecodeError):
                raise ValidationError(UNSTORABLE, "unreadable", {"problem": error}) from error
            where = {"line": cause.lineno, "column": cause.colno, "problem": cause.msg}
            raise ValidationError(NOT_JSON, "unreadable", where) from error

    def bound_data(self, data: Any, initial: Any) -> Any:
        return RawText(data or "")

    def prepare_value(self, value: Any) -> str:
        return value if isinstance(value, RawText) else indented(value)

    def has_changed(self, initial: Any, data: Any) -> bool:
        try:
            return not documents.same(initial, self.to_python(data))
        except ValidationError:
            return True


class StateSectionForm(forms.ModelForm):  # type: ignore[type-arg]
    class Meta:
        model = StateSection
        fields = ("name", "owner", "value")
        field_classes = {"value": DocumentField}
        widgets = {
            "value": forms.Textarea({"class": "fieldspace-json", "rows": 20, "spellcheck": "false"})
        }
        labels = {"name": _("Name"), "owner": _("Owner"), "value": _("Value")}
        help_texts = {
            "owner": _("A user's ID, for a section of their own. Leave it empty for everyone.")
        }

    def clean_owner(self) -> str:
        owner = self.cleaned_data["owner"]
        if not owner:
            return ""
        users = get_user_model()._default_manager
        try:
            return str(users.get(pk=owner).pk)
        except (users.model.DoesNotExist, ValidationError, ValueError):
            raise ValidationError(_("There is no user with this ID.")) from None

    def clean_value(self) -> Any:
        value = self.cleaned_data["value"]
        if not isinstance(value, dict):
            raise ValidationError(_("A section's value is a JSON object."), "unreadable")
        return value

    def full_clean(self) -> None:
        super().full_clean()
        if self.has_error("value", "unreadable"):  # The model has judged the old value instead.
            del self.errors["value"][1:]

    def clean(self) -> Any:
        if self.instance._state.adding and "owner" in self.cleaned_data:
            key = StateSection.key(self.cleaned_data["owner"], self.cleaned_data.get("name", ""))
            if StateSection.objects.filter(pk=key).exists():
                raise ValidationError(_("There is already such a section. Edit that one."))
            self.instance.pk = key  # The admin asks before it replaces a deleted section.
        return super().clean()


@admin.register(StateSection)
class StateSectionAdmin(SyncAdminMixin, admin.ModelAdmin):  # type: ignore[type-arg]
    form = StateSectionForm
    list_display = ["section_name", "section_owner"]
    search_fields = ["name", "=owner"]

    class Media:
        css = {"all": ["django_fieldspace/admin/fieldspace.css"]}

    @admin.display(description=_("name"), ordering="name")
    def section_name(self, section: StateSection) -> str:
        return section.name

    @admin.display(description=_("owner"), ordering="owner")
    def section_owner(self, section: StateSection) -> str:
        return section.owner or str(_("everyone"))

    @admin.display(description=_("value"))
    def shown_value(self, section: StateSection) -> str:
        return format_html('<pre class="fieldspace-json">{}</pre>', indented(section.value))

    def get_fields(self, request: HttpRequest, obj: Any = None) -> Any:
        if obj is None:
            return ["name", "owner", "value"]
        value = "value" if self._is_editable(request, obj) else "shown_value"
        return ["section_name", "section_owner", value, *self._sync_fields(obj)]

    def get_readonly_fields(self, request: HttpRequest, obj: Any = None) -> Any:
        fields = list(super().get_readonly_fields(request, obj))
        if obj:
            return ["section_name", "section_owner", "shown_value", *fields]
        return fields
