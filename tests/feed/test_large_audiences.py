"""The fast paths for unchanged polls and for pages of shared rows give the answers of the plain ones."""

import datetime
import random

import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext

from django_fieldspace import feed
from django_fieldspace.api.fastpath import caches
from tests.support.callers import ids
from tests.testapp.models import Doc, Task

pytestmark = pytest.mark.django_db(transaction=True)


@pytest.fixture(autouse=True)
def fast(settings):
    settings.FIELDSPACE = {"FAST_PATHS": True}


def answers(settings, caller, url, **headers):
    """With fast paths, and then without."""
    found = []
    for is_fast in (True, False):
        settings.FIELDSPACE = {"FAST_PATHS": is_fast}
        response = caller.get(url, headers=headers)
        records = response.json().get("data") if response.content else None
        found.append((response.status_code, response.get("ETag"), response.get("Total-Records"), records))
    return found


def reads_a_head(caller, url, etag):
    with CaptureQueriesContext(connection) as queries:
        assert caller.get(f"{url}?_since={etag}", headers={"If-None-Match": etag}).status_code == 304
    return any("team" in query["sql"] and "fieldspace_clock" in query["sql"] for query in queries)


@pytest.mark.parametrize(("many", "after_a_strangers_write"), [(200, True), (4, False)])
def test_unchanged_poll_goes_by_the_clock(ann, monkeypatch, many, after_a_strangers_write):
    monkeypatch.setattr(caches, "MANY_MEMBERS", many)
    monkeypatch.setattr("django_fieldspace.backends.postgresql.operations.MOST_STATEMENTS", 0)
    connection.close()  # It may have the head prepared already.
    ann.join(*"abcd")
    Task.objects.create(team="a")
    etag = ann.get("/api/tasks")["ETag"]
    assert [reads_a_head(ann, "/api/tasks", etag) for _ in range(2)] == [True, False]
    Task.objects.create(team="z")
    assert reads_a_head(ann, "/api/tasks", etag) == after_a_strangers_write
    assert ann.get(f"/api/tasks?_since={etag}&nope=1", headers={"If-None-Match": etag}).status_code == 400


@pytest.mark.slow
@pytest.mark.parametrize("many", [200, 1])
def test_conditional_polls_are_answered_alike(ann, bob, settings, monkeypatch, many):
    monkeypatch.setattr(caches, "MANY_MEMBERS", many)
    chance = random.Random(many)
    readers = [[], [f"user:{ann.user.pk}"], ["group:0"]]

    def any_row(model):
        return model.objects.filter(pk=chance.choice([0, *model.objects.order_by("pk").values_list("pk", flat=True)]))

    changes = [
        lambda: Task.objects.create(team=chance.choice("abyz")),
        lambda: any_row(Task).update(team=chance.choice("abyz")),
        lambda: any_row(Task).delete(),
        lambda: Doc.objects.create(pk=chance.random(), owner=chance.choice([ann.user, bob.user, bob.user])),
        lambda: any_row(Doc).update(sync_permissions={"read": chance.choice(readers)}),
        lambda: any_row(Doc).delete(),
    ] * 2 + [
        lambda: ann.join(*chance.sample("abcdef", 5)),
        lambda: feed.purge(chance.choice([Task, Doc]), datetime.timedelta(0)),
        lambda: feed.resync(chance.choice([Task, Doc])),
    ]
    ann.join(*"abcde")
    etags = {url: ann.get(url)["ETag"] for url in ("/api/tasks", "/api/docs")}
    statuses = set()
    for _ in range(60):
        chance.choice(changes)()
        for url in [*etags, *etags]:
            quick, plain = answers(settings, ann, f"{url}?_since={etags[url]}", **{"If-None-Match": etags[url]})
            assert quick == plain
            etags[url] = plain[1] or ann.get(url)["ETag"]
            statuses.add(plain[0])
    assert statuses == {200, 304, 410}


def test_pages_of_shared_rows_are_alike(ann, bob, settings):
    chance = random.Random(0)
    names = [f"user:{ann.user.pk}", "system.Authenticated", "group:0"]
    for step in range(45):
        key = str(chance.randrange(20))
        permissions = {"read": chance.sample(names, chance.randrange(3))}
        facts = {"owner": chance.choice([ann.user, bob.user, bob.user]), "sync_permissions": permissions}
        Doc.objects.update_or_create(pk=key, defaults=facts)
        if step % 7 == 0:
            Doc.objects.filter(pk=str(chance.randrange(20))).delete()
        if step == 25:
            assert ann.send("PUT", "/api/docs/old", {"last_modified": 1000}).status_code == 201
        for query in ("_limit=2", "per_page=2&page=2&fields=title"):
            quick, plain = answers(settings, ann, f"/api/docs?{query}")
            assert quick == plain
    settings.FIELDSPACE = {"FAST_PATHS": True}
    assert ids(ann.everything("/api/docs?_limit=2")) == ids(ann.data("/api/docs?_limit=100"))
