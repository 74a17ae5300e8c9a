from django.conf import settings
from django.db import models

from django_fieldspace.models import LastModifiedMixin, ShareableMixin, SyncModel


class Comment(ShareableMixin, SyncModel):
    """Its path leads through models that are not loaded yet."""

    task = models.ForeignKey("Task", models.CASCADE, null=True)
    text = models.CharField(max_length=50, blank=True)

    sync_scope = "task__project__team"


class Remark(Comment):
    class Meta:
        proxy = True


class Project(SyncModel):
    team = models.ForeignKey("auth.Group", models.SET_NULL, null=True, related_name="+")
    lead = models.ForeignKey(settings.AUTH_USER_MODEL, models.SET_NULL, null=True, related_name="+")

    sync_scope = "team"


class Task(SyncModel):
    project = models.ForeignKey(Project, models.CASCADE, null=True)

    sync_scope = "project__team"


class Reminder(LastModifiedMixin):
    project = models.ForeignKey(Project, models.CASCADE)

    sync_scope = "project__lead"


class Digest(LastModifiedMixin):
    """Has a dependency along its own path."""

    task = models.ForeignKey(Task, models.CASCADE)

    sync_scope = "task__project__team"
    sync_depends_on = ["task__project__lead_id"]


class Sticker(SyncModel):
    """It and the models below show related data at every level, for the state machine."""

    name = models.CharField(max_length=50, default="", db_default="")


class Board(SyncModel):
    team = models.ForeignKey("auth.Group", models.SET_NULL, null=True, related_name="+")
    lead = models.ForeignKey(settings.AUTH_USER_MODEL, models.SET_NULL, null=True, related_name="+")
    name = models.CharField(max_length=50, default="", db_default="")

    sync_scope = "team"
    sync_depends_on = ["team__name", "cards__pk"]


class Card(ShareableMixin, SyncModel):
    board = models.ForeignKey(Board, models.CASCADE, null=True, related_name="cards")
    name = models.CharField(max_length=50, default="", db_default="")
    stickers = models.ManyToManyField(Sticker, blank=True, related_name="cards")

    sync_scope = "board__team"
    sync_depends_on = ["board__name", "stickers__name"]


class Reply(ShareableMixin, SyncModel):
    card = models.ForeignKey(Card, models.CASCADE, null=True)
    author = models.ForeignKey(settings.AUTH_USER_MODEL, models.SET_NULL, null=True, related_name="+")

    sync_scope = "card__board__team"
    sync_depends_on = ["author__username", "card__board__name"]


class Alarm(LastModifiedMixin):
    """Its path has another end than its parents' do."""

    card = models.ForeignKey(Card, models.CASCADE)

    sync_scope = "card__board__lead"
