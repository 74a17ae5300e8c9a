from contextvars import ContextVar

from django.conf import settings
from django.db import models

from django_fieldspace.models import LastModifiedMixin, ShareableMixin, SyncModel

current_user = ContextVar("current_user", default=None)


def own_only():
    return {"owner": current_user.get()}


class Project(ShareableMixin, LastModifiedMixin):
    owner = models.ForeignKey(settings.AUTH_USER_MODEL, models.CASCADE, related_name="+")
    slug = models.SlugField(blank=True)

    sync_scope = "owner"


class Sticker(LastModifiedMixin):
    owner = models.ForeignKey(settings.AUTH_USER_MODEL, models.CASCADE, related_name="+")
    task = models.ForeignKey("testapp.Task", models.DO_NOTHING, null=True, blank=True, related_name="+")
    project = models.ForeignKey(Project, models.DO_NOTHING, null=True, blank=True, limit_choices_to=own_only)

    sync_scope = "owner"


class Card(ShareableMixin, SyncModel):
    team = models.CharField(max_length=10)
    title = models.CharField(max_length=50, blank=True)
    project = models.ForeignKey(Project, models.DO_NOTHING, null=True, blank=True)
    task = models.ForeignKey("testapp.Task", models.DO_NOTHING, null=True, blank=True, related_name="+")
    stickers = models.ManyToManyField(Sticker, blank=True)

    sync_scope = "team"
