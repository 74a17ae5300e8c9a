import uuid

from django.conf import settings
from django.contrib.contenttypes.fields import GenericForeignKey, GenericRelation
from django.db import models
from django.db.models import F, Q

from django_fieldspace.access import Rule
from django_fieldspace.models import LastModifiedMixin, ShareableMixin, SyncModel


def user_key():
    return models.ForeignKey(settings.AUTH_USER_MODEL, models.SET_NULL, null=True, blank=True, related_name="+")


def flag():
    return models.BooleanField(default=False, db_default=False)


def text():
    return models.CharField(max_length=50, default="", db_default="", blank=True)


class Club(SyncModel):
    """It has only rules, and its rows are the declared scopes of others."""

    name = text()
    is_open = flag()
    groups = models.ManyToManyField("auth.Group", blank=True, related_name="+")

    sync_readers = ["members__user", "groups", Rule("system.Authenticated", when=Q(is_open=True))]
    sync_writers = [Rule("members__user", when=Q(members__role="officer"))]


class Member(SyncModel):
    """A step of a rule that can be soft-deleted."""

    club = models.ForeignKey(Club, models.CASCADE, related_name="members")
    user = user_key()
    role = text()

    sync_scope = "club"


class Route(ShareableMixin, SyncModel):
    """A scope, sharing and rules together."""

    name = text()
    skipper = user_key()
    club = models.ForeignKey(Club, models.SET_NULL, null=True, blank=True)
    published = flag()

    sync_scope = "skipper"
    sync_readers = ["club__groups", "crewing__user", Rule("system.Authenticated", when=Q(published=True))]
    sync_writers = [Rule("crewing__user", when=Q(crewing__role="mate") & ~Q(club__is_open=True))]


class Crew(models.Model):
    route = models.ForeignKey(Route, models.CASCADE, related_name="crewing")
    user = user_key()
    role = text()


class Permit(models.Model):
    """It names a row of any model by text, as django-guardian's tables do."""

    content_type = models.ForeignKey("contenttypes.ContentType", models.CASCADE, related_name="+")
    object_pk = models.CharField(max_length=255)
    target = GenericForeignKey(fk_field="object_pk")
    user = user_key()


class Berth(LastModifiedMixin):
    """It has a declared scope and rules, and a public id. Its rows are scopes in their turn."""

    uid = models.UUIDField(unique=True, default=uuid.uuid4)
    club = models.ForeignKey(Club, models.CASCADE, null=True)
    tenant = user_key()
    inner = models.ForeignKey("self", models.SET_NULL, null=True, blank=True, related_name="outer")
    permits = GenericRelation(Permit, object_id_field="object_pk")

    sync_key = "uid"
    sync_scope = "club"
    sync_readers = ["permits__user", Rule("inner__tenant", when=Q(inner__club=F("club")))]
    sync_writers = ["tenant"]


class Log(LastModifiedMixin):
    berth = models.ForeignKey(Berth, models.CASCADE)

    sync_scope = "berth"


class Fee(LastModifiedMixin):
    """A path that ends at a model with rules."""

    member = models.ForeignKey(Member, models.CASCADE)

    sync_scope = "member__club"


class Chart(LastModifiedMixin):
    """A catalogue, of which each skipper has the part that their routes use."""

    id = models.UUIDField(primary_key=True, default=uuid.uuid4)
    name = text()
    routes = models.ManyToManyField(Route, blank=True, related_name="charts")
    permits = GenericRelation(Permit, object_id_field="object_pk")

    sync_readers = [
        "routes__skipper",
        "permits__user",
        Rule("system.Everyone", when=Q(name__startswith="100% {free}'s") | Q(name__in={"sample", "demo"})),
    ]
