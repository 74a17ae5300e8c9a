"""Edits who a record is shared with."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

from django import forms
from django.contrib import admin
from django.contrib.admin.widgets import AutocompleteSelectMultiple
from django.http import HttpRequest
from django.urls import reverse
from django.utils.text import Truncator
from django.utils.translation import gettext_lazy as _

from django_fieldspace.admin.principals import Directory
from django_fieldspace.models.sharing import PERMISSIONS, holders, tidy, validate_permissions

FIELDS = [f"shared_{name}" for name in PERMISSIONS]
READERS_HELP = _("Type to find a user or a group.")
BY_KEY_HELP = _("To add a user or a group that you may not view, type user:ID or group:ID.")
WRITERS_HELP = _("Writers can also read the record, delete it and share it further.")
UNKNOWN = _("“%(principal)s” is not a user or a group. Choose one from the list.")


def search_url_name(model_admin: admin.ModelAdmin[Any]) -> str:
    return f"{model_admin.opts.app_label}_{model_admin.opts.model_name}_principals"


class Picker(AutocompleteSelectMultiple):
    """Django's autocomplete box. The page holds only those who are chosen."""

    def __init__(self, model_admin: admin.ModelAdmin[Any], directory: Directory) -> None:
        column = model_admin.opts.get_field("sync_permissions")
        super().__init__(column, model_admin.admin_site, {"data-width": "36em"})
        self.search_url_name = search_url_name(model_admin)
        self.directory = directory

    def get_url(self) -> str:
        return reverse(f"{self.admin_site.name}:{self.search_url_name}")

    def build_attrs(self, base_attrs: Any, extra_attrs: Any = None) -> dict[str, Any]:
        """Without the button that removes everyone, which a disabled box would show too."""
        return super().build_attrs(base_attrs, extra_attrs) | {"data-allow-clear": "false"}

    def optgroups(self, name: str, value: Any, attrs: Any = None) -> Any:
        options = [
            self.create_option(name, principal, label, selected=True, index=index)
            for index, (principal, label) in enumerate(self.directory.labels(value).items())
        ]
        return [(None, options, 0)]


class PrincipalsField(forms.MultipleChoiceField):
    def valid_value(self, value: str) -> bool:
        """The form checks them together, since it knows which ones are new."""
        return True


def sharing_form(
    base: type[forms.ModelForm[Any]],
    model_admin: admin.ModelAdmin[Any],
    request: HttpRequest,
    *,
    editable: Collection[str],
) -> type[forms.ModelForm[Any]]:
    directory = Directory(model_admin.admin_site, request)
    finds_all = all(kind.may_view() for kind in directory.kinds.values())
    readers_help = READERS_HELP if finds_all else BY_KEY_HELP

    def picker(name: str, label: Any, help_text: Any) -> PrincipalsField:
        is_editable = name in editable
        return PrincipalsField(
            label=label,
            help_text=help_text if is_editable else "",
            required=False,
            disabled=not is_editable,
            widget=Picker(model_admin, directory),
        )

    class WithSharing(base):  # type: ignore[valid-type,misc]
        shared_read = picker("shared_read", _("Readers"), readers_help)
        shared_write = picker("shared_write", _("Writers"), WRITERS_HELP)

        def __init__(self, *args: Any, **kwargs: Any) -> None:
            super().__init__(*args, **kwargs)
            for name in PERMISSIONS:
                self.initial[f"shared_{name}"] = sorted(holders(self.instance, name))

        def clean(self) -> Any:
            given = {name: self.cleaned_data.get(f"shared_{name}", []) for name in PERMISSIONS}
            permissions = tidy(given)
            validate_permissions(permissions)
            stored = holders(self.instance, *PERMISSIONS)
            for name, principals in given.items():
                for principal in sorted(directory.unknown(set(principals) - stored)):
                    shown = Truncator(principal).chars(80)
                    self.add_error(f"shared_{name}", UNKNOWN % {"principal": shown})
            self.instance.sync_permissions = permissions
            return super().clean()

    return WithSharing


def keep_pickers(context: dict[str, Any]) -> None:
    """On a read-only page Django would look for model fields. Disabled pickers show the names."""
    admin_form = context["adminform"]
    admin_form.readonly_fields = [name for name in admin_form.readonly_fields if name not in FIELDS]
