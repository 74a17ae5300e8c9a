import reversion
from auditlog.registry import auditlog
from django.contrib.auth.models import AbstractUser
from django.db import models
from model_utils import FieldTracker
from simple_history.models import HistoricalRecords

from django_fieldspace.models import LastModifiedMixin, ShareableMixin, SyncModel, UniqueAmongLive


class Member(LastModifiedMixin, AbstractUser):
    pass


class Label(SyncModel):
    pass


class Product(ShareableMixin, SyncModel):
    """Every package watches it, with nothing set."""

    name = models.CharField(max_length=50, blank=True)
    labels = models.ManyToManyField(Label, blank=True)

    history = HistoricalRecords(m2m_fields=[labels])
    tracker = FieldTracker()

    class Meta:
        constraints = [UniqueAmongLive(fields=["name"], name="product_name")]


class Order(LastModifiedMixin):
    name = models.CharField(max_length=50, blank=True)

    history = HistoricalRecords()
    tracker = FieldTracker()


class Review(SyncModel):
    product = models.ForeignKey(Product, models.CASCADE)

    history = HistoricalRecords()


class Manual(SyncModel):
    product = models.OneToOneField(Product, models.CASCADE)
    title = models.CharField(max_length=50, blank=True)


class Warranty(SyncModel):
    """A one-to-one relation, as W101 advises."""

    product = models.ForeignKey(Product, models.CASCADE)

    class Meta:
        constraints = [UniqueAmongLive(fields=["product"], name="warranty_product")]


for model in (Product, Order):
    reversion.register(model)
    auditlog.register(model)
