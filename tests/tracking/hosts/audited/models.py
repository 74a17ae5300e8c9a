import pghistory
from django.db import models

from django_fieldspace.models import LastModifiedMixin


@pghistory.track(exclude=["last_modified", "sync_position"])
class Contract(LastModifiedMixin):
    title = models.TextField()


@pghistory.track(exclude=["sync_position"])
class Invoice(LastModifiedMixin):
    title = models.TextField()

    sync_stamping = "write"


@pghistory.track()
class Draft(LastModifiedMixin):
    title = models.TextField()
