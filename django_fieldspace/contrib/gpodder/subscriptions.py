"""A user's one list of podcasts: changing it, and what has changed in it."""

from __future__ import annotations

import logging
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from django.db import models

from django_fieldspace.api.http.errors import Refusal
from django_fieldspace.contrib.gpodder import formats
from django_fieldspace.contrib.gpodder.conf import get_gpodder_settings
from django_fieldspace.contrib.gpodder.formats import clean_url, podcast_key
from django_fieldspace.contrib.gpodder.models import KnownURL, Subscription, database
from django_fieldspace.contrib.gpodder.timelines import UploadSpan, span_from, user_lock
from django_fieldspace.feed import Audience, Feed, ResyncRequired
from django_fieldspace.feed.cursor import Selection, Span
from django_fieldspace.models.deletion import batches

logger = logging.getLogger("django_fieldspace.gpodder")


@dataclass(frozen=True)
class SubscriptionDiff:
    add: Sequence[str] = ()
    remove: Sequence[str] = ()

    def reverses(self, earlier: SubscriptionDiff) -> bool:
        return _overlap(self.add, earlier.remove) or _overlap(self.remove, earlier.add)


def _overlap(some: Sequence[str], others: Sequence[str]) -> bool:
    return not set(map(podcast_key, some)).isdisjoint(map(podcast_key, others))


@dataclass(frozen=True)
class AppliedDiff:
    span: UploadSpan
    #: Each added URL that is stored in another form, with that form. Blank if it is not stored.
    rewritten: dict[str, str]


def feed_of(user: Any) -> Feed[Subscription]:
    return Feed(Subscription, Audience([user.pk]))


def urls_by_id(user: Any) -> dict[int, str]:
    return dict(feed_of(user).rows().order_by("pk").values_list("pk", "url"))


def urls_of(user: Any) -> list[str]:
    return list(dict.fromkeys(urls_by_id(user).values()))


def between(user: Any, after: int, until: int) -> SubscriptionDiff:
    """Return the changes that bring an app from one position to another."""
    if after == until:
        return SubscriptionDiff()
    with user_lock(user):
        live = urls_by_id(user)
        _record_urls(user, live)
        changed = _changed_ids(feed_of(user), after, until)
        added = [url for key, url in live.items() if changed is None or key in changed]
        return SubscriptionDiff(list(dict.fromkeys(added)), _removed_urls(user, live, changed))


def _changed_ids(feed: Feed[Subscription], after: int, until: int) -> set[int] | None:
    """Return the changed rows' ids, or None if the feed cannot tell. API 2 has no resync."""
    if not after:
        return None
    span = Span(after, until, trusted=after)
    try:
        with feed.reading(feed.head(), Selection(feed.rows()), span) as window:
            changed = set(window.rows.values_list("pk", flat=True))
            for departures in window.departures:
                changed.update(departures.values_list("key", flat=True))
    except ResyncRequired:
        return None
    return changed


def replace(user: Any, urls: Sequence[str]) -> None:
    """Make these the user's only subscriptions. Call it within ``user_lock()``."""
    kept = {podcast_key(url) for url in urls}
    dropped = [url for url in urls_of(user) if podcast_key(url) not in kept]
    apply(user, SubscriptionDiff(urls, dropped))


def apply(user: Any, changes: SubscriptionDiff) -> AppliedDiff:
    """Apply the removals and then the additions. Call it within ``user_lock()``."""
    feed = feed_of(user)
    before = feed.head().position
    current = urls_by_id(user)
    unwanted = {podcast_key(url) for url in changes.remove}
    to_delete = {key for key, url in current.items() if podcast_key(url) in unwanted}
    stored = {podcast_key(url): url for key, url in current.items() if key not in to_delete}
    new = []
    rewritten = {}
    for sent in changes.add:
        url = clean_url(sent)
        if url is not None and podcast_key(url) not in stored:
            stored[podcast_key(url)] = url
            new.append(Subscription(user=user, url=url))
        form = stored.get(podcast_key(sent), "")
        if form != sent:
            rewritten[sent] = form
    _check_quota(len(current), len(current) - len(to_delete) + len(new))
    for batch in batches(to_delete):
        feed.rows().filter(pk__in=batch).delete()
    feed.rows().bulk_create(new)
    _record_spellings(user, rewritten)
    return AppliedDiff(span_from(before, feed, wrote=bool(to_delete or new)), rewritten)


def _check_quota(before: int, after: int) -> None:
    limit = get_gpodder_settings().MAX_SUBSCRIPTIONS_PER_USER
    if after > max(before, limit):
        message = (
            f"You would have more subscriptions than the limit of {limit} "
            "(MAX_SUBSCRIPTIONS_PER_USER). Unsubscribe from some podcasts."
        )
        raise Refusal(400, message, limit=limit)


# The URLs that a user's apps may hold: see ``KnownURL``


def _record_spellings(user: Any, rewritten: dict[str, str]) -> None:
    """Note the URLs as they were sent, since AntennaPod and Kasts ignore ``update_urls``."""
    live = urls_by_id(user)
    ids = {url: key for key, url in live.items()}
    spellings = []
    for sent, form in rewritten.items():
        url = clean_url(sent)
        if url is not None and form in ids:
            spellings.append((ids[form], url))
    _record_urls(user, live, spellings)


def _record_urls(
    user: Any, live: Mapping[int, str], spellings: Iterable[tuple[int, str]] = ()
) -> None:
    """Note each subscription's URL, and the other spellings that an app has just used for them.

    Call it within ``user_lock()``.
    """
    now = formats.now()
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


def _removed_urls(user: Any, live: Mapping[int, str], changed: Collection[int] | None) -> list[str]:
    """Return every spelling of the podcasts that these subscriptions had, and none has now.

    With None, any subscription may have changed.
    """
    retired = _known(user).exclude(retired=None).order_by("pk")
    former = [
        (key, url, podcast_key(url)) for key, url in retired.values_list("subscription", "url")
    ]
    gone = {podcast for key, _, podcast in former if changed is None or key in changed}
    gone -= {podcast_key(url) for url in live.values()}
    return list(dict.fromkeys(url for _, url, podcast in former if podcast in gone))


def _known(user: Any) -> models.QuerySet[KnownURL]:
    return KnownURL.objects.using(database()).filter(user=user)


def _forget_oldest(user: Any) -> None:
    limit = get_gpodder_settings().MAX_REMOVALS_PER_USER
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
