"""What changed after a position, for an audience. The only reader of clocks and tombstones."""

from django_fieldspace.feed.audience import ALL_SCOPES, Audience
from django_fieldspace.feed.changes import Change, Feed, Page
from django_fieldspace.feed.cursor import ResyncRequired
from django_fieldspace.feed.maintenance import Status, purge, resync, status

__all__ = [
    "ALL_SCOPES",
    "Audience",
    "Change",
    "Feed",
    "Page",
    "ResyncRequired",
    "Status",
    "purge",
    "resync",
    "status",
]
