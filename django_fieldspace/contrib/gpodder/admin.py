"""The admin's pages: events, subscriptions, devices, client applications and their violations."""

from __future__ import annotations

from typing import Any

from django import forms
from django.contrib import admin
from django.contrib.auth import get_user_model
from django.core.exceptions import PermissionDenied
from django.db import models
from django.http import HttpRequest
from django.utils.html import format_html, format_html_join
from django.utils.text import Truncator
from django.utils.translation import gettext_lazy as _

from django_fieldspace.admin import SyncAdminMixin
from django_fieldspace.admin.deletion import ModelAdmin
from django_fieldspace.admin.model_admin import ReadOnlyAdmin
from django_fieldspace.backends.transactions import writing
from django_fieldspace.contrib.gpodder import formats, subscriptions
from django_fieldspace.contrib.gpodder.clients import block, recent_days, reports, unblock
from django_fieldspace.contrib.gpodder.conf import get_gpodder_settings
from django_fieldspace.contrib.gpodder.models import (
    Client,
    Device,
    Event,
    Subscription,
    Violation,
    database,
)

USERNAME = f"user__{get_user_model().USERNAME_FIELD}"


def _on_one_line(time: str) -> str:
    return format_html('<span class="nowrap">{}</span>', time)


class RecordAdmin(ReadOnlyAdmin):
    """For rows that only the API writes. They can be read and removed."""

    ordering = ["-pk"]
    show_full_result_count = False


class ActionFilter(admin.SimpleListFilter):
    """Takes the actions from the settings, where the usual filter would scan the table for them."""

    title = _("action")
    parameter_name = "action"

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, str]]:
        return [(action, action) for action in get_gpodder_settings().actions]

    def queryset(
        self, request: HttpRequest, queryset: models.QuerySet[Any]
    ) -> models.QuerySet[Any]:
        if self.value() not in get_gpodder_settings().actions:
            return queryset
        return queryset.filter(action=self.value())


@admin.register(Event)
class EventAdmin(SyncAdminMixin, RecordAdmin):
    list_display = ["timestamp", "user", "action", "short_episode", "device", "position"]
    list_filter = [ActionFilter]
    search_fields = [USERNAME, "device", "podcast", "episode"]
    fields = [
        "user",
        "action",
        "timestamp",
        "podcast",
        "episode",
        "guid",
        "device",
        "started",
        "position",
        "total",
    ]

    @admin.display(description=_("timestamp"), ordering="occurred")
    def timestamp(self, event: Event) -> str:
        return _on_one_line(formats.rfc3339(event.occurred))

    @admin.display(description=_("episode"))
    def short_episode(self, event: Event) -> str:
        return Truncator(event.episode).chars(80)


class SubscriptionForm(forms.ModelForm):  # type: ignore[type-arg]
    """Holds the admin to the rules that apps are held to."""

    url = forms.CharField(label=_("Feed URL"), widget=forms.TextInput({"class": "vLargeTextField"}))

    def clean_url(self) -> str:
        url = formats.clean_url(self.cleaned_data["url"])
        if url is None:
            raise forms.ValidationError(f"This {formats.FEED_URL_RULE}.")
        return url

    def clean(self) -> None:
        super().clean()
        user = self.cleaned_data.get("user")
        url = self.cleaned_data.get("url")
        if user is None or url is None:
            return
        others = subscriptions.urls_by_id(user)
        is_new = others.pop(self.instance.pk, None) is None
        limit = get_gpodder_settings().MAX_SUBSCRIPTIONS_PER_USER
        if formats.podcast_key(url) in map(formats.podcast_key, others.values()):
            self.add_error("url", _("This user already subscribes to this podcast."))
        elif is_new and len(others) >= limit:
            message = _("This user is at the limit of %d (MAX_SUBSCRIPTIONS_PER_USER).")
            self.add_error("user", message % limit)


@admin.register(Subscription)
class SubscriptionAdmin(SyncAdminMixin, ModelAdmin):
    form = SubscriptionForm
    fields = ["user", "url"]
    raw_id_fields = ["user"]
    list_display = ["__str__", "user"]
    search_fields = [USERNAME, "url"]
    ordering = ["-pk"]


@admin.register(Device)
class DeviceAdmin(RecordAdmin):
    list_display = ["name", "user", "caption", "type", "cursor", "created"]
    search_fields = [USERNAME, "name", "caption"]
    readonly_fields = ["created"]


