import re
from datetime import timedelta

import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext

from django_fieldspace import feed
from django_fieldspace.api.read.pages import FittingFetcher
from django_fieldspace.api.sync import reader
from django_fieldspace.testing import SyncReplica
from tests.files.models import Paper
from tests.support.callers import Caller, ids, refusal
from tests.testapp.api import NoteViewSet, TaskViewSet, viewset_for
from tests.testapp.models import Doc, Folder, Item, Note, Remote, Tag, Task


def replica_of(caller, *collections, **params):
    params = {name.replace("__", "."): value for name, value in params.items()}
    replica = SyncReplica(caller, "/api/sync", collections, params)
    replica.assert_exact()
    return replica


def make_tags(*codes, label=""):
    Tag.objects.bulk_create(Tag(code=code, label=label) for code in codes)


def test_first_sync_gives_each_collection_as_its_list_does(ann, bob):
    make_tags("a", "gone")
    Tag.objects.filter(code="gone").delete()
    Note.objects.create(owner=ann.user, text="hers")
    Note.objects.create(owner=bob.user, text="his")
    body = ann.get("/api/sync?collections=tags,notes,folders").json()
    assert body["data"] == {
        "tags": {"reset": True, "changes": ann.data("/api/tags")},
        "notes": {"reset": True, "changes": ann.data("/api/notes")},
        "folders": {"reset": True, "changes": []},
    }
    assert body["meta"]["has_more"] is False
    assert re.fullmatch(r"[\w.~-]{1,300}", body["meta"]["cursor"], re.ASCII)


def test_later_sync_gives_only_what_changed(ann):
    make_tags("a", "b", "c")
    replica = replica_of(ann, "tags", "notes")
    Tag.objects.filter(code="b").update(label="new")
    Tag.objects.filter(code="a").delete()
    data = ann.data(f"/api/sync?collections=tags,notes&cursor={replica.cursor}")
    changed, deleted = data["tags"]["changes"]
    assert (list(data), data["tags"]["reset"], changed["label"]) == (["tags"], False, "new")
    assert deleted == {"id": "a", "last_modified": deleted["last_modified"], "deleted": True}


def test_limit_counts_the_changes_of_all_collections(ann):
    make_tags("a", "b", "c")
    Folder.objects.bulk_create(Folder() for _ in range(3))
    replica = SyncReplica(ann, "/api/sync", ["tags", "folders"], {"limit": 2})
    pages = [({name: len(part) for name, part in replica.step().items()}, replica.has_more) for _ in range(3)]
    assert pages == [({"tags": 2}, True), ({"tags": 1, "folders": 1}, True), ({"folders": 2}, False)]
    replica.assert_exact()
    assert replica.resyncs == 0


@pytest.mark.django_db(transaction=True)
def test_one_statement_reads_the_heads_when_nothing_has_changed(ann):
    ann.join("red")
    replica = replica_of(ann, "tags", "notes", "docs", "tasks", "items", "folders")
    cursor = replica.cursor
    with CaptureQueriesContext(connection) as queries:
        assert replica.step() == {}
    ours = [query["sql"] for query in queries if not re.search(r'FROM "(auth_|django_session)', query["sql"])]
    assert len(ours) == 1
    assert (replica.cursor, replica.has_more) == (cursor, False)


def test_filter_evicts_and_fields_project_one_collection(ann):
    note = Note.objects.create(owner=ann.user, text="a", stars=5)
    Note.objects.create(owner=ann.user, text="b", stars=1)
    make_tags("a")
    replica = replica_of(ann, "notes", "tags", notes__min_stars=4, notes__fields="text")
    assert [record["text"] for record in replica.records["notes"].values()] == ["a"]
    assert "stars" not in replica.records["notes"][str(note.pk)]
    assert "label" in replica.records["tags"]["a"]
    Note.objects.filter(pk=note.pk).update(stars=0)
    replica.assert_exact()
    assert (replica.records["notes"], replica.resyncs) == ({}, 0)


