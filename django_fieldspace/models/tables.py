"""The app's own tables. Triggers write most of them."""

from typing import Any, ClassVar, Self

from django.db import models
from django.utils.translation import gettext_lazy as _


class NoRows(models.Manager[Any]):
    def get_queryset(self) -> models.QuerySet[Any]:
        return super().get_queryset().none()


class Derived(models.Model):
    """A table that ``dumpdata`` leaves out. Loading a dump resets clients and rebuilds grants."""

    dumped = NoRows()
    objects: ClassVar[models.Manager[Self]] = models.Manager()

    class Meta:
        abstract = True
        base_manager_name = "dumped"
        default_permissions = ()


class Clock(models.Model):
    """A synced model's last stamp, and the oldest cursor that its feed accepts."""

    model = models.CharField(primary_key=True, max_length=255)
    head = models.BigIntegerField()
    #: The first stamp, which is the head of an audience that has seen no change.
    origin = models.BigIntegerField()
    floor = models.BigIntegerField()
    #: After this position, every row's stamp equals its position.
    #: Forced stamps and migrations move it.
    diverged = models.BigIntegerField(db_default=0)
    #: The kinds of key and scope that the model's tombstones were written for.
    addressing = models.TextField(db_default="")
    #: A migration changed the columns, and the rows have yet to be sent again.
    reshaped = models.BooleanField(db_default=False)
    #: Set while SQLite's triggers write a stamp, so that they ignore that write.
    #: Never committed as true.
    stamping = models.BooleanField(db_default=False)

    class Meta:
        db_table = "fieldspace_clock"
        default_permissions = ("view",)
        permissions = [
            ("purge_clock", "Can purge a feed's tombstones"),
            ("resync_clock", "Can make a feed's clients start again"),
        ]
        verbose_name = _("feed")
        verbose_name_plural = _("feeds")

    def __str__(self) -> str:
        return self.model


class Tombstone(Derived):
    """The last time that a record left an audience."""

    model = models.CharField(max_length=255)
    record_id = models.TextField()
    audience = models.TextField()
    position = models.BigIntegerField()
    last_modified = models.BigIntegerField()

    class Meta(Derived.Meta):
        db_table = "fieldspace_tombstone"
        constraints = [
            models.UniqueConstraint(
                fields=["model", "record_id", "audience"], name="fieldspace_tombstone_key"
            )
        ]
        indexes = [
            models.Index(
                fields=["model", "audience", "position"], name="fieldspace_tombstone_audience"
            ),
            models.Index(fields=["model", "position"], name="fieldspace_tombstone_position"),
        ]

    def __str__(self) -> str:
        return f"{self.model} {self.record_id}"


class Horizon(Derived):
    """The newest purged tombstone of an audience. A cursor before it may have missed a deletion."""

    model = models.CharField(max_length=255)
    audience = models.TextField()
    position = models.BigIntegerField()

    class Meta(Derived.Meta):
        db_table = "fieldspace_horizon"
        constraints = [
            models.UniqueConstraint(fields=["model", "audience"], name="fieldspace_horizon_key")
        ]
        indexes = [models.Index(fields=["model", "position"], name="fieldspace_horizon_position")]

    def __str__(self) -> str:
        return f"{self.model} {self.audience}"


class Grant(Derived):
    """One principal's access to one live row, with the row's position. Triggers keep it."""

    model = models.CharField(max_length=255)
    record_id = models.TextField()
    audience = models.TextField()
    can_write = models.BooleanField()
    position = models.BigIntegerField()

    class Meta(Derived.Meta):
        db_table = "fieldspace_grant"
        # The two begin with different columns,
        # so a plan made while the table is small cannot mix them up.
        constraints = [
            models.UniqueConstraint(
                fields=["record_id", "model", "audience"], name="fieldspace_grant_key"
            )
        ]
        indexes = [
            models.Index(fields=["audience", "model", "position"], name="fieldspace_grant_audience")
        ]

    def __str__(self) -> str:
        return f"{self.model} {self.record_id} {self.audience}"


class Reader(Derived):
    """The audience that a caller last had, and since when. An integer cursor cannot carry that."""

    model = models.CharField(max_length=255)
    key = models.CharField(max_length=64)
    audience = models.CharField(max_length=64)
    position = models.BigIntegerField()
    #: Stands for the user whose reader this is. Empty if that is not known.
    caller = models.CharField(max_length=32, db_default="")
    #: False while the reader has none of the model's scopes. Those are the first to be forgotten.
    has_scopes = models.BooleanField(db_default=True)
    #: False until the audience changes. A new reader's position concerns no open stream.
    has_moved = models.BooleanField(db_default=True)
    #: The newest head that the reader was given. Before ``position`` if ``history`` is not kept up.
    seen = models.BigIntegerField(db_default=-1)
    #: When each scope and principal was gained and lost.
    history = models.JSONField(null=True)

    class Meta(Derived.Meta):
        db_table = "fieldspace_reader"
        constraints = [
            models.UniqueConstraint(fields=["model", "key"], name="fieldspace_reader_key")
        ]
        indexes = [
            models.Index(fields=["model", "position"], name="fieldspace_reader_position"),
            models.Index(fields=["model", "caller"], name="fieldspace_reader_caller"),
        ]

    def __str__(self) -> str:
        return f"{self.model} {self.key}"


class ClearedLink(models.Model):
    """A foreign key that a soft deletion set to null or a default, kept for ``restore()``."""

    #: The model and field that hold the key, and the row.
    model = models.CharField(max_length=255)
    field = models.CharField(max_length=255)
    record_id = models.TextField()
    #: The deletion, and the value that pointed at the deleted row.
    deletion = models.UUIDField()
    target = models.TextField()
    replacement = models.TextField(null=True)  # noqa: DJ001 (null is the usual replacement)

    class Meta:
        db_table = "fieldspace_cleared_link"
        default_permissions = ()
        indexes = [models.Index(fields=["deletion", "target"], name="fieldspace_cleared_deletion")]

    def __str__(self) -> str:
        return f"{self.model}.{self.field} {self.record_id}"


class Receipt(Derived):
    """The answer to a write that had an ``Idempotency-Key``. It is committed with that write."""

    #: Digests of who sent it, of its key, and of what it asked.
    caller = models.CharField(max_length=32)
    key = models.CharField(max_length=32)
    request = models.CharField(max_length=64)
    #: Compressed JSON, and its length.
    answers = models.BinaryField()
    size = models.IntegerField()
    created = models.DateTimeField()
    #: The number and size of the caller's receipts up to the id ``counted_to``, so that the next
    #: write sums only the later ones. A purge leaves them too high. Null in a receipt from 0.2.0.
    counted_to = models.BigIntegerField(null=True)
    total_count = models.BigIntegerField(null=True)
    total_size = models.BigIntegerField(null=True)

    class Meta(Derived.Meta):
        db_table = "fieldspace_receipt"
        constraints = [
            models.UniqueConstraint(fields=["caller", "key"], name="fieldspace_receipt_key")
        ]
        indexes = [
            models.Index(fields=["caller", "id", "size"], name="fieldspace_receipt_totals"),
            models.Index(fields=["created"], name="fieldspace_receipt_created"),
        ]

    def __str__(self) -> str:
        return f"{self.caller} {self.key}"
