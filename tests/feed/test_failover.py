"""A database that has lost its last commits refuses the cursors that were issued after them."""

import contextlib

import pytest
from django.db import transaction

from django_fieldspace.feed import Feed, ResyncRequired
from django_fieldspace.testing import Replica
from tests.support.callers import refusal
from tests.testapp.models import Folder

pytestmark = pytest.mark.django_db


@contextlib.contextmanager
def lost():
    with transaction.atomic():
        yield
        transaction.set_rollback(True)


@pytest.fixture(autouse=True)
def survivors(db):
    Folder.objects.bulk_create(Folder() for _ in range(3))
    Feed(Folder).head()


@pytest.mark.parametrize("mount_point", ["/api", "/v1/buckets/default/collections"])
def test_poll_is_a_410_even_if_it_is_conditional(ann, mount_point):
    url = "/api/folders" if mount_point == "/api" else f"{mount_point}/folders/records"
    with lost():
        Folder.objects.create()
        etag = ann.get(url)["ETag"]
    assert ann.get(f"{url}?_since={etag}", headers={"If-None-Match": etag}).status_code == 410


def test_page_token_is_refused_and_a_first_sync_starts_again(ann):
    replica = Replica(ann, "/api/folders", {"_limit": 1})
    with lost():
        Folder.objects.create()
        replica.step()
        next_page = ann.get("/api/folders?_since=0&_limit=1")["Next-Page"]
    assert refusal(ann.get(next_page), 410)["details"] == {"reason": "ahead"}
    replica.assert_exact()
    assert (len(replica.records), replica.resyncs) == (3, 1)


@pytest.mark.parametrize("limit", [1, 10])
def test_python_cursor_is_refused_half_way_and_at_the_end(limit):
    with lost():
        Folder.objects.create()
        cursor = Feed(Folder).changes(limit=limit).cursor
    with pytest.raises(ResyncRequired, match="may have lost"):
        Feed(Folder).changes(cursor)


def test_cursor_at_the_clock_is_served_though_the_callers_head_is_older(ann, bob):
    ann.create("/api/notes")
    stamp = bob.create("/api/notes")["last_modified"]
    assert ann.data(f"/api/notes?_since={stamp}") == []
    refusal(ann.get(f"/api/notes?_since={stamp + 1}"), 410)
