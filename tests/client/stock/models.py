from django.db import models

from django_fieldspace.models import SyncModel


class Part(SyncModel):
    name = models.CharField(max_length=50)


class Order(SyncModel):
    part = models.ForeignKey(Part, models.CASCADE)
    site = models.CharField(max_length=50)
