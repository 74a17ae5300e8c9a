"""Keeps a link's place.

Every step is conditional on the place it began from, so two runs cannot mix pages.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from django.db.models import F

from django_fieldspace.contrib.icar.client.errors import ExchangeError
from django_fieldspace.contrib.icar.models import Link, database

#: How often one run starts again before it concludes that it will never finish.
MAX_FULL_SYNCS = 5


@dataclass(frozen=True)
class Reporter:
    #: Called with the number of resources in each page that is done.
    advance: Callable[[int], object] = lambda count: None
    say: Callable[[str], object] = lambda message: None


def open_link(direction: str, dataset: str, url: str) -> Link:
    rows = Link.objects.using(database())
    rows.bulk_create([Link(direction=direction, dataset=dataset, url=url)], ignore_conflicts=True)
    return rows.get(direction=direction, dataset=dataset, url=url)


def update(link: Link, **values: Any) -> None:
    rows = Link.objects.using(database())
    unmoved = rows.filter(pk=link.pk, token=link.token, generation=link.generation)
    if not unmoved.update(**values):
        raise ExchangeError(
            f"Another run, or the admin, has moved this {link.direction} on. Run it again.",
            passing=True,
        )
    for name, value in values.items():
        setattr(link, name, value)


def start_again(link: Link) -> None:
    Link.objects.using(database()).filter(pk=link.pk).update(
        token="", generation=F("generation") + 1, in_full_sync=True
    )
    link.refresh_from_db(using=database())
