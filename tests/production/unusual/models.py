import uuid

from django.contrib.auth.base_user import AbstractBaseUser
from django.db import models

from django_fieldspace.access import Rule
from django_fieldspace.models import ShareableMixin, SyncModel


class Member(AbstractBaseUser):
    id = models.UUIDField(primary_key=True, default=uuid.uuid4)
    email = models.EmailField(unique=True)
    USERNAME_FIELD = "email"


class Entry(ShareableMixin, SyncModel):
    author = models.ForeignKey(Member, models.CASCADE)
    due = models.DateTimeField()
    reviewer = models.ForeignKey(Member, models.SET_NULL, null=True, related_name="+")
    sync_scope = "author"
    sync_readers = [Rule("reviewer", when=~models.Q(reviewer__email__endswith="%"))]
