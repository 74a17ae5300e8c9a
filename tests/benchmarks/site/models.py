import uuid

from django.conf import settings
from django.db import models

from django_fieldspace.models import ShareableMixin, SyncModel

FIELDS = ["title", "url", "category", "duration", "rating", "featured", "published_at", "extra"]


class Fields(models.Model):
    id = models.UUIDField(primary_key=True, default=uuid.uuid4, editable=False)
    title = models.CharField(max_length=200)
    url = models.URLField()
    category = models.CharField(max_length=50)
    duration = models.IntegerField()
    rating = models.FloatField()
    featured = models.BooleanField()
    published_at = models.DateTimeField()
    extra = models.JSONField()

    class Meta:
        abstract = True


class Record(Fields, SyncModel):
    pass


class Owned(Fields, SyncModel):
    owner = models.ForeignKey(settings.AUTH_USER_MODEL, models.CASCADE)
    sync_scope = "owner"


class Shared(Fields, ShareableMixin, SyncModel):
    owner = models.ForeignKey(settings.AUTH_USER_MODEL, models.CASCADE)
    sync_scope = "owner"


def part(number):
    """One of ten collections to sync together. Five have an owner."""
    body = {"__module__": __name__}
    if number >= 5:
        body |= {"owner": models.ForeignKey(settings.AUTH_USER_MODEL, models.CASCADE), "sync_scope": "owner"}
    return type(f"Part{number}", (Fields, SyncModel), body)


PARTS = [part(number) for number in range(10)]


class Live(Fields, SyncModel):
    pass


class Plain(Fields):
    last_modified = models.BigIntegerField(db_index=True, default=0)


class Team(models.Model):
    name = models.CharField(max_length=50)
    members = models.ManyToManyField(settings.AUTH_USER_MODEL)


class Tag(models.Model):
    name = models.CharField(max_length=50)
    colour = models.CharField(max_length=7)


class Article(Fields, SyncModel):
    created_at = models.DateTimeField()
    team = models.ForeignKey(Team, models.CASCADE)
    tags = models.ManyToManyField(Tag)
    sync_scope = "team"


class Task(Fields, SyncModel):
    team = models.ForeignKey(Team, models.CASCADE)
    author = models.ForeignKey(settings.AUTH_USER_MODEL, models.CASCADE)
    sync_scope = "team"
