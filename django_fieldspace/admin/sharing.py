"""The admin's pickers for the users and groups that a record is shared with."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable
from contextlib import suppress
from typing import Any

from django import forms
from django.contrib import admin
from django.contrib.admin.widgets import AutocompleteSelectMultiple
from django.contrib.auth import get_permission_codename, get_user_model
from django.contrib.auth.models import Group
from django.core.exceptions import PermissionDenied, ValidationError
from django.db import models
from django.http import HttpRequest, JsonResponse
from django.urls import reverse
from django.utils.text import Truncator
from django.utils.translation import gettext_lazy as _

from django_fieldspace.access import AUTHENTICATED, EVERYONE
from django_fieldspace.admin.deletion import ModelAdmin
from django_fieldspace.declarations import is_soft, value_field
from django_fieldspace.models.deletion import batches
from django_fieldspace.models.sharing import (
    LONGEST_PRINCIPAL,
    PERMISSIONS,
    holders,
    tidy,
    validate_permissions,
)

#: A page of a search has this many users, and as many groups.
PAGE_SIZE = 20
SYSTEM_PRINCIPALS = {
    AUTHENTICATED: _("Every logged-in user"),
    EVERYONE: _("Everyone, logged in or not"),
}
#: The shape of a project's own principal. A bare word is far more likely to be a user's name.
CUSTOM_PRINCIPAL = re.compile(r"[^\s:]+:\S.*")

FIELDS = [f"shared_{name}" for name in PERMISSIONS]
READERS_HELP = _("Type to find a user or a group.")
BY_KEY_HELP = _("To add a user or a group that you may not view, type user:ID or group:ID.")
WRITERS_HELP = _("Writers can also read the record, delete it and share it further.")
UNKNOWN = _("“%(principal)s” is not a user or a group. Choose one from the list.")


class PrincipalModel:
    """Users or groups, as one request may see them in one admin site."""

    def __init__(
        self, model: type[models.Model], name_field: str, site: admin.AdminSite, request: Any
    ) -> None:
        self.model = model
        self.name_field = name_field
        self.request = request
        self.model_admin = site.get_model_admin(model) if site.is_registered(model) else None

    def may_view(self) -> bool:
        """Whether the request may list them. As for Django's autocomplete, their admin decides."""
        if self.model_admin:
            return self.model_admin.has_view_permission(self.request)
        codename = get_permission_codename("view", self.model._meta)
        return bool(self.request.user.has_perm(f"{self.model._meta.app_label}.{codename}"))

    def visible(self) -> models.QuerySet[Any]:
        if not self.may_view():
            return self.model._default_manager.none()
        if self.model_admin:
            return self.model_admin.get_queryset(self.request)
        return self.model._default_manager.all()

    def search(self, term: str) -> models.QuerySet[Any]:
        rows = self.visible()
        if is_soft(self.model):  # An admin with our mixin has the deleted rows too.
            rows = rows.filter(deleted=False)
        if self.model_admin and self.model_admin.get_search_fields(self.request):
            rows, may_repeat = self.model_admin.get_search_results(self.request, rows, term)
            rows = rows.distinct() if may_repeat else rows
        else:
            rows = rows.filter(**{f"{self.name_field}__icontains": term})
        order: list[Any] = [self.name_field, "pk"]
        if term:  # Or "ann" would come after every "adrianna".
            is_exact = models.Q(**{f"{self.name_field}__iexact": term})
            order.insert(0, models.Case(models.When(is_exact, then=0), default=1))
        return rows.order_by(*order)

    def key(self, text: str) -> Any:
        """Parse a primary key. It is None unless spelled exactly: ``user:07`` is nobody."""
        field = value_field(self.model._meta.pk)
        with suppress(ValidationError):
            key = field.to_python(text)
            field.run_validators(key)
            if str(key) == text:
                return key
        return None

    def label(self, row: models.Model) -> str:
        return f"{row} ({self.model._meta.verbose_name})"


