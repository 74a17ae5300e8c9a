"""The example's synced models."""

import uuid

from django.conf import settings
from django.db import models

from django_fieldspace.models import ShareableMixin, SyncModel, UniqueAmongLive


class Video(SyncModel):
    title = models.CharField(max_length=200)
    url = models.URLField(max_length=500, blank=True)
    category = models.CharField(max_length=50, blank=True)
    duration = models.PositiveIntegerField(default=0, help_text="In seconds.")
    featured = models.BooleanField(default=False)
    published_at = models.DateTimeField(null=True, blank=True)

    def __str__(self) -> str:
        return self.title


class Article(ShareableMixin, SyncModel):
    id = models.UUIDField(primary_key=True, default=uuid.uuid4, editable=False)
    owner = models.ForeignKey(settings.AUTH_USER_MODEL, on_delete=models.CASCADE)
    title = models.CharField(max_length=200)
    url = models.URLField(max_length=500, blank=True)
    unread = models.BooleanField(default=True)
    rating = models.IntegerField(null=True, blank=True)
    extra = models.JSONField(default=dict, blank=True)
    added_on = models.DateTimeField(auto_now_add=True)

    sync_scope = "owner"

    class Meta:
        constraints = [UniqueAmongLive(fields=["owner", "url"], name="article_url")]

    def __str__(self) -> str:
        return self.title
