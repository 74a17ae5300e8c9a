import uuid

from django.contrib.auth.base_user import AbstractBaseUser
from django.db import models

from django_fieldspace.models import ShareableMixin, SyncModel


class Member(AbstractBaseUser):
    id = models.UUIDField(primary_key=True, default=uuid.uuid4)
    email = models.EmailField(unique=True)
    USERNAME_FIELD = "email"


class Entry(ShareableMixin, SyncModel):
    author = models.ForeignKey(Member, models.CASCADE)
    due = models.DateTimeField()
    sync_scope = "author"
