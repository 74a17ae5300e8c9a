import uuid

from django.conf import settings
from django.contrib.contenttypes.fields import GenericForeignKey, GenericRelation
from django.contrib.contenttypes.models import ContentType
from django.db import models

from django_fieldspace.models import LastModifiedMixin, ShareableMixin, SoftDeleteMixin, SyncModel, UniqueAmongLive


class Tag(SyncModel):
    code = models.CharField(primary_key=True, max_length=20)
    label = models.CharField(max_length=50, blank=True)


class Folder(SyncModel):
    name = models.CharField(max_length=50, blank=True)
    parent = models.ForeignKey("self", models.CASCADE, null=True, blank=True, related_name="children")
    remarks = GenericRelation("Remark")

    def __str__(self):
        return self.name


class Binder(Folder):
    """For an admin page with inlines."""

    class Meta:
        proxy = True


class Note(SyncModel):
    id = models.UUIDField(primary_key=True, default=uuid.uuid4, editable=False)
    owner = models.ForeignKey(settings.AUTH_USER_MODEL, models.CASCADE, related_name="notes")
    text = models.TextField(blank=True)
    slug = models.SlugField(blank=True)
    stars = models.IntegerField(default=3)
    archived = models.BooleanField(default=False)
    extra = models.JSONField(default=dict, blank=True)
    created = models.DateTimeField(auto_now_add=True)
    folder = models.ForeignKey(Folder, models.SET_NULL, null=True, blank=True, related_name="notes")
    tags = models.ManyToManyField(Tag, blank=True, related_name="notes")

    sync_scope = "owner"

    class Meta:
        constraints = [
            UniqueAmongLive(fields=["owner", "slug"], name="note_slug"),
            models.CheckConstraint(condition=models.Q(stars__lte=1_000_000), name="note_stars"),
        ]

    def __str__(self):
        return self.text


class NoteProxy(Note):
    class Meta:
        proxy = True


class Sheet(SyncModel):
    """Falls with either of two folders."""

    folder = models.ForeignKey(Folder, models.CASCADE, related_name="sheets")
    copy_in = models.ForeignKey(Folder, models.CASCADE, null=True, related_name="+")
    pinned_to = models.ForeignKey(Folder, models.RESTRICT, null=True, related_name="+")


class Lease(SyncModel):
    folder = models.ForeignKey(Folder, models.PROTECT, related_name="leases")


class Visit(models.Model):
    """A child that cannot be soft-deleted."""

    folder = models.ForeignKey(Folder, models.CASCADE, related_name="visits")


class Remark(SoftDeleteMixin):
    content_type = models.ForeignKey(ContentType, models.CASCADE)
    object_id = models.BigIntegerField()
    about = GenericForeignKey()


class Task(LastModifiedMixin):
    """Hard deletes, an integer key, and a scope that is not a user."""

    team = models.CharField(max_length=10, null=True)
    title = models.CharField(max_length=50, blank=True)
    number = models.IntegerField(null=True, blank=True, unique=True)
    helpers = models.ManyToManyField(settings.AUTH_USER_MODEL, through="Assignment", blank=True)

    sync_scope = "team"


class Assignment(LastModifiedMixin):
    task = models.ForeignKey(Task, models.CASCADE)
    user = models.ForeignKey(settings.AUTH_USER_MODEL, models.CASCADE)
    role = models.CharField(max_length=10, blank=True)


class Item(SyncModel):
    """A column of each type, for the query grammar."""

    name = models.TextField(blank=True)
    nick = models.CharField(max_length=50, null=True, blank=True)
    year = models.IntegerField(null=True, blank=True, db_index=True)
    order = models.IntegerField(default=0)
    min_age = models.IntegerField(default=0)
    age = models.IntegerField(default=0)
    flag = models.BooleanField(null=True, blank=True)
    ratio = models.FloatField(null=True, blank=True)
    price = models.DecimalField(max_digits=8, decimal_places=2, null=True, blank=True)
    day = models.DateField(null=True, blank=True)
    seen = models.DateTimeField(null=True, blank=True)
    opens = models.TimeField(null=True, blank=True)
    takes = models.DurationField(null=True, blank=True)
    ref = models.UUIDField(null=True, blank=True)
    extra = models.JSONField(null=True, blank=True)
    secret = models.CharField(max_length=50, blank=True)
    folder = models.ForeignKey(Folder, models.SET_NULL, null=True, blank=True, related_name="+")
    tags = models.ManyToManyField(Tag, blank=True, related_name="+")


class Plain(models.Model):
    name = models.CharField(max_length=50)
    year = models.IntegerField(null=True)


class Remote(SyncModel):
    name = models.CharField(max_length=50, blank=True)


class ByDate(LastModifiedMixin):
    key = models.DateField(primary_key=True)


class ByMoment(LastModifiedMixin):
    key = models.DateTimeField(primary_key=True)


class ByDecimal(LastModifiedMixin):
    key = models.DecimalField(primary_key=True, max_digits=6, decimal_places=2)


class ByRelation(LastModifiedMixin):
    key = models.OneToOneField(Plain, models.CASCADE, primary_key=True)


class Awkward(LastModifiedMixin):
    """Names that need quoting, and a UUID scope."""

    id = models.AutoField(primary_key=True, db_column="Select")
    group = models.UUIDField(db_column="the group")
    head = models.IntegerField(default=0)

    sync_scope = "group"

    class Meta:
        db_table = "Awkward Order"


class Doc(ShareableMixin, SyncModel):
    id = models.CharField(primary_key=True, max_length=40, default=uuid.uuid4)
    owner = models.ForeignKey(settings.AUTH_USER_MODEL, models.CASCADE)
    title = models.CharField(max_length=50, blank=True)
    slug = models.SlugField(blank=True)

    sync_scope = "owner"

    class Meta:
        constraints = [UniqueAmongLive(fields=["slug"], name="doc_slug")]


class Memo(ShareableMixin, LastModifiedMixin):
    """No scope: only its grants decide who sees it."""

    title = models.CharField(max_length=50, blank=True)


class Specimen(LastModifiedMixin):
    """Each kind of column that a read plan takes."""

    text = models.TextField(null=True)
    char = models.CharField(max_length=20, null=True)
    email = models.EmailField(null=True)
    choice = models.CharField(max_length=20, choices=[("a", "A")], null=True)
    grade = models.IntegerField(choices=[(1, "One")], null=True)
    small = models.SmallIntegerField(null=True)
    big = models.BigIntegerField(null=True)
    flag = models.BooleanField(null=True)
    ratio = models.FloatField(null=True)
    price = models.DecimalField(max_digits=8, decimal_places=2, null=True)
    day = models.DateField(null=True)
    moment = models.DateTimeField(null=True)
    clock = models.TimeField(null=True)
    span = models.DurationField(null=True)
    ref = models.UUIDField(null=True)
    address = models.GenericIPAddressField(null=True)
    extra = models.JSONField(null=True)
    tag = models.ForeignKey(Tag, models.CASCADE, null=True)


class FolderProxy(Folder):
    class Meta:
        proxy = True


class Sharded(SyncModel):
    """In both databases."""

    team = models.CharField(max_length=10)
    name = models.CharField(max_length=50, blank=True)

    sync_scope = "team"
