"""Animals and their weights, each in one herd."""

import uuid

from django.db import models

from django_fieldspace.models import SyncModel


class Animal(SyncModel):
    class Gender(models.TextChoices):
        FEMALE = "Female"
        MALE = "Male"

    id = models.UUIDField(primary_key=True, default=uuid.uuid4, editable=False)
    herd = models.CharField(max_length=20)
    ear_tag = models.CharField(max_length=20)
    name = models.CharField(max_length=100, blank=True)
    gender = models.CharField(max_length=10, choices=Gender.choices)
    born_at = models.DateTimeField()

    sync_scope = "herd"

    def __str__(self) -> str:
        return self.name or self.ear_tag


class Weighing(SyncModel):
    id = models.UUIDField(primary_key=True, default=uuid.uuid4, editable=False)
    herd = models.CharField(max_length=20)
    #: A copy, as an event names the animal as it was tagged that day.
    ear_tag = models.CharField(max_length=20)
    weighed_at = models.DateTimeField()
    kilograms = models.FloatField()

    sync_scope = "herd"

    def __str__(self) -> str:
        return f"{self.ear_tag}: {self.kilograms:g} kg"
