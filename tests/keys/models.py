import uuid

from django.conf import settings
from django.db import models

from django_fieldspace.models import LastModifiedMixin, ShareableMixin, SyncModel, UniqueAmongLive


class Board(ShareableMixin, SyncModel):
    code = models.UUIDField(unique=True, default=uuid.uuid4)
    owner = models.ForeignKey(settings.AUTH_USER_MODEL, models.CASCADE, related_name="+")
    name = models.CharField(max_length=500, blank=True)

    sync_key = "code"
    sync_scope = "owner"

    class Meta:
        constraints = [UniqueAmongLive(fields=["owner", "name"], name="keys_board_name")]


class Label(LastModifiedMixin):
    """Its key is unique by a constraint."""

    slug = models.SlugField(max_length=12)
    name = models.CharField(max_length=20, blank=True)

    sync_key = "slug"

    class Meta:
        constraints = [models.UniqueConstraint(fields=["slug"], name="keys_label_slug")]


class Card(ShareableMixin, SyncModel):
    """Its numbers can be mistaken for primary keys."""

    number = models.IntegerField(unique=True)
    board = models.ForeignKey(Board, models.CASCADE, related_name="cards")
    after = models.ForeignKey("self", models.SET_NULL, null=True, related_name="+")
    labels = models.ManyToManyField(Label, blank=True)
    title = models.CharField(max_length=20, blank=True)

    sync_key = "number"
    sync_scope = "board__owner"
    sync_depends_on = ["board__name"]


class Cover(LastModifiedMixin):
    """Declares nothing about ids."""

    card = models.OneToOneField(Card, models.CASCADE)
    label = models.ForeignKey(Label, models.SET_NULL, null=True, related_name="+")

    sync_scope = "card__board__owner"
