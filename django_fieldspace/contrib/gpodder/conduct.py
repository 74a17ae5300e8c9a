"""Records the rules that clients break, and blocks those that keep breaking them."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta

from django.db import models
from django.db.models.functions import Least
from django.utils import timezone

from django_fieldspace.contrib.gpodder.clients import Caller
from django_fieldspace.contrib.gpodder.conf import gpodder_settings
from django_fieldspace.contrib.gpodder.models import Client, Rule, Tally, Violation, database
from django_fieldspace.contrib.gpodder.uploads import turn_of
from django_fieldspace.tracking.transactions import writing

#: A user chooses their User-Agent freely, so the rows kept for them need a bound.
AGENTS_PER_USER = 20


@dataclass(frozen=True)
class Day:
    date: date
    violations: int
    #: What is left of them once each user's share is capped.
    counted: int
    over_limit: bool


def today() -> date:
    return datetime.now(UTC).date()


def recent_days(client: Client) -> list[Day]:
    """The days of the window that had a violation, newest first."""
    limit = gpodder_settings().VIOLATIONS_PER_DAY
    # Just over half: two users can take an application over the limit, but not one user and a bystander's slip.
    share = models.F("count") if client.user_id is not None else Least("count", limit // 2 + 1)
    tallies = Tally.objects.using(database()).filter(client=client, day__gte=_first_day())
    sums = tallies.values_list("day").annotate(all=models.Sum("count"), counted=models.Sum(share)).order_by("-day")
    return [Day(day, violations, counted, counted > limit) for day, violations, counted in sums]


def reports(client: Client) -> models.QuerySet[Violation]:
    return Violation.objects.using(database()).filter(client=client).order_by("-pk")


def record(caller: Caller, rule: Rule, detail: str) -> None:
    using, now = database(), timezone.now()
    with turn_of(caller.user):
        if (client := _lock_client(caller)) is None:
            return
        tallies = Tally.objects.using(using).filter(client=client)
        tallies.filter(day__lt=_first_day()).delete()
        if not tallies.filter(day=today(), user=caller.user).update(count=models.F("count") + 1):
            tallies.create(client=client, day=today(), user=caller.user, count=1)
        log = reports(client)
        log.create(
            client=client, user=caller.user, rule=rule, detail=detail, user_agent=caller.user_agent, recorded=now
        )
        if (surplus := log.values_list("pk", flat=True)[gpodder_settings().MAX_REPORTS :].first()) is not None:
            log.filter(pk__lte=surplus).delete()
        client.last_violation, client.blocked_because = now, client.blocked_because or _verdict(client)
        client.save(update_fields=["last_violation", "blocked_because"])


def block(clients: models.QuerySet[Client]) -> int:
    return clients.filter(blocked_because="").update(blocked_because="An administrator blocked it.")


def unblock(clients: models.QuerySet[Client]) -> int:
    """The counts start again, or the next violation would restore the block. The reports stay."""
    with writing(database()):
        keys = list(clients.using(database()).exclude(blocked_because="").values_list("pk", flat=True))
        count = Client.objects.using(database()).filter(pk__in=keys).update(blocked_because="")
        Tally.objects.using(database()).filter(client__in=keys).delete()
    return count


def _first_day() -> date:
    return today() - timedelta(days=gpodder_settings().VIOLATION_WINDOW_DAYS - 1)


def _lock_client(caller: Caller) -> Client | None:
    """None if the application was removed during the request."""
    clients = Client.objects.using(database())
    if caller.application:
        return clients.select_for_update().filter(pk=caller.application.pk).first()
    client, created = clients.select_for_update().get_or_create(
        user=caller.user, name=caller.user_agent, defaults={"key": None}
    )
    if created:
        others = clients.filter(user=caller.user).exclude(pk=client.pk)
        blocked_first = others.order_by(
            models.Case(models.When(blocked_because="", then=1), default=0), "-last_violation"
        )
        clients.filter(pk__in=list(blocked_first.values_list("pk", flat=True)[AGENTS_PER_USER - 1 :])).delete()
    return client


def _verdict(client: Client) -> str:
    settings = gpodder_settings()
    days = sorted(day.date.isoformat() for day in recent_days(client) if day.over_limit)
    if len(days) < settings.VIOLATION_DAYS:
        return ""
    return (
        f"It broke the rules of the Events API more than {settings.VIOLATIONS_PER_DAY} times a day "
        f"on {len(days)} of {settings.VIOLATION_WINDOW_DAYS} days ({', '.join(days)})."
    )
