"""The built-in store, access grants, and the bookkeeping of exchanges."""

from __future__ import annotations

import time
import uuid
from collections.abc import Collection
from typing import NamedTuple

from django.conf import settings
from django.core.exceptions import ValidationError
from django.db import models, router

from django_fieldspace.contrib.icar.conf import get_icar_settings
from django_fieldspace.models import LastModifiedMixin
from django_fieldspace.models.deletion import batches

EVERY = "*"


class Resource(LastModifiedMixin):
    """A resource in the built-in store.

    A tombstone keeps only a row's key and scope, so those hold all that an ICAR deletion must say.
    """

    #: The store, sourceId, type and source.
    key = models.TextField(primary_key=True)
    #: The store and the location.
    scope = models.TextField()
    store = models.CharField(max_length=100)
    source_id = models.CharField("sourceId", max_length=255)
    resource_type = models.CharField(max_length=255)
    location = models.TextField()
    #: Text, since a JSON column would reorder properties and rewrite numbers.
    body = models.TextField()

    sync_scope = "scope"

    class Meta:
        default_permissions = ("view", "delete")
        constraints = [
            models.UniqueConstraint(fields=["source_id"], name="fieldspace_icar_source_id")
        ]
        indexes = [models.Index(fields=["store", "sync_position"], name="fieldspace_icar_store")]

    def __str__(self) -> str:
        return self.source_id


class Grant(models.Model):
    """Lets one client reach one location, or all, in one dataset, or all."""

    user = models.ForeignKey(
        settings.AUTH_USER_MODEL, models.CASCADE, null=True, blank=True, related_name="+"
    )
    subject = models.CharField(
        "JWT subject",
        max_length=255,
        blank=True,
        db_index=True,
        help_text="A token's sub claim, in place of a user.",
    )
    dataset = models.CharField(max_length=100, help_text="A dataset's name, or * for all of them.")
    all_locations = models.BooleanField(default=False)
    location_scheme = models.CharField(max_length=255, blank=True, help_text="Such as fi.herd-id.")
    location_id = models.CharField(max_length=255, blank=True)
    can_pull = models.BooleanField(default=True)
    can_push = models.BooleanField(default=False)

    class Meta:
        constraints = [
            models.CheckConstraint(
                condition=models.Q(user__isnull=False, subject="")
                | (models.Q(user__isnull=True) & ~models.Q(subject="")),
                name="fieldspace_icar_grant_client",
                violation_error_message="Name a user or a JWT subject, but not both.",
            ),
            models.CheckConstraint(
                condition=models.Q(all_locations=True, location_scheme="", location_id="")
                | (
                    models.Q(all_locations=False)
                    & ~models.Q(location_scheme="")
                    & ~models.Q(location_id="")
                ),
                name="fieldspace_icar_grant_location",
                violation_error_message=(
                    "Give a scheme and an id, or choose all locations, but not both."
                ),
            ),
        ]

    def __str__(self) -> str:
        return f"{self.subject or self.user}: {self.dataset}"

    def clean(self) -> None:
        names = [*get_icar_settings().DATASETS, EVERY]
        if self.dataset and self.dataset not in names:
            raise ValidationError(
                {"dataset": f"There is no such dataset. Choose from: {', '.join(names)}."}
            )


class DatasetState(models.Model):
    """How often a dataset's clients have been made to start again. Tokens carry the count."""

    name = models.CharField(primary_key=True, max_length=100)
    epoch = models.PositiveIntegerField("full syncs forced", default=0, editable=False)
    forced_at = models.DateTimeField("last forced", null=True, editable=False)

    class Meta:
        verbose_name = "dataset"
        default_permissions = ("view", "change")

    def __str__(self) -> str:
        return self.name


class Receipt(models.Model):
    """The last write of a sourceId through this app, with its version. It is not synced.

    Versions let servers that exchange in both directions tell news from an echo. The protocol has
    none: whatever arrives replaces what is stored. An echo of an old state would then undo a newer
    edit or deletion, and two concurrent edits would swap places for ever. So a write gets a version
    where it begins (microseconds, and above the one before), and keeps it as it travels in the
    context object.
    """

    source_id = models.TextField(primary_key=True)
    version = models.BigIntegerField()
    #: The digest of the content written. Empty for a deletion.
    digest = models.CharField(max_length=32)
    #: The link that delivered it, or empty for a write that began here.
    origin = models.CharField(max_length=32)
    #: The pulling link's generation when it last saw the resource.
    generation = models.PositiveIntegerField()
    location = models.TextField()

    class Meta:
        default_permissions = ()

    def __str__(self) -> str:
        return self.source_id


class Link(models.Model):
    """How far a pull from, or a push to, one remote dataset has got."""

    class Direction(models.TextChoices):
        PULL = "pull"
        PUSH = "push"

    id = models.UUIDField(primary_key=True, default=uuid.uuid4, editable=False)
    direction = models.CharField(max_length=4, choices=Direction.choices)
    dataset = models.CharField("local dataset", max_length=100)
    url = models.CharField("remote dataset", max_length=1000)
    token = models.TextField(blank=True)
    #: Counts full syncs. What one does not meet again is removed when it ends.
    generation = models.PositiveIntegerField("full syncs", default=0)
    in_full_sync = models.BooleanField(default=False)
    caught_up_at = models.DateTimeField("last caught up", null=True)
    error = models.TextField("last error", blank=True)

    class Meta:
        default_permissions = ("view", "change", "delete")
        constraints = [
            models.UniqueConstraint(
                fields=["direction", "dataset", "url"], name="fieldspace_icar_link_key"
            )
        ]

    def __str__(self) -> str:
        preposition = "from" if self.direction == self.Direction.PULL else "to"
        return f"{self.direction} {self.dataset} {preposition} {self.url}"


class Delivery(models.Model):
    """A resource that we have pushed. The protocol's push has no full sync, so ours needs these."""

    link = models.ForeignKey(Link, models.CASCADE, db_index=False, related_name="+")
    source_id = models.TextField()
    #: The item that would delete it there.
    deletion = models.JSONField()
    generation = models.PositiveIntegerField()

    class Meta:
        default_permissions = ()
        constraints = [
            models.UniqueConstraint(
                fields=["link", "source_id"], name="fieldspace_icar_delivery_key"
            )
        ]
        indexes = [models.Index(fields=["link", "generation"], name="fieldspace_icar_delivery_age")]

    def __str__(self) -> str:
        return self.source_id


def database() -> str:
    """Return the alias of this app's tables. Reads use it too: a replica may be behind."""
    return router.db_for_write(Receipt)


class ReceiptValues(NamedTuple):
    """A receipt's columns apart from its key, which are cheaper to load than a model instance."""

    version: int
    digest: str
    origin: str
    generation: int
    location: str


def receipts_for(source_ids: Collection[str]) -> dict[str, ReceiptValues]:
    rows = Receipt.objects.using(database()).values_list("source_id", *ReceiptValues._fields)
    receipts = {}
    for batch in batches(source_ids):
        for source_id, *values in rows.filter(source_id__in=batch):
            receipts[source_id] = ReceiptValues(*values)
    return receipts


def current_version(receipt: ReceiptValues | None, digest: str, stamp: int) -> int:
    """Return the version of what is stored.

    Content that differs from its receipt was written by other means, at about its stamp.
    """
    stamp_version = stamp * 1000
    if receipt is None:
        return stamp_version
    if receipt.digest == digest:
        return receipt.version
    return max(receipt.version + 1, stamp_version)


def version_now() -> int:
    return time.time_ns() // 1000
