"""Events, subscriptions and devices, what each app has been sent, and how clients behave."""

from __future__ import annotations

import secrets

from django.conf import settings
from django.core.validators import RegexValidator
from django.db import models, router

from django_fieldspace.models import LastModifiedMixin

NAME_LENGTH = 255


def database() -> str:
    """Return the alias of this app's tables.

    Reads use it too: a lagging replica would show an old device cursor, or miss a duplicate.
    """
    return router.db_for_write(Event)


def new_key() -> str:
    return secrets.token_hex(20)


class Event(LastModifiedMixin):
    """What a user did with an episode. Saving one again sends it to every device again."""

    sync_scope = "user"

    user = models.ForeignKey(
        settings.AUTH_USER_MODEL, models.CASCADE, related_name="gpodder_events", db_index=False
    )
    action = models.CharField(max_length=32)
    #: Epoch microseconds. With USE_TZ off, a DateTimeField cannot tell apart
    #: the two hours that end summer time.
    occurred = models.BigIntegerField()
    podcast = models.TextField()
    episode = models.TextField()
    guid = models.TextField(blank=True)
    #: A name, not a foreign key, so that removing a device neither loses nor restamps its events.
    device = models.CharField(max_length=NAME_LENGTH, blank=True)
    started = models.PositiveIntegerField(null=True, blank=True)
    position = models.PositiveIntegerField(null=True, blank=True)
    total = models.PositiveIntegerField(null=True, blank=True)
    #: Digests, since a URL can be too long to index: of the two URLs, of the whole event but its
    #: device, and of the client that sent it.
    episode_key = models.CharField(max_length=32, editable=False)
    fingerprint = models.CharField(max_length=32, editable=False)
    uploader = models.CharField(max_length=16, editable=False)

    class Meta:
        constraints = [
            models.UniqueConstraint(
                fields=["user", "fingerprint", "device"], name="gpodder_event_once"
            )
        ]

    def __str__(self) -> str:
        return f"{self.action} {self.episode[:100]}"


class Subscription(LastModifiedMixin):
    """A podcast in a user's one list, which all their devices share."""

    sync_scope = "user"

    user = models.ForeignKey(
        settings.AUTH_USER_MODEL,
        models.CASCADE,
        related_name="gpodder_subscriptions",
        db_index=False,
    )
    url = models.TextField("feed URL")

    def __str__(self) -> str:
        return self.url[:100]


class KnownURL(models.Model):
    """A URL under which an app may hold a subscription, kept so that it can be told to remove it.

    The feed says which rows have changed, but not what URL a row had before. Once its tombstones
    are purged, it does not even say which.
    """

    user = models.ForeignKey(settings.AUTH_USER_MODEL, models.CASCADE, related_name="+")
    #: Not a foreign key, since this row is needed once that one has gone.
    subscription = models.BigIntegerField()
    url = models.TextField()
    #: When it was first seen not to be the subscription's URL, in epoch microseconds.
    retired = models.BigIntegerField(null=True)

    class Meta:
        default_permissions = ()

    def __str__(self) -> str:
        return self.url[:100]


class Mark(models.Model):
    """The timestamps of API 2 that stand for one position in one of a user's feeds."""

    user = models.ForeignKey(
        settings.AUTH_USER_MODEL, models.CASCADE, related_name="+", db_index=False
    )
    feed = models.CharField(max_length=16)
    position = models.BigIntegerField()
    #: The first and the last timestamp that were handed out for it, in epoch seconds.
    first = models.BigIntegerField()
    last = models.BigIntegerField()

    class Meta:
        default_permissions = ()
        constraints = [
            models.UniqueConstraint(fields=["user", "feed", "first"], name="gpodder_mark_second")
        ]

    def __str__(self) -> str:
        return f"{self.first} to {self.last}"


class Bookmark(models.Model):
    """How far an app has read one of a user's feeds."""

    user = models.ForeignKey(
        settings.AUTH_USER_MODEL, models.CASCADE, related_name="+", db_index=False
    )
    #: A digest of the feed, the application and any device ID.
    key = models.CharField(max_length=32)
    position = models.BigIntegerField()
    #: Where the download that ended at ``position`` began, if an upload could reverse it.
    began = models.BigIntegerField(null=True)

    class Meta:
        default_permissions = ()
        constraints = [models.UniqueConstraint(fields=["user", "key"], name="gpodder_bookmark_key")]

    def __str__(self) -> str:
        return str(self.position)


