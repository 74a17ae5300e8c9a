"""The admin's pages: events, devices, client applications and their violations."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from django.contrib import admin
from django.contrib.auth import get_user_model
from django.db import models
from django.http import HttpRequest
from django.utils.html import format_html, format_html_join
from django.utils.text import Truncator

from django_fieldspace.admin import SyncAdminMixin
from django_fieldspace.contrib.gpodder import conduct, times
from django_fieldspace.contrib.gpodder.conf import gpodder_settings
from django_fieldspace.contrib.gpodder.models import Client, Device, Event, Violation

if TYPE_CHECKING:
    ModelAdmin = admin.ModelAdmin[Any]
else:
    ModelAdmin = admin.ModelAdmin

USERNAME = f"user__{get_user_model().USERNAME_FIELD}"


class RecordAdmin(ModelAdmin):
    """For rows that only the API writes. They can be read and removed."""

    ordering = ["-pk"]
    show_full_result_count = False

    def has_add_permission(self, request: HttpRequest) -> bool:
        return False

    def has_change_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return False


class ActionFilter(admin.SimpleListFilter):
    """Takes the actions from the settings, where the usual filter would scan the table for them."""

    title = parameter_name = "action"

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, str]]:
        return [(action, action) for action in gpodder_settings().actions]

    def queryset(self, request: HttpRequest, queryset: models.QuerySet[Any]) -> models.QuerySet[Any]:
        return queryset.filter(action=self.value()) if self.value() in gpodder_settings().actions else queryset


@admin.register(Event)
class EventAdmin(SyncAdminMixin, RecordAdmin):
    list_display = ["timestamp", "user", "action", "short_episode", "device", "position"]
    list_filter = [ActionFilter]
    search_fields = [USERNAME, "device", "podcast", "episode"]
    fields = ["user", "action", "timestamp", "podcast", "episode", "guid", "device", "started", "position", "total"]

    @admin.display(ordering="occurred")
    def timestamp(self, event: Event) -> str:
        return times.rfc3339(event.occurred)

    @admin.display(description="episode")
    def short_episode(self, event: Event) -> str:
        return Truncator(event.episode).chars(80)


@admin.register(Device)
class DeviceAdmin(RecordAdmin):
    list_display = ["name", "user", "cursor", "created"]
    search_fields = [USERNAME, "name"]
    readonly_fields = ["created"]


@admin.register(Violation)
class ViolationAdmin(RecordAdmin):
    list_display = ["recorded", "client", "user", "rule", "detail", "user_agent"]
    list_filter = ["rule"]
    search_fields = [USERNAME, "client__name"]


class StatusFilter(admin.SimpleListFilter):
    title = parameter_name = "status"
    conditions = {
        "blocked": ~models.Q(blocked_because=""),
        "registered": models.Q(user=None),
        "unregistered": ~models.Q(user=None),
    }

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, str]]:
        return [(name, name.capitalize()) for name in self.conditions]

    def queryset(self, request: HttpRequest, queryset: models.QuerySet[Any]) -> models.QuerySet[Any]:
        return queryset.filter(self.conditions.get(self.value() or "", models.Q()))


@admin.register(Client)
class ClientAdmin(ModelAdmin):
    list_display = ["__str__", "user", "allowed", "last_violation"]
    list_filter = [StatusFilter]
    list_select_related = ["user"]
    search_fields = [USERNAME, "name"]
    actions = ["unblock", "block"]

    def get_fields(self, request: HttpRequest, obj: Client | None = None) -> Any:
        editable = ["name", "key"] if obj is None or obj.user_id is None else []
        return [*editable, *self.get_readonly_fields(request, obj)]

    def get_readonly_fields(self, request: HttpRequest, obj: Client | None = None) -> Any:
        if obj is None:
            return []
        identity = [] if obj.user_id is None else ["name", "user"]
        return [*identity, "allowed", "blocked_because", "recent_days", "reports"]

    def save_model(self, request: HttpRequest, obj: Client, form: Any, change: bool) -> None:
        # Saving every field could undo a block that was made while the form was being handled.
        obj.save(update_fields=form.changed_data if change else None)

    @admin.display(boolean=True)
    def allowed(self, client: Client) -> bool:
        return not client.blocked_because

    @admin.display(description="recent days (UTC)")
    def recent_days(self, client: Client) -> str:
        days = conduct.recent_days(client)
        rows = [(day.date, day.violations, day.counted, "yes" if day.over_limit else "no") for day in days]
        return self._table(("Day", "Violations", "Counted", "Over the limit"), rows)

    @admin.display(description="latest reports")
    def reports(self, client: Client) -> str:
        rows = [(f"{item.recorded:%Y-%m-%d %H:%M %Z}", item, item.detail) for item in conduct.reports(client)[:20]]
        return self._table(("Time", "Rule", "Detail"), rows)

    @admin.action(description="Unblock selected client applications", permissions=["change"])
    def unblock(self, request: HttpRequest, clients: models.QuerySet[Client]) -> None:
        for client in clients.exclude(blocked_because=""):
            self.log_change(request, client, "Unblocked.")
        self.message_user(request, f"Unblocked: {conduct.unblock(clients)}.")

    @admin.action(description="Block selected client applications", permissions=["change"])
    def block(self, request: HttpRequest, clients: models.QuerySet[Client]) -> None:
        for client in clients.filter(blocked_because=""):
            self.log_change(request, client, "Blocked.")
        self.message_user(request, f"Blocked: {conduct.block(clients)}.")

    def _table(self, headings: tuple[str, ...], rows: list[Any]) -> str:
        if not rows:
            return self.get_empty_value_display()
        head = format_html_join("", "<th>{}</th>", ((heading,) for heading in headings))
        body = format_html_join("", f"<tr>{'<td>{}</td>' * len(headings)}</tr>", rows)
        return format_html("<table><tr>{}</tr>{}</table>", head, body)
