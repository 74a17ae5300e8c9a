import os

from django_fieldspace.models import LastModifiedMixin


class Order(LastModifiedMixin):
    sync_stamping = os.environ.get("ORDER_STAMPING", "commit")


class Payment(LastModifiedMixin):
    sync_stamping = "write"
