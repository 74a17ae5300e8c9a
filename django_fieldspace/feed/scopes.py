"""The scopes in which an audience knew a record, for protocols whose deletions must say where."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection
from typing import Any

from django_fieldspace.feed.changes import Feed
from django_fieldspace.feed.tombstones import live_rows, tombstones_of
from django_fieldspace.models.relations import batches
from django_fieldspace.tracking.layout import SCOPE_AUDIENCE


def last_scopes(feed: Feed[Any], keys: Collection[Any]) -> dict[Any, list[Any]]:
    """For each record, the audience's scopes that hold it or that it has left, the latest first."""
    view, found = feed.view, defaultdict(list)
    if view.field is None:
        return {}
    for batch in batches(keys):
        held = live_rows(feed.model, feed.using).filter(view.rows(), pk__in=batch)
        for key, scope in held.values_list("pk", view.field.attname):
            if scope is not None:
                found[key].append(scope)
        left = tombstones_of(feed.model, batch, feed.using).filter(view.tombstones())
        for key, audience in left.order_by("-position").values_list("key", "audience"):
            if audience.startswith(SCOPE_AUDIENCE):
                found[key].append(view.normalise(audience.removeprefix(SCOPE_AUDIENCE)))
    return dict(found)
