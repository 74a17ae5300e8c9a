"""A sync that is repeated while nothing changes costs one statement, and still asks every guard."""

from datetime import timedelta

import pytest
from django.contrib.auth.models import User
from django.core.cache import cache
from django.db import connection
from django.test.utils import CaptureQueriesContext
from rest_framework import authentication, exceptions, permissions, throttling

from django_fieldspace import feed
from django_fieldspace.backends.base import Tracker
from django_fieldspace.backends.postgresql.tracker import PostgreSQLTracker
from django_fieldspace.testing import SyncReplica
from tests.support.callers import Caller, refusal
from tests.support.stamping import sql
from tests.testapp.api import viewset_for
from tests.testapp.models import Doc, Note, Tag, Task

pytestmark = pytest.mark.django_db(transaction=True)


@pytest.fixture(autouse=True)
def fast(settings):
    settings.FIELDSPACE = {"FAST_PATHS": True}


def reads_heads(replica):
    with CaptureQueriesContext(connection) as queries:
        assert replica.step() == {}
    [statement] = [query["sql"] for query in queries if "fieldspace_" in query["sql"]]
    return "fieldspace_tombstone" in statement


@pytest.fixture
def idle(monkeypatch):
    """A replica that has found nothing new several times."""
    monkeypatch.setattr(PostgreSQLTracker, "fetch_often", Tracker.fetch)  # A prepared statement's text is hidden.

    def idle(caller, *collections):
        replica = SyncReplica(caller, "/api/sync", collections)
        for _ in range(3):
            replica.poll()
        assert reads_heads(replica)
        return replica

    return idle


def ask(caller, replica, **headers):
    query = {"collections": ",".join(replica.collections), "cursor": replica.cursor}
    return caller.get("/api/sync", query, headers=headers)


def test_answer_is_the_same_without_the_fast_path(ann, idle, settings):
    ann.join("red")
    replica = idle(ann, "tags", "notes", "tasks", "docs")
    quick = ask(ann, replica)
    refusal(ask(ann, replica, fieldspace_caller="another"), 409)
    settings.FIELDSPACE = {"FAST_PATHS": False}
    assert reads_heads(replica)
    usual = ask(ann, replica)
    assert quick["Fieldspace-Caller"] == usual["Fieldspace-Caller"]
    assert quick.json()["meta"]["cursor"] == usual.json()["meta"]["cursor"] == replica.cursor


def test_write_resync_and_change_of_access_each_reach_an_idle_client(ann, bob, idle):
    Task.objects.create(team="red")
    ann.join("blue")
    shared = {"read": [f"group:{ann.user.groups.get().pk}"]}
    bob.send("PUT", "/api/docs/his", body={"data": {}, "permissions": shared})
    ann.join()
    events = [
        ("tags", lambda: Tag.objects.create(code="a")),
        ("tags", lambda: sql("UPDATE testapp_tag SET label = 'new'")),
        ("notes", lambda: feed.resync(Note)),
        ("tasks", lambda: ann.join("red")),
        ("docs", lambda: ann.join("red", "blue")),
    ]
    for name, event in events:
        replica = idle(ann, "tags", "notes", "tasks", "docs")
        event()
        assert list(replica.poll()) == [name]
        replica.assert_exact()
    assert list(replica.records["docs"]) == [Doc.objects.get().pk]


def test_purge_leaves_an_idle_client_right(ann, idle):
    Tag.objects.create(code="a").delete()
    replica = idle(ann, "tags")
    feed.purge(Tag, older_than=timedelta(days=-1))
    Tag.objects.create(code="b")
    replica.assert_exact()
    assert replica.resyncs == 0


def test_heads_are_read_in_one_statement_while_others_keep_writing(ann, bob, idle):
    replica = idle(ann, "notes")
    Note.objects.create(owner=bob.user)
    replica.step()
    for _ in range(2):
        Note.objects.create(owner=bob.user)
        assert reads_heads(replica)


def test_permissions_are_asked_while_idle(root, mount_all, idle):
    mount_all(tags=viewset_for(Tag, permission_classes=[permissions.IsAdminUser]))
    replica = idle(root, "tags")
    User.objects.update(is_staff=False)
    assert refusal(ask(root, replica), 403)["details"] == {"collection": "tags"}


def test_authenticator_is_asked_about_each_path_while_idle(ann, mount_all, idle):
    closed = set()

    class ByPath(authentication.BaseAuthentication):
        def authenticate(self, request):
            if request.path in closed:
                raise exceptions.AuthenticationFailed
            return ann.user, None

    mount_all(tags=viewset_for(Tag, authentication_classes=[ByPath]))
    replica = idle(Caller(), "tags")
    closed.add("/api/tags")
    refusal(ask(Caller(), replica), 403)


def test_idle_sync_is_throttled(ann, mount_all, idle):
    class FourTimes(throttling.UserRateThrottle):
        rate = "4/day"

    cache.clear()
    mount_all(tags=viewset_for(Tag, throttle_classes=[FourTimes]))
    refusal(ask(ann, idle(ann, "tags")), 429)
    cache.clear()
