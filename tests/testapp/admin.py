from django.contrib import admin

from django_fieldspace.admin import SyncAdminMixin
from tests.testapp import models


@admin.register(models.Folder)
class FolderAdmin(SyncAdminMixin, admin.ModelAdmin):
    search_fields = ["name"]
    ordering = ["name"]


@admin.register(models.Note)
class NoteAdmin(SyncAdminMixin, admin.ModelAdmin):
    fields = ["owner", "text", "slug", "folder"]
    autocomplete_fields = ["folder"]
    list_display = ["text", "stars"]
    list_editable = ["stars"]


class SheetInline(admin.TabularInline):
    model, fk_name, fields, extra = models.Sheet, "folder", ["copy_in"], 0


class LeaseInline(admin.StackedInline):
    model, extra = models.Lease, 1


@admin.register(models.Binder)
class BinderAdmin(SyncAdminMixin, admin.ModelAdmin):
    fields = ["name"]
    inlines = [SheetInline, LeaseInline]


@admin.register(models.Doc, models.Sheet, models.Task, models.Remark)
class DefaultAdmin(SyncAdminMixin, admin.ModelAdmin):
    pass