def test_filterset_and_search_evict_too(ann):
    Item.objects.create(name="red fox", year=1995)
    Item.objects.create(name="red hen", year=1996)
    replica = replica_of(ann, "items", items__decade=1990, items__q="red")
    Item.objects.filter(year=1995).update(year=2005)
    Item.objects.filter(year=1996).update(name="hen")
    assert [change["deleted"] for change in replica.poll()["items"]] == [True, True]


def test_other_filters_reset_that_collection_alone(ann):
    make_tags("a", "b")
    Folder.objects.create()
    replica = replica_of(ann, "tags", "folders", tags__id="a")
    replica.params = {"tags.id": "b"}
    assert list(replica.poll()) == ["tags"]
    assert (list(replica.records["tags"]), replica.resyncs) == (["b"], 1)


def test_cursor_survives_adding_dropping_and_reordering_collections(ann):
    make_tags("a")
    Folder.objects.create()
    replica = replica_of(ann, "tags", "notes")
    replica.collections = ["folders", "tags"]
    assert list(replica.poll()) == ["folders"]
    replica.collections = ["tags", "folders", "notes"]
    assert replica.poll() == {"notes": []}


def test_purge_resets_one_collection_in_place_of_a_410(ann):
    make_tags("a", "b", "c")
    Folder.objects.create()
    replica = replica_of(ann, "folders", "tags", limit=1)
    Tag.objects.filter(code="a").delete()
    feed.purge(Tag, older_than=timedelta(days=-1))
    changes = replica.poll()
    assert (list(changes), ids(changes["tags"]), replica.resyncs) == (["tags"], ["b", "c"], 1)
    replica.assert_exact()


def test_replica_follows_changes_of_access(ann, bob):
    for team in ("red", "blue"):
        Task.objects.create(team=team)
    bob.create("/api/docs", id="his")
    replica = replica_of(ann, "tasks", "docs", limit=1)
    for teams in (["red"], ["red", "blue"], ["blue"], []):
        ann.join(*teams)
        replica.assert_exact()
        assert len(replica.records["tasks"]) == len(teams)
    for readers in (["system.Authenticated"], []):
        assert bob.send("PATCH", "/api/docs/his", body={"permissions": {"read": readers}}).status_code == 200
        replica.assert_exact()
        assert len(replica.records["docs"]) == len(readers)
    assert Doc.objects.count() == 1


def test_another_users_cursor_resets_everything(ann, bob):
    make_tags("a")
    data = bob.data(f"/api/sync?collections=tags&cursor={replica_of(ann, 'tags').cursor}")
    assert data["tags"]["reset"] is True


@pytest.mark.django_db(databases=["default", "other"])
def test_collections_may_be_in_different_databases(ann):
    replica = replica_of(ann, "remotes", "tags", limit=1)
    Remote.objects.create(name="far")
    make_tags("a")
    replica.assert_exact()
    assert [len(records) for records in replica.records.values()] == [1, 1]


def test_page_stops_at_max_page_bytes_across_collections(ann, settings):
    settings.FIELDSPACE = {"MAX_PAGE_BYTES": 5000}
    for length in (2000, 2000, 2000, 20_000):
        Note.objects.create(owner=ann.user, text="x" * length)
    Item.objects.bulk_create(Item(name="é" * 500) for _ in range(3))
    replica = SyncReplica(ann, "/api/sync", ["items", "notes"])
    pages = []
    while replica.has_more:
        pages.append({name: len(changes) for name, changes in replica.step().items() if changes})
    assert pages == [{"items": 2}, {"items": 1, "notes": 1}, {"notes": 2}, {"notes": 1}]


def test_changed_key_is_never_split_between_pages(ann, settings):
    make_tags("a")
    replica = replica_of(ann, "tags", limit=1)
    settings.FIELDSPACE = {"MAX_PAGE_BYTES": 10}
    Tag.objects.update(code="b")
    replica.poll()
    assert list(replica.records["tags"]) == ["b"]


def test_prefix_with_a_parameter_is_named_by_its_path(ann, mount_all):
    class ByStars(NoteViewSet):
        def get_queryset(self):
            return super().get_queryset().filter(stars=self.kwargs["stars"])

    mount_all(**{r"stars/(?P<stars>\d)/notes": ByStars})
    Note.objects.create(owner=ann.user, stars=1)
    replica = replica_of(ann, "stars/1/notes", "stars/2/notes")
    assert [len(records) for records in replica.records.values()] == [1, 0]