class Logout(models.Model):
    """Ends a login whose cookie has yet to expire."""

    user = models.ForeignKey(settings.AUTH_USER_MODEL, models.CASCADE, related_name="+")
    #: The login's id. Blank for all the user's earlier logins.
    login = models.CharField(max_length=32, blank=True)
    #: Epoch microseconds.
    occurred = models.BigIntegerField(db_index=True)

    class Meta:
        default_permissions = ()

    def __str__(self) -> str:
        return self.login


class DeviceType(models.TextChoices):
    DESKTOP = "desktop"
    LAPTOP = "laptop"
    MOBILE = "mobile"
    SERVER = "server"
    OTHER = "other"


class Device(models.Model):
    user = models.ForeignKey(
        settings.AUTH_USER_MODEL, models.CASCADE, related_name="gpodder_devices", db_index=False
    )
    name = models.CharField("device ID", max_length=NAME_LENGTH)
    # The database has the defaults too, for a server that still runs the code from before them.
    caption = models.CharField(max_length=NAME_LENGTH, blank=True, default="", db_default="")
    type = models.CharField(max_length=16, choices=DeviceType, default="other", db_default="other")
    cursor = models.BigIntegerField(
        default=0, help_text="The timestamp of the last response that it was sent."
    )
    created = models.DateTimeField(auto_now_add=True)

    class Meta:
        constraints = [models.UniqueConstraint(fields=["user", "name"], name="gpodder_device_name")]

    def __str__(self) -> str:
        return self.name


class Client(models.Model):
    """A registered application, which has a key, or one user's User-Agent that broke a rule."""

    name = models.CharField(max_length=NAME_LENGTH)
    key = models.CharField(  # noqa: DJ001 (a unique column can hold many nulls)
        max_length=64,
        unique=True,
        null=True,
        default=new_key,
        validators=[
            RegexValidator(r"\A[A-Za-z0-9_-]{16,}\Z", "Use 16 or more letters, digits, - and _.")
        ],
        help_text="The application sends this in the X-Client-Key header.",
    )
    user = models.ForeignKey(
        settings.AUTH_USER_MODEL,
        models.CASCADE,
        null=True,
        editable=False,
        related_name="+",
        db_index=False,
    )
    blocked_because = models.TextField(blank=True, editable=False)
    last_violation = models.DateTimeField(null=True, editable=False)

    class Meta:
        verbose_name = "client application"
        constraints = [
            models.UniqueConstraint(fields=["user", "name"], name="gpodder_client_agent")
        ]

    def __str__(self) -> str:
        return self.name or "(no User-Agent)"


class Tally(models.Model):
    """How many rules a client broke for one user on one UTC day."""

    client = models.ForeignKey(Client, models.CASCADE, related_name="tallies", db_index=False)
    day = models.DateField()
    user = models.ForeignKey(settings.AUTH_USER_MODEL, models.CASCADE, related_name="+")
    count = models.PositiveIntegerField()

    class Meta:
        default_permissions = ()
        constraints = [
            models.UniqueConstraint(fields=["client", "day", "user"], name="gpodder_tally_day")
        ]

    def __str__(self) -> str:
        return f"{self.count} on {self.day}"


class ConductRule(models.TextChoices):
    EMPTY_LIST = "empty_list", "Uploaded an empty list"
    INVALID_EVENT = "invalid_event", "Uploaded an invalid event"
    REUPLOAD = "reupload", "Uploaded another device's event"
    MISSING_SINCE = "missing_since", "Downloaded without a valid since"


class Violation(models.Model):
    """A report of one request that broke a rule."""

    client = models.ForeignKey(Client, models.CASCADE, related_name="violations")
    user = models.ForeignKey(settings.AUTH_USER_MODEL, models.CASCADE, related_name="+")
    rule = models.CharField(max_length=32, choices=ConductRule)
    #: Whoever has the application's key reads this, so it holds nothing that the user sent.
    detail = models.TextField()
    user_agent = models.CharField(max_length=NAME_LENGTH, blank=True)
    recorded = models.DateTimeField()

    def __str__(self) -> str:
        return self.get_rule_display()