class PrincipalDirectory:
    """Finds and names the users and groups that a record can be shared with."""

    def __init__(self, site: admin.AdminSite, request: HttpRequest) -> None:
        users = get_user_model()
        self.kinds = {
            "user": PrincipalModel(users, users.USERNAME_FIELD, site, request),
            "group": PrincipalModel(Group, "name", site, request),
        }

    def labels(self, principals: Iterable[str]) -> dict[str, str]:
        """Return each principal's label. One that is hidden or gone is shown as it is stored."""
        labels = {
            principal: str(SYSTEM_PRINCIPALS.get(principal, principal)) for principal in principals
        }
        for prefix, kind in self.kinds.items():
            for keys in batches(self._keys(prefix, labels)):
                for row in kind.visible().filter(pk__in=keys):
                    labels[f"{prefix}:{row.pk}"] = kind.label(row)
        return labels

    def unknown(self, principals: set[str]) -> set[str]:
        """Return those of the principals that would grant nothing."""
        known = set(SYSTEM_PRINCIPALS)
        for principal in principals:
            is_custom = principal.partition(":")[0] not in self.kinds
            if is_custom and CUSTOM_PRINCIPAL.fullmatch(principal) and principal.isprintable():
                known.add(principal)
        for prefix, kind in self.kinds.items():
            for keys in batches(self._keys(prefix, principals)):
                found = kind.model._default_manager.filter(pk__in=keys)
                known.update(f"{prefix}:{key}" for key in found.values_list("pk", flat=True))
        return principals - known

    def search(self, term: str, page: int) -> tuple[dict[str, str], bool]:
        """Return a page of labels, and whether there is another. Nothing is counted."""
        found = {}
        if page == 1:  # A principal that is typed in full.
            found = self.labels({term} - self.unknown({term}))
        has_more = False
        start = (page - 1) * PAGE_SIZE
        for prefix, kind in self.kinds.items():
            rows = list(kind.search(term)[start : start + PAGE_SIZE + 1])
            has_more |= len(rows) > PAGE_SIZE
            found |= {f"{prefix}:{row.pk}": kind.label(row) for row in rows[:PAGE_SIZE]}
        if page == 1:
            # Enter takes the first result, and "eve" must not share a record with everyone.
            for principal, label in SYSTEM_PRINCIPALS.items():
                if term.casefold() in str(label).casefold():
                    found[principal] = str(label)
        return found, has_more

    def _keys(self, prefix: str, principals: Iterable[str]) -> set[Any]:
        keys = set()
        for principal in principals:
            kind, _colon, text = principal.partition(":")
            if kind == prefix and text.isprintable():
                keys.add(self.kinds[prefix].key(text))
        return keys - {None}


def search_view(model_admin: ModelAdmin, request: HttpRequest) -> JsonResponse:
    """Answer a picker's search, in the shape that Select2 reads."""
    may_open = model_admin.has_view_or_change_permission(request)
    if not (may_open or model_admin.has_add_permission(request)):
        raise PermissionDenied
    page = request.GET.get("page") or "1"
    if not re.fullmatch(r"[1-9][0-9]{0,5}", page):
        return JsonResponse({"error": "page is a number from 1 to 999999."}, status=400)
    term = request.GET.get("term", "").replace("\0", "").strip()[:LONGEST_PRINCIPAL]
    found, has_more = PrincipalDirectory(model_admin.admin_site, request).search(term, int(page))
    results = [{"id": principal, "text": label} for principal, label in found.items()]
    return JsonResponse({"results": results, "pagination": {"more": has_more}})


def search_url_name(model_admin: ModelAdmin) -> str:
    return f"{model_admin.opts.app_label}_{model_admin.opts.model_name}_principals"


class Picker(AutocompleteSelectMultiple):
    """Django's autocomplete box. The page holds only those who are chosen."""

    def __init__(self, model_admin: ModelAdmin, directory: PrincipalDirectory) -> None:
        column = model_admin.opts.get_field("sync_permissions")
        super().__init__(column, model_admin.admin_site, {"data-width": "36em"})
        self.search_url_name = search_url_name(model_admin)
        self.directory = directory

    def get_url(self) -> str:
        return reverse(f"{self.admin_site.name}:{self.search_url_name}")

    def build_attrs(self, base_attrs: Any, extra_attrs: Any = None) -> dict[str, Any]:
        """Leave out the button that removes everyone, which a disabled box would show too."""
        return super().build_attrs(base_attrs, extra_attrs) | {"data-allow-clear": "false"}

    def optgroups(self, name: str, value: Any, attrs: Any = None) -> Any:
        options = [
            self.create_option(name, principal, label, selected=True, index=index)
            for index, (principal, label) in enumerate(self.directory.labels(value).items())
        ]
        return [(None, options, 0)]


class PrincipalsField(forms.MultipleChoiceField):
    def valid_value(self, value: str) -> bool:
        """Accept any value. The form checks them, since it knows which ones are new."""
        return True


def sharing_form(
    base: Any, model_admin: ModelAdmin, request: HttpRequest, *, editable: Collection[str]
) -> Any:
    directory = PrincipalDirectory(model_admin.admin_site, request)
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

    class WithSharing(base):  # type: ignore[misc]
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
    """Keep the disabled pickers on a read-only page, where Django would look for model fields."""
    admin_form = context["adminform"]
    admin_form.readonly_fields = [name for name in admin_form.readonly_fields if name not in FIELDS]
