"""The scopes in which an audience knew a record, for protocols whose deletions must say where."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import Any

from django.core.exceptions import ValidationError

from django_fieldspace.backends.layout import SCOPE_AUDIENCE
from django_fieldspace.declarations import id_field, with_id
from django_fieldspace.feed.audience import Visibility
from django_fieldspace.feed.changes import Feed
from django_fieldspace.feed.readers import history_of
from django_fieldspace.feed.tombstones import live_rows, tombstones_of
from django_fieldspace.models.deletion import batches


def last_scopes(feed: Feed[Any], keys: Collection[Any]) -> dict[Any, list[Any]]:
    """Return the audience's scopes that hold each record or that it left, the latest first."""
    visibility = feed.visibility
    if visibility.field is None:
        return {}
    found = defaultdict(list)
    ever, seen = _with_lost_scopes(visibility) if keys else (visibility, {})
    for key, scope, position in _rows_and_tombstones(feed, ever, keys):
        # Another spelling of a lost scope is not among them.
        seen_until = seen.get(scope) or max(seen.values(), default=0)
        if not seen or position <= seen_until or visibility.includes(scope):
            found[key].append(scope)
    return dict(found)


def _with_lost_scopes(visibility: Visibility) -> tuple[Visibility, dict[Any, int]]:
    """Return the reader's audience with the scopes that it has lost, and how far they saw each."""
    if visibility.reader is None or visibility.audiences is None:
        return visibility, {}
    history = history_of(visibility.model, visibility.using, visibility.reader)
    members = set(visibility.audiences)
    seen = {}
    for member, membership in (history.memberships if history else {}).items():
        if member.startswith(SCOPE_AUDIENCE) and not membership.is_held:
            with suppress(ValidationError, ValueError):  # It is from before a migration.
                seen[visibility.normalise(member.removeprefix(SCOPE_AUDIENCE))] = membership.seen
                members.add(member)
    return visibility.with_members(members), seen


def _rows_and_tombstones(
    feed: Feed[Any], visibility: Visibility, keys: Collection[Any]
) -> Iterator[tuple[Any, Any, int]]:
    """Yield an id, a scope and a position for each record's row, and then for its tombstones."""
    assert visibility.field is not None
    model = feed.model
    columns = (id_field(model).attname, visibility.field.attname, "sync_position")
    for batch in batches(keys):
        held = live_rows(model, feed.using).filter(visibility.rows(), with_id(model, batch, "in"))
        for key, scope, position in held.values_list(*columns):
            if scope is not None:
                yield key, scope, position
        left = tombstones_of(model, batch, feed.using).filter(visibility.tombstones())
        newest_first = left.order_by("-position").values_list("key", "audience", "position")
        for key, audience, position in newest_first:
            if audience.startswith(SCOPE_AUDIENCE):
                yield key, visibility.normalise(audience.removeprefix(SCOPE_AUDIENCE)), position
