"""Edits made here reach the board's clients like any other."""

from typing import Any

from django import forms
from django.contrib import admin
from django.http import HttpRequest

from django_fieldspace.admin import SyncAdminMixin
from example_project.board.models import Comment, Label, Membership, Project, Task, Team


class MembershipInline(admin.TabularInline):  # type: ignore[type-arg]
    model = Membership
    extra = 1
    autocomplete_fields = ["user"]


@admin.register(Team)
class TeamAdmin(SyncAdminMixin, admin.ModelAdmin):  # type: ignore[type-arg]
    list_display = ["name"]
    inlines = [MembershipInline]


@admin.register(Label, Project)
class NamedAdmin(SyncAdminMixin, admin.ModelAdmin):  # type: ignore[type-arg]
    list_display = ["name", "team"]
    list_filter = ["team"]


class TaskForm(forms.ModelForm):  # type: ignore[type-arg]
    def clean(self) -> dict[str, Any] | None:
        chosen = self.cleaned_data
        if "labels" in chosen and "project" in chosen:
            self.instance.check_labels(chosen["labels"], chosen["project"])
        return super().clean()


@admin.register(Task)
class TaskAdmin(SyncAdminMixin, admin.ModelAdmin):  # type: ignore[type-arg]
    form = TaskForm
    list_display = ["title", "project", "status"]
    list_filter = ["status", "project__team"]
    search_fields = ["title"]
    readonly_fields = ["approved_by"]

    def formfield_for_dbfield(self, db_field: Any, request: HttpRequest, **kwargs: Any) -> Any:
        """Show each choice with its team, since two teams can use one name."""
        field: Any = super().formfield_for_dbfield(db_field, request, **kwargs)
        if db_field.name in ("project", "labels"):
            field.queryset = field.queryset.select_related("team").order_by("team__name", "name")
            field.label_from_instance = lambda choice: f"{choice.team}: {choice}"
        return field


@admin.register(Comment)
class CommentAdmin(SyncAdminMixin, admin.ModelAdmin):  # type: ignore[type-arg]
    list_display = ["text", "task", "author"]
    autocomplete_fields = ["task", "author"]