@pytest.mark.parametrize(
    ("query", "details"),
    [
        ("", {"parameter": "collections"}),
        ("collections=" + ",".join(map(str, range(101))), {"parameter": "collections"}),
        ("collections=tag", {"collection": "tag", "suggestion": "tags"}),
        ("collections=tags/a", {"collection": "tags/a", "suggestion": "tags"}),
        ("collections=tags&cursor=17", {"parameter": "cursor"}),
        ("collections=tags&cursor=s1~0123456789ab.x", {"parameter": "cursor"}),
        ("collections=tags&cursor=s1~%00", {"parameter": "cursor"}),
        ("collections=tags&limit=0", {"parameter": "limit"}),
        ("collections=tags&_since=1", {"parameter": "_since"}),
        ("collections=tags&tags._sort=label", {"parameter": "tags._sort"}),
        ("collections=tags&notes.stars=1", {"parameter": "notes.stars"}),
        ("collections=tags&tags.gt_last_modified=1", {"parameter": "gt_last_modified", "collection": "tags"}),
        ("collections=tags,notes&notes.stars=x", {"parameter": "stars", "collection": "notes"}),
        ("collections=tags&tags.lable=1", {"parameter": "lable", "suggestion": "label", "collection": "tags"}),
    ],
)
def test_bad_query_is_a_400_that_names_the_cause(ann, query, details):
    assert refusal(ann.get(f"/api/sync?{query}"), 400)["details"] == details


@pytest.mark.parametrize("path", ["sync", "sync/collections"])
def test_anonymous_caller_gets_the_collections_401(db, path):
    response = Caller().get(f"/api/{path}?collections=tags")
    assert refusal(response, 401)["details"] == {"collection": "tags"}
    assert response["WWW-Authenticate"].startswith("Basic")


def test_collections_are_described(ann):
    assert ann.data("/api/sync/collections?collections=notes,tags,tasks") == {
        "notes": {"path": "/api/notes", "id": "uuid", "files": []},
        "tags": {"path": "/api/tags", "id": "client", "files": []},
        "tasks": {"path": "/api/tasks", "id": "server", "files": []},
    }


def test_sync_reads_records_by_the_same_plans_as_a_list(ann, settings, monkeypatch):
    settings.FIELDSPACE = {"FAST_PATHS": True}
    make_tags("a")
    Item.objects.create()
    Note.objects.create(owner=ann.user)
    plans = []
    fetch = FittingFetcher.fetch

    def noting_plan(fitting, *args):
        plans.append(fitting.fetcher.plan)
        return fetch(fitting, *args)

    monkeypatch.setattr(FittingFetcher, "fetch", noting_plan)
    replica_of(ann, "tags", "items", "notes")
    assert (len(plans), plans[:3]) == (6, plans[3:])


def test_page_fetches_no_more_rows_than_it_holds(ann):
    make_tags(*map(str, range(30)))
    replica = SyncReplica(ann, "/api/sync", ["tags"], {"limit": 4})
    with CaptureQueriesContext(connection) as queries:
        replica.poll()
    fetches = [query["sql"] for query in queries if re.search(r'label.* FROM "testapp_tag"', query["sql"], re.S)]
    assert {tuple(re.findall(r"LIMIT (\d+)", sql)) for sql in fetches} == {("5",)}


def test_more_scopes_than_one_statement_takes_are_asked_about_in_several(ann, mount_all, monkeypatch):
    monkeypatch.setattr(reader, "MOST_AUDIENCES", 3)
    mount_all(one=TaskViewSet, two=TaskViewSet, three=TaskViewSet)
    ann.join("red", "blue")
    replica = replica_of(ann, "one", "two", "three")
    Task.objects.create(team="red")
    assert list(replica.poll()) == ["one", "two", "three"]


def test_file_fields_are_described(ann, mount_all):
    mount_all(papers=viewset_for(Paper))
    assert ann.data("/api/sync/collections?collections=papers")["papers"]["files"] == ["scan", "picture"]