@admin.register(Violation)
class ViolationAdmin(RecordAdmin):
    list_display = ["recorded", "client", "user", "rule", "detail", "user_agent"]
    list_filter = ["rule"]
    search_fields = [USERNAME, "client__name"]


class StatusFilter(admin.SimpleListFilter):
    title = _("status")
    parameter_name = "status"
    conditions = {
        "blocked": ~models.Q(blocked_because=""),
        "registered": models.Q(user=None),
        "unregistered": ~models.Q(user=None),
    }

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, Any]]:
        return [
            ("blocked", _("Blocked")),
            ("registered", _("Registered")),
            ("unregistered", _("Unregistered")),
        ]

    def queryset(
        self, request: HttpRequest, queryset: models.QuerySet[Any]
    ) -> models.QuerySet[Any]:
        condition = self.conditions.get(self.value() or "", models.Q())
        return queryset.filter(condition)


@admin.register(Client)
class ClientAdmin(ModelAdmin):
    list_display = ["__str__", "user", "allowed", "last_violation"]
    list_filter = [StatusFilter]
    list_select_related = ["user"]
    search_fields = [USERNAME, "name"]
    actions = ["unblock", "block"]

    def get_fields(self, request: HttpRequest, obj: Client | None = None) -> Any:
        readonly = list(self.get_readonly_fields(request, obj))
        if obj is None or obj.user_id is None:
            return ["name", "key", *readonly]
        return readonly

    def get_readonly_fields(self, request: HttpRequest, obj: Client | None = None) -> Any:
        if obj is None:
            return []
        standing = ["allowed", "blocked_because", "recent_days", "reports"]
        if obj.user_id is None:
            return standing
        return ["name", "user", *standing]

    def save_model(self, request: HttpRequest, obj: Client, form: Any, change: bool) -> None:
        if change:
            # Saving every field could undo a block that was made while the form was being handled.
            obj.save(update_fields=form.changed_data)
        else:
            obj.save()

    @admin.display(description=_("allowed"), boolean=True)
    def allowed(self, client: Client) -> bool:
        return not client.blocked_because

    @admin.display(description=_("recent days (UTC)"))
    def recent_days(self, client: Client) -> str:
        rows = []
        for day in recent_days(client):
            over_limit = _("yes") if day.over_limit else _("no")
            rows.append((day.date, day.violations, day.counted, over_limit))
        return self._table((_("Day"), _("Violations"), _("Counted"), _("Over the limit")), rows)

    @admin.display(description=_("latest reports"))
    def reports(self, client: Client) -> str:
        rows = [
            (_on_one_line(f"{item.recorded:%Y-%m-%d %H:%M %Z}"), item, item.detail)
            for item in reports(client)[:20]
        ]
        return self._table((_("Time"), _("Rule"), _("Detail")), rows)

    @admin.action(description=_("Unblock selected client applications"), permissions=["change"])
    def unblock(self, request: HttpRequest, clients: models.QuerySet[Client]) -> None:
        with writing(database()):
            self._require_change_permission(request, clients)
            for client in clients.exclude(blocked_because=""):
                self.log_change(request, client, "Unblocked.")
            count = unblock(clients)
        self.message_user(request, _("Unblocked: %d.") % count)

    @admin.action(description=_("Block selected client applications"), permissions=["change"])
    def block(self, request: HttpRequest, clients: models.QuerySet[Client]) -> None:
        with writing(database()):
            self._require_change_permission(request, clients)
            for client in clients.filter(blocked_because=""):
                self.log_change(request, client, "Blocked.")
            count = block(clients)
        self.message_user(request, _("Blocked: %d.") % count)

    def _require_change_permission(
        self, request: HttpRequest, clients: models.QuerySet[Client]
    ) -> None:
        for client in clients:
            if not self.has_change_permission(request, client):
                raise PermissionDenied(f"You may not change {client}.")

    def _table(self, headings: tuple[Any, ...], rows: list[Any]) -> str:
        if not rows:
            return self.get_empty_value_display()
        head = format_html_join("", "<th>{}</th>", ((heading,) for heading in headings))
        cells = "<td>{}</td>" * len(headings)
        body = format_html_join("", f"<tr>{cells}</tr>", rows)
        return format_html("<table><tr>{}</tr>{}</table>", head, body)
