"""The URLs that a user's apps may hold, kept so that they can be told to remove them.

The feed says which rows have changed, but not what URL a row had before. And once its tombstones
are purged, it does not even say which.
"""

from __future__ import annotations

import logging
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from django.db import models

from django_fieldspace.contrib.gpodder import times
from django_fieldspace.contrib.gpodder.conf import gpodder_settings
from django_fieldspace.contrib.gpodder.feed_urls import identity
from django_fieldspace.contrib.gpodder.models import KnownURL, database
from django_fieldspace.models.relations import batches

logger = logging.getLogger("django_fieldspace.gpodder")


def record(user: Any, live: Mapping[int, str], spellings: Iterable[tuple[int, str]] = ()) -> None:
    """Note each subscription's URL, and the other spellings that an app has just used for them.

    Call it in the user's turn.
    """
    now = times.now()
    unknown = dict.fromkeys([*live.items(), *spellings])
    retiring = []
    returning = []
    for known in _known(user):
        unknown.pop((known.subscription, known.url), None)
        is_current = live.get(known.subscription) == known.url
        if is_current and known.retired is not None:
            returning.append(known.pk)
        elif not is_current and known.retired is None:
            retiring.append(known.pk)
    for keys, retired in ((retiring, now), (returning, None)):
        for batch in batches(keys):
            _known(user).filter(pk__in=batch).update(retired=retired)
    new = [KnownURL(user=user, subscription=key, url=url) for key, url in unknown]
    for known in new:
        if live.get(known.subscription) != known.url:
            known.retired = now
    _known(user).bulk_create(new)
    _forget_oldest(user)


def removed(user: Any, live: Mapping[int, str], changed: Collection[int] | None) -> list[str]:
    """Every spelling of the podcasts that these subscriptions have had, and that none has now.

    With None, any subscription may have changed.
    """
    retired = _known(user).exclude(retired=None).order_by("pk")
    former = [(key, url, identity(url)) for key, url in retired.values_list("subscription", "url")]
    gone = {podcast for key, _, podcast in former if changed is None or key in changed}
    gone -= {identity(url) for url in live.values()}
    return list(dict.fromkeys(url for _, url, podcast in former if podcast in gone))


def _known(user: Any) -> models.QuerySet[KnownURL]:
    return KnownURL.objects.using(database()).filter(user=user)


def _forget_oldest(user: Any) -> None:
    limit = gpodder_settings().MAX_REMOVALS_PER_USER
    newest_first = _known(user).exclude(retired=None).order_by("-retired", "-pk")
    surplus = list(newest_first.values_list("pk", flat=True)[limit:])
    for batch in batches(surplus):
        _known(user).filter(pk__in=batch).delete()
    if surplus:
        logger.warning(
            "User %s has removed more than %d podcasts (MAX_REMOVALS_PER_USER). An app that has "
            "not synced since the oldest %d were removed will keep them.",
            user.pk,
            limit,
            len(surplus),
        )
