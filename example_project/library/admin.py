"""The example's admin."""

from django.contrib import admin

from django_fieldspace.admin import SyncAdminMixin
from example_project.library.models import Article, Video


@admin.register(Video)
class VideoAdmin(SyncAdminMixin, admin.ModelAdmin):  # type: ignore[type-arg]
    list_display = ["title", "category", "duration", "featured"]
    list_filter = ["category", "featured"]
    search_fields = ["title"]


@admin.register(Article)
class ArticleAdmin(SyncAdminMixin, admin.ModelAdmin):  # type: ignore[type-arg]
    list_display = ["title", "owner", "unread", "rating"]
    list_filter = ["unread"]
    search_fields = ["title", "url"]
    autocomplete_fields = ["owner"]
