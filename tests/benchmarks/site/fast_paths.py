"""Takes out the one fast path that the environment's WITHOUT names, so that its worth can be measured.

ZONE, if it is set, becomes the site's time zone.
"""

import os

from django.test import override_settings

from django_fieldspace.api import options
from django_fieldspace.api.batch import runner
from django_fieldspace.api.fastpath import caches, plans, presenter
from django_fieldspace.api.subrequests import InBatch
from django_fieldspace.backends.base import Tracker
from django_fieldspace.backends.postgresql.tracker import PostgreSQLTracker
from django_fieldspace.feed.page_bounds import PageBounds


def nothing(*args):
    return None


#: What to replace, and with what.
REMOVALS = {
    "plans": (presenter, "plan_for", nothing),
    "printing": (plans, "_can_print", nothing),
    "batches": (runner, "InBatch", lambda **given: InBatch(**given | {"memo": None})),
    "counts": (caches, "_count_key", nothing),
    "heads": (caches, "_head_key", nothing),
    "bounds": (PageBounds, "narrow", nothing),
    "groups": (options.groups, "group_keys", nothing),
    "prepared": (PostgreSQLTracker, "fetch_often", Tracker.fetch),
}


def remove_as_asked():
    if zone := os.environ.get("ZONE"):
        override_settings(TIME_ZONE=zone).enable()
    if "WITHOUT" in os.environ:
        owner, name, replacement = REMOVALS[os.environ["WITHOUT"]]
        assert hasattr(owner, name)
        setattr(owner, name, replacement)
