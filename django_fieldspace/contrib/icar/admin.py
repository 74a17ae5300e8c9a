"""The admin's pages: the store, grants, datasets, and the links that pull and push."""

from __future__ import annotations

import json
from collections.abc import Iterable
from typing import Any

from django.contrib import admin
from django.core.exceptions import PermissionDenied
from django.db import models
from django.http import HttpRequest
from django.urls import reverse
from django.utils.html import format_html, format_html_join
from django.utils.translation import gettext_lazy as _

from django_fieldspace.admin import SyncAdminMixin
from django_fieldspace.admin.deletion import ModelAdmin
from django_fieldspace.admin.model_admin import ReadOnlyAdmin
from django_fieldspace.backends.transactions import writing
from django_fieldspace.contrib.icar.access import DIRECTIONS
from django_fieldspace.contrib.icar.backings import ModelBacking
from django_fieldspace.contrib.icar.client import start_again
from django_fieldspace.contrib.icar.datasets import force_full_sync, get_datasets, sharing_data_with
from django_fieldspace.contrib.icar.models import DatasetState, Grant, Link, Resource, database


class ExchangeAdmin(ReadOnlyAdmin):
    """For rows that the exchange writes. The permission to change allows only the actions."""

    def has_resync_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return super(ReadOnlyAdmin, self).has_change_permission(request, obj)

    def _require_resync_permission(
        self, request: HttpRequest, rows: Iterable[models.Model]
    ) -> None:
        for row in rows:
            if not self.has_resync_permission(request, row):
                raise PermissionDenied(f"You may not start a full sync of {row}.")


class DatasetFilter(admin.SimpleListFilter):
    title = _("dataset")
    parameter_name = "dataset"

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, str]]:
        return [(name, name) for name, dataset in get_datasets().items() if dataset.stores]

    def queryset(
        self, request: HttpRequest, queryset: models.QuerySet[Any]
    ) -> models.QuerySet[Any]:
        name = self.value()
        if name is None:
            return queryset
        dataset = get_datasets().get(name)
        if dataset is None:
            return queryset.none()
        return queryset.filter(store__in=[backing.name for backing in dataset.stores])


@admin.register(Resource)
class ResourceAdmin(SyncAdminMixin, ExchangeAdmin):
    list_display = ["source_id", "resource_type", "location", "store"]
    list_filter = [DatasetFilter, "resource_type", "location"]
    search_fields = ["source_id", "location"]
    ordering = ["-sync_position"]
    show_full_result_count = False
    fields = readonly_fields = ("source_id", "resource_type", "location", "store", "content")

    def get_queryset(self, request: HttpRequest) -> models.QuerySet[Any]:
        """Defer the bodies: a list has a hundred, and each can be as large as a push."""
        return super().get_queryset(request).defer("body")

    @admin.display(description=_("content"))
    def content(self, resource: Resource) -> str:
        indented = json.dumps(json.loads(resource.body), indent=2, ensure_ascii=False)
        return format_html("<pre>{}</pre>", indented)


@admin.register(Grant)
class GrantAdmin(ModelAdmin):
    list_display = [
        "__str__",
        "all_locations",
        "location_scheme",
        "location_id",
        "can_pull",
        "can_push",
    ]
    list_filter = ["dataset", "can_pull", "can_push"]
    list_select_related = ["user"]
    search_fields = ["subject", "location_id"]
    raw_id_fields = ["user"]
    save_as = True


@admin.register(DatasetState)
class DatasetAdmin(ExchangeAdmin):
    list_display = fields = readonly_fields = ("name", "offers", "resources", "epoch", "forced_at")
    actions = ["force_full_sync"]

    def has_delete_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return False

    def get_queryset(self, request: HttpRequest) -> models.QuerySet[Any]:
        states = super().get_queryset(request).using(database())
        return states.filter(name__in=list(get_datasets())).order_by("name")

    def get_changelist_instance(self, request: HttpRequest) -> Any:
        """Create any missing rows first, since datasets live in the settings."""
        rows = [DatasetState(name=name) for name in get_datasets()]
        DatasetState.objects.using(database()).bulk_create(rows, ignore_conflicts=True)
        return super().get_changelist_instance(request)

    @admin.display(description=_("offers"))
    def offers(self, state: DatasetState) -> str:
        dataset = get_datasets()[state.name]
        return ", ".join(direction for direction in DIRECTIONS if getattr(dataset, direction))

    @admin.display(description=_("resources"))
    def resources(self, state: DatasetState) -> str:
        dataset = get_datasets()[state.name]
        anchors = [
            self._anchor(backing.model, backing.resource_type)
            for backing in dataset.backings
            if isinstance(backing, ModelBacking)
        ]
        if dataset.stores:
            anchors.append(
                self._anchor(Resource, str(_("Built-in store")), f"?dataset={dataset.name}")
            )
        return format_html_join(", ", "{}", ([anchor] for anchor in anchors))

    def _anchor(self, model: type[models.Model], text: str, query: str = "") -> str:
        if not self.admin_site.is_registered(model):
            return text
        name = f"admin:{model._meta.app_label}_{model._meta.model_name}_changelist"
        url = reverse(name, current_app=self.admin_site.name)
        return format_html('<a href="{}{}">{}</a>', url, query, text)

    @admin.action(
        description=_("Force a full sync of the selected datasets"), permissions=["resync"]
    )
    def force_full_sync(
        self, request: HttpRequest, queryset: models.QuerySet[DatasetState]
    ) -> None:
        names = {name for state in queryset for name in sharing_data_with(state.name)}
        with writing(database()):
            reached = DatasetState.objects.using(database()).filter(name__in=names)
            self._require_resync_permission(request, reached)
            for state in queryset:
                force_full_sync(state.name)
                self.log_change(request, state, "Forced a full sync.")
        message = _("Every client of %s will start again.")
        self.message_user(request, message % ", ".join(sorted(names)))


@admin.register(Link)
class LinkAdmin(ExchangeAdmin):
    list_display = fields = (
        "dataset",
        "direction",
        "url",
        "caught_up_at",
        "in_full_sync",
        "generation",
        "error",
    )
    list_filter = ["direction", "dataset"]
    actions = ["start_again"]

    @admin.action(
        description=_("Start the selected links again with a full sync"), permissions=["resync"]
    )
    def start_again(self, request: HttpRequest, queryset: models.QuerySet[Link]) -> None:
        with writing(database()):
            self._require_resync_permission(request, queryset)
            for link in queryset:
                start_again(link)
                self.log_change(request, link, "Asked for a full sync.")
        self.message_user(request, _("The next run of each will be a full sync."))
