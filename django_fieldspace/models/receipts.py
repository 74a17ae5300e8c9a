"""The table that lets a write be sent again safely."""

from django.db import models

from django_fieldspace.models.tables import Derived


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
