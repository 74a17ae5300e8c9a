"""Scope paths, which the first release cannot load, and so are kept out of the shop."""

from django.conf import settings
from django.db import models
from simple_history.models import HistoricalRecords

from django_fieldspace.models import SyncModel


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
