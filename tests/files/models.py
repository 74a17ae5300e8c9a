import uuid
from pathlib import Path

from django.conf import settings
from django.core.validators import MaxValueValidator
from django.db import models

from django_fieldspace.models import LastModifiedMixin, ShareableMixin, SyncModel, UniqueAmongLive


class Paper(ShareableMixin, SyncModel):
    id = models.CharField(primary_key=True, max_length=40, default=uuid.uuid4)
    owner = models.ForeignKey(settings.AUTH_USER_MODEL, models.CASCADE, related_name="+", null=True)
    title = models.CharField(max_length=20, blank=True)
    code = models.IntegerField(null=True, blank=True)
    folder = models.ForeignKey("testapp.Folder", models.DO_NOTHING, null=True, blank=True, related_name="+")
    scan = models.FileField(upload_to="scans", blank=True)
    picture = models.ImageField(blank=True)

    sync_scope = "owner"

    class Meta:
        constraints = [UniqueAmongLive(fields=["code"], name="paper_code")]


class Sampler(LastModifiedMixin):
    """Each of Django's field types."""

    char = models.CharField(max_length=20)
    text = models.TextField()
    slug = models.SlugField()
    email = models.EmailField()
    url = models.URLField()
    path = models.FilePathField(path=str(Path(__file__).parent))
    choice = models.CharField(max_length=20, choices=[("a", "A")])
    address = models.GenericIPAddressField(null=True)
    flag = models.BooleanField(null=True)
    small = models.SmallIntegerField(choices=[(1, "One")])
    whole = models.IntegerField(validators=[MaxValueValidator(5)])
    big = models.BigIntegerField()
    positive = models.PositiveIntegerField()
    positive_small = models.PositiveSmallIntegerField()
    positive_big = models.PositiveBigIntegerField()
    ratio = models.FloatField(null=True)
    price = models.DecimalField(max_digits=12, decimal_places=4)
    day = models.DateField()
    moment = models.DateTimeField()
    clock = models.TimeField()
    span = models.DurationField()
    ref = models.UUIDField()
    extra = models.JSONField(null=True)
    things = models.JSONField()
    table = models.JSONField()
    blob = models.BinaryField(editable=True)
    scan = models.FileField()
    picture = models.ImageField()
    double = models.GeneratedField(
        expression=models.F("small") + 1, output_field=models.IntegerField(), db_persist=True
    )
    folder = models.ForeignKey("testapp.Folder", models.DO_NOTHING, related_name="+")
    twin = models.OneToOneField("testapp.Tag", models.DO_NOTHING, null=True, related_name="+")
    tags = models.ManyToManyField("testapp.Tag", related_name="samplers")
