"""The admin's overview of every synced model."""

from __future__ import annotations

from datetime import UTC, datetime
from typing import Any

from django.apps import apps
from django.contrib import admin
from django.core.exceptions import PermissionDenied
from django.http import HttpRequest
from django.template.response import TemplateResponse
from django.urls import URLPattern, path
from django.utils.text import capfirst

from django_fieldspace import feed
from django_fieldspace.models.tables import Clock
from django_fieldspace.tracking.layout import is_synced


@admin.register(Clock)
class FeedOverview(admin.ModelAdmin):  # type: ignore[type-arg]
    def get_urls(self) -> list[URLPattern]:
        return [path("", self.admin_site.admin_view(self.changelist_view), name="django_fieldspace_clock_changelist")]

    def has_add_permission(self, request: HttpRequest) -> bool:
        return False

    def has_change_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return False

    def changelist_view(self, request: HttpRequest, extra_context: Any = None) -> TemplateResponse:
        if not self.has_view_permission(request):
            raise PermissionDenied
        found = [feed.status(model) for model in apps.get_models() if is_synced(model) and not model._meta.proxy]
        rows = [(item, [_moment(stamp) for stamp in (item.head, item.horizon, item.reset)]) for item in found]
        context = {
            **self.admin_site.each_context(request),
            "title": capfirst(self.opts.verbose_name_plural),
            "rows": rows,
        }
        return TemplateResponse(request, "django_fieldspace/admin/feeds.html", context)


def _moment(stamp: int) -> tuple[int, datetime | None]:
    return stamp, datetime.fromtimestamp(stamp / 1000, UTC) if stamp else None
