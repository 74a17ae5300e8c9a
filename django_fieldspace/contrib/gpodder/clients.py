"""Identifies the client application, records the rules that it breaks, and blocks it."""

from __future__ import annotations

import re
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from typing import Any

from django.db import models
from django.db.models.functions import Least
from django.http import HttpRequest
from django.utils import timezone

from django_fieldspace.api.http.errors import Refusal
from django_fieldspace.backends.transactions import writing
from django_fieldspace.contrib.gpodder.conf import get_gpodder_settings
from django_fieldspace.contrib.gpodder.models import (
    NAME_LENGTH,
    Client,
    ConductRule,
    Tally,
    Violation,
    database,
)
from django_fieldspace.contrib.gpodder.timelines import user_lock
from django_fieldspace.crypto import digest
from django_fieldspace.models.documents import UNSTORABLE

KEY_HEADER = "X-Client-Key"


@dataclass(frozen=True)
class Caller:
    """The user and the client application that a request comes from."""

    user: Any
    user_agent: str
    application: Client | None

    @classmethod
    def of(cls, request: HttpRequest, user: Any) -> Caller:
        return cls(user, _header(request, "User-Agent"), application_of(request))

    @property
    def uploader(self) -> str:
        """A digest of the client, without its version, so that a retry after an upgrade matches."""
        if self.application:
            return digest(f"key {self.application.pk}", 16)
        without_versions = re.sub(r"[\d.]+", "", self.user_agent)
        return digest(without_versions, 16)

    def client(self) -> Client | None:
        """Return the client's row. One without a key has none until it breaks a rule."""
        if self.application:
            return self.application
        clients = Client.objects.using(database())
        return clients.filter(user=self.user, name=self.user_agent).first()


def application_of(request: HttpRequest) -> Client | None:
    key = _header(request, KEY_HEADER)
    if not key:
        return None
    application = Client.objects.using(database()).filter(key=key).first()
    if application is None:
        message = f"No application is registered with the key in {KEY_HEADER}."
        raise Refusal(403, message, reason="unknown_key")
    return application


def _header(request: HttpRequest, name: str) -> str:
    value = request.headers.get(name, "").strip()
    return UNSTORABLE.sub("\N{REPLACEMENT CHARACTER}", value[:NAME_LENGTH])


# Violations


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
    """Return the days of the window that had a violation, newest first."""
    limit = get_gpodder_settings().VIOLATIONS_PER_DAY
    share: models.F | Least = models.F("count")
    if client.user_id is None:
        # Just over half: two users can take an application over the limit,
        # but not one user and a bystander's slip.
        share = Least("count", limit // 2 + 1)
    tallies = Tally.objects.using(database()).filter(client=client, day__gte=_first_day())
    sums = (
        tallies.values_list("day")
        .annotate(all=models.Sum("count"), counted=models.Sum(share))
        .order_by("-day")
    )
    return [Day(day, violations, counted, counted > limit) for day, violations, counted in sums]


def reports(client: Client) -> models.QuerySet[Violation]:
    return Violation.objects.using(database()).filter(client=client).order_by("-pk")


def record_violation(caller: Caller, rule: ConductRule, detail: str) -> None:
    now = timezone.now()
    with user_lock(caller.user):
        client = _lock_client(caller)
        if client is None:
            return
        _count_violation(client, caller)
        reports(client).create(
            client=client,
            user=caller.user,
            rule=rule,
            detail=detail,
            user_agent=caller.user_agent,
            recorded=now,
        )
        _drop_old_reports(client)
        client.last_violation = now
        if not client.blocked_because:
            client.blocked_because = _reason_to_block(client)
        client.save(update_fields=["last_violation", "blocked_because"])


def block(clients: models.QuerySet[Client]) -> int:
    return clients.filter(blocked_because="").update(blocked_because="An administrator blocked it.")


def unblock(clients: models.QuerySet[Client]) -> int:
    """Unblock, and reset the counts, or the next violation would block again. Reports stay."""
    with writing(database()):
        blocked = clients.using(database()).exclude(blocked_because="")
        keys = list(blocked.values_list("pk", flat=True))
        count = Client.objects.using(database()).filter(pk__in=keys).update(blocked_because="")
        Tally.objects.using(database()).filter(client__in=keys).delete()
    return count


def _first_day() -> date:
    return today() - timedelta(days=get_gpodder_settings().VIOLATION_WINDOW_DAYS - 1)


def _lock_client(caller: Caller) -> Client | None:
    """Lock and return the client's row, or None if it was removed during the request."""
    clients = Client.objects.using(database())
    if caller.application:
        return clients.select_for_update().filter(pk=caller.application.pk).first()
    client, created = clients.select_for_update().get_or_create(
        user=caller.user, name=caller.user_agent, defaults={"key": None}
    )
    if created:
        _drop_old_agents(client)
    return client


def _drop_old_agents(newest: Client) -> None:
    """Limit the rows that are kept for one user, who can send any User-Agent."""
    clients = Client.objects.using(database())
    others = clients.filter(user=newest.user_id).exclude(pk=newest.pk)
    blocked_first = models.Case(models.When(blocked_because="", then=1), default=0)
    keys = others.order_by(blocked_first, "-last_violation").values_list("pk", flat=True)
    surplus = list(keys[get_gpodder_settings().MAX_AGENTS_PER_USER - 1 :])
    clients.filter(pk__in=surplus).delete()


def _count_violation(client: Client, caller: Caller) -> None:
    tallies = Tally.objects.using(database()).filter(client=client)
    tallies.filter(day__lt=_first_day()).delete()
    updated = tallies.filter(day=today(), user=caller.user).update(count=models.F("count") + 1)
    if not updated:
        tallies.create(client=client, day=today(), user=caller.user, count=1)


def _drop_old_reports(client: Client) -> None:
    log = reports(client)
    limit = get_gpodder_settings().MAX_REPORTS
    newest_surplus = log.values_list("pk", flat=True)[limit:].first()
    if newest_surplus is not None:
        log.filter(pk__lte=newest_surplus).delete()


def _reason_to_block(client: Client) -> str:
    settings = get_gpodder_settings()
    days = sorted(day.date.isoformat() for day in recent_days(client) if day.over_limit)
    if len(days) < settings.VIOLATION_DAYS:
        return ""
    return (
        f"It broke the rules of the Events API more than {settings.VIOLATIONS_PER_DAY} times a day "
        f"on {len(days)} of {settings.VIOLATION_WINDOW_DAYS} days ({', '.join(days)})."
    )
