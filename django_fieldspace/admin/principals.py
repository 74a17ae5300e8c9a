"""Finds and names those whom a record can be shared with, a page at a time."""

from __future__ import annotations

import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from django.contrib import admin
from django.contrib.auth import get_permission_codename, get_user_model
from django.contrib.auth.models import Group
from django.core.exceptions import PermissionDenied, ValidationError
from django.db import models
from django.http import HttpRequest, JsonResponse
from django.utils.translation import gettext_lazy as _

from django_fieldspace.declarations import is_soft, value_field
from django_fieldspace.models import relations
from django_fieldspace.models.sharing import AUTHENTICATED, EVERYONE, LONGEST_PRINCIPAL

#: Of users, and as many again of groups.
PAGE_SIZE = 20
CROWDS = {AUTHENTICATED: _("Every logged-in user"), EVERYONE: _("Everyone, logged in or not")}
#: The shape of a project's own principal. A bare word is far more likely to be a user's name.
OWN_PRINCIPAL = re.compile(r"[^\s:]+:\S.*")


class Kind:
    """Users or groups, as one request may see them in one admin site."""

    def __init__(
        self, model: type[models.Model], name_field: str, site: admin.AdminSite, request: Any
    ) -> None:
        self.model = model
        self.name_field = name_field
        self.request = request
        self.model_admin = site.get_model_admin(model) if site.is_registered(model) else None

    def may_view(self) -> bool:
        """As for Django's own autocomplete, their admin decides."""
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
        """None unless the text is a key as a principal spells it: ``user:07`` reaches nobody."""
        field = value_field(self.model._meta.pk)
        with suppress(ValidationError):
            key = field.to_python(text)
            field.run_validators(key)
            if str(key) == text:
                return key
        return None

    def label(self, row: models.Model) -> str:
        return f"{row} ({self.model._meta.verbose_name})"


class Directory:
    def __init__(self, site: admin.AdminSite, request: HttpRequest) -> None:
        users = get_user_model()
        self.kinds = {
            "user": Kind(users, users.USERNAME_FIELD, site, request),
            "group": Kind(Group, "name", site, request),
        }

    def labels(self, principals: Iterable[str]) -> dict[str, str]:
        """One that the request may not view, or that is gone, is shown as it is stored."""
        labels = {principal: str(CROWDS.get(principal, principal)) for principal in principals}
        for prefix, kind in self.kinds.items():
            for keys in relations.batches(self._keys(prefix, labels)):
                for row in kind.visible().filter(pk__in=keys):
                    labels[f"{prefix}:{row.pk}"] = kind.label(row)
        return labels

    def unknown(self, principals: set[str]) -> set[str]:
        """Those that would grant nothing."""
        known = set(CROWDS)
        for principal in principals:
            is_own = principal.partition(":")[0] not in self.kinds
            if is_own and OWN_PRINCIPAL.fullmatch(principal) and principal.isprintable():
                known.add(principal)
        for prefix, kind in self.kinds.items():
            for keys in relations.batches(self._keys(prefix, principals)):
                found = kind.model._default_manager.filter(pk__in=keys)
                known.update(f"{prefix}:{key}" for key in found.values_list("pk", flat=True))
        return principals - known

    def search(self, term: str, page: int) -> tuple[dict[str, str], bool]:
        """A page of labels, and whether there is another. Nothing is counted."""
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
            for principal, label in CROWDS.items():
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


def search_view(model_admin: admin.ModelAdmin[Any], request: HttpRequest) -> JsonResponse:
    """Answers a picker, in the shape that Select2 reads."""
    may_open = model_admin.has_view_or_change_permission(request)
    if not (may_open or model_admin.has_add_permission(request)):
        raise PermissionDenied
    page = request.GET.get("page") or "1"
    if not re.fullmatch(r"[1-9][0-9]{0,5}", page):
        return JsonResponse({"error": "page is a number from 1 to 999999."}, status=400)
    term = request.GET.get("term", "").replace("\0", "").strip()[:LONGEST_PRINCIPAL]
    found, has_more = Directory(model_admin.admin_site, request).search(term, int(page))
    results = [{"id": principal, "text": label} for principal, label in found.items()]
    return JsonResponse({"results": results, "pagination": {"more": has_more}})
