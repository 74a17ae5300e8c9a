import uuid

from django.contrib.auth.models import User
from django.contrib.contenttypes.fields import GenericForeignKey, GenericRelation
from django.contrib.contenttypes.models import ContentType
from django.db import models
from taggit.managers import TaggableManager

from django_fieldspace.models import LastModifiedMixin, SoftDeleteMixin, SyncModel


class Site(models.Model):
    name = models.CharField(max_length=20, default="")
    visits = models.IntegerField(default=0)


class Blog(Site):
    owner = models.ForeignKey(User, models.CASCADE, null=True)
    hidden = models.BooleanField(default=False)


class Topic(SyncModel):
    name = models.CharField(max_length=20, default="")
    parent = models.ForeignKey("self", models.SET_NULL, null=True, related_name="children")

    sync_depends_on = ["parent__name", "posts"]


class Remark(LastModifiedMixin):
    text = models.CharField(max_length=20, default="")
    content_type = models.ForeignKey(ContentType, models.CASCADE)
    object_id = models.CharField(max_length=40)
    subject = GenericForeignKey()

    sync_depends_on = ["post__title", "bookmark__title"]

    @property
    def subject_title(self):
        return getattr(self.subject, "title", None)


class Post(SyncModel):
    id = models.UUIDField(primary_key=True, default=uuid.uuid4)
    title = models.CharField(max_length=20, default="")
    blog = models.ForeignKey(Blog, models.SET_NULL, null=True)
    topics = models.ManyToManyField(Topic, related_name="posts", blank=True)
    remarks = GenericRelation(Remark, related_query_name="post")

    sync_depends_on = ["blog__name", "blog__hidden", "blog__owner__username", "topics", "attachments", "remarks__text"]


class Attachment(SoftDeleteMixin):
    post = models.ForeignKey(Post, models.CASCADE, related_name="attachments")
    name = models.CharField(max_length=20, default="")
    details = models.JSONField(default=dict)


class Bookmark(LastModifiedMixin):
    title = models.CharField(max_length=20, default="")
    tags = TaggableManager(blank=True)
    remarks = GenericRelation(Remark, related_query_name="bookmark")

    sync_depends_on = ["tags__name", "remarks__text"]


SYNCED = [Topic, Remark, Post, Bookmark]
