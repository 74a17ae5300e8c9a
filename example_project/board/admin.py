"""Edits made here reach the board's clients like any other."""

from django.contrib import admin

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


@admin.register(Task)
class TaskAdmin(SyncAdminMixin, admin.ModelAdmin):  # type: ignore[type-arg]
    list_display = ["title", "project", "status"]
    list_filter = ["status", "project__team"]
    search_fields = ["title"]
    readonly_fields = ["approved_by"]


@admin.register(Comment)
class CommentAdmin(SyncAdminMixin, admin.ModelAdmin):  # type: ignore[type-arg]
    list_display = ["text", "task", "author"]
    autocomplete_fields = ["task", "author"]
