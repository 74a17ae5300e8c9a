"""Tells a syncing client which stamps its batch gave, through hooks and dependencies too.

The client can then tell a change that its own edit caused from someone else's.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

from django.urls import URLPattern
from rest_framework.request import Request

from django_fieldspace.api import callers
from django_fieldspace.api.ids import feed_id
from django_fieldspace.api.openapi.vocabulary import OWN_STAMPS
from django_fieldspace.api.options import ResourceOptions, declared_model
from django_fieldspace.backends.base import Spans
from django_fieldspace.backends.transactions import tracker_for
from django_fieldspace.declarations import label_of


def labels_to_report(request: Request, patterns: Sequence[URLPattern]) -> list[str]:
    """List the router's models, if the request names its caller as a syncing client does."""
    if callers.IN_META not in request.META:
        return []
    views = {getattr(pattern.callback, "cls", object) for pattern in patterns}
    models = [declared_model(view) for view in views if issubclass(view, ResourceOptions)]
    return sorted({label_of(model) for model in models if model})


class OwnStamps:
    """Tells a syncing client which stamps its batch gave, through hooks and dependencies too.

    The client can then tell a change that its own edit caused from someone else's.
    """

    def __init__(self, labels: Sequence[str]) -> None:
        self._labels = labels
        self._read: Callable[[], Spans] = dict

    def begin(self, using: str) -> None:
        """Call this in the batch's transaction, before its first write."""
        if self._labels:
            self._read = tracker_for(using).watch_stamps(self._labels)

    def headers(self) -> dict[str, str]:
        """Give each feed's first and last stamp, as ``feed=first-last``, with commas between."""
        spans = [
            f"{feed_id(label)}={before + 1}-{last}"
            for label, (before, last) in sorted(self._read().items())
            if last > before
        ]
        return {OWN_STAMPS: ",".join(spans)} if spans else {}
