"""Models that are kept out of the shop, which the first release has to load too."""

from django.conf import settings
from django.db import models
from ordered_model.models import OrderedModel, OrderedModelQuerySet
from simple_history.models import HistoricalRecords
from treebeard.mp_tree import MP_Node

from django_fieldspace.models import LastModifiedMixin, LiveManager, SyncModel, SyncQuerySet


class Crate(SyncModel):
    """Its path's column is added once its shelf has loaded, after its history was made."""

    shelf = models.ForeignKey("Shelf", models.CASCADE)

    sync_scope = "shelf__keeper"
    history = HistoricalRecords()


class Shelf(models.Model):
    keeper = models.ForeignKey(settings.AUTH_USER_MODEL, models.CASCADE)


class Jar(SyncModel):
    """Its path can be followed at once."""

    shelf = models.ForeignKey(Shelf, models.CASCADE)

    sync_scope = "shelf__keeper"
    history = HistoricalRecords()


class Fruit(SyncModel):
    """modeltranslation gives its name a column for each language."""

    name = models.CharField(max_length=50)


class StepQuerySet(OrderedModelQuerySet, SyncQuerySet):
    pass


class Step(OrderedModel, SyncModel):
    objects = LiveManager.from_queryset(StepQuerySet)()


class Topic(MP_Node, LastModifiedMixin):
    name = models.CharField(max_length=50)


class Slot(models.Model):
    pk = models.CompositePrimaryKey("row", "code", "day")
    row = models.IntegerField()
    code = models.UUIDField()
    day = models.DateField()
    jar = models.ForeignKey(Jar, models.SET_NULL, null=True)
