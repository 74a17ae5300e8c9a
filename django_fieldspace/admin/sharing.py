"""Edits who a record is shared with."""

from __future__ import annotations

from typing import Any

from django import forms
from django.utils.translation import gettext_lazy as _

from django_fieldspace.models.sharing import PERMISSIONS, holders, tidy, validate_permissions

FIELDS = [f"shared_{name}" for name in PERMISSIONS]
HELP = _("One on each line: user:ID, group:ID, system.Authenticated or system.Everyone.")


def sharing_form(base: type[forms.ModelForm[Any]]) -> type[forms.ModelForm[Any]]:
    class WithSharing(base):  # type: ignore[valid-type,misc]
        shared_read = forms.CharField(label=_("Readers"), required=False, widget=forms.Textarea({"rows": 3}))
        shared_write = forms.CharField(
            label=_("Writers"), required=False, widget=forms.Textarea({"rows": 3}), help_text=HELP
        )

        def __init__(self, *args: Any, **kwargs: Any) -> None:
            super().__init__(*args, **kwargs)
            for name in PERMISSIONS:
                self.initial[f"shared_{name}"] = "\n".join(sorted(holders(self.instance, name)))

        def clean(self) -> Any:
            lines = {name: self.cleaned_data.get(f"shared_{name}", "").splitlines() for name in PERMISSIONS}
            permissions = tidy({name: filter(None, map(str.strip, given)) for name, given in lines.items()})
            validate_permissions(permissions)
            self.instance.sync_permissions = permissions
            return super().clean()

    return WithSharing
