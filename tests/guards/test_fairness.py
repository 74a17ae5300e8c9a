"""What one caller's request may lock, and how much time and memory it may take."""

import functools
import threading

import pytest
from django.db import connection
from django.db.models import BooleanField
from django.db.models.expressions import RawSQL
from django.test.utils import CaptureQueriesContext
from rest_framework import exceptions, permissions, serializers
from rest_framework.decorators import action
from rest_framework.response import Response

from django_fieldspace.testing import Replica
from tests.support.callers import Caller, ids, refusal
from tests.support.threads import Session, in_parallel
from tests.testapp.api import serializer_for, viewset_for
from tests.testapp.models import Doc, Folder, Item, Note, Tag

#: Runs for hours, and depends on the row so that no plan skips it.
ENDLESS = """(WITH RECURSIVE n(i) AS (SELECT last_modified UNION ALL SELECT i + 1 FROM n WHERE i < 9e15)
    SELECT count(*) FROM n) > 0"""


def batch(caller, *calls):
    return caller.send("POST", "/api/batch", body={"requests": calls})


def statuses(response):
    assert response.status_code == 200, response.content
    return [answer["status"] for answer in response.json()["responses"]]


class Slow(viewset_for(Folder, allow_collection_delete=True, extra_query_params=["slow"], reveal_excluded_ids=True)):
    def get_queryset(self):
        rows = super().get_queryset()
        return rows.filter(RawSQL(ENDLESS, (), BooleanField())) if "slow" in self.request.query_params else rows


CREATE = {"method": "POST", "path": "/things", "body": {"data": {}}}


@pytest.mark.parametrize("transactional", [False, pytest.param(True, marks=pytest.mark.django_db(transaction=True))])
@pytest.mark.parametrize("method", ["GET", "DELETE"])
def test_slow_filter_is_stopped_and_spoils_nothing(ann, mount, settings, method, transactional):
    settings.FIELDSPACE = {"MAX_QUERY_SECONDS": 0.1}
    url = mount(Slow)
    record = ann.create(url)
    assert "MAX_QUERY_SECONDS" in refusal(ann.send(method, f"{url}?slow=1"), 400)["message"]
    assert statuses(batch(ann, CREATE, {"method": method, "path": "/things?slow=1"}, CREATE)) == [201, 400, 201]
    assert ann.data(url)[2] == record


@pytest.mark.django_db(transaction=True)
def test_reads_after_a_write_share_one_budget(ann, mount, settings):
    settings.FIELDSPACE = {"MAX_BATCH_READ_SECONDS": 0.1}
    mount(Slow)
    response = batch(ann, {"path": "/things"}, CREATE, {"path": "/things?slow=1"}, {"path": "/things"}, CREATE)
    assert statuses(response) == [200, 201, 400, 400, 201]
    for answer in response.json()["responses"][2:4]:
        assert "MAX_BATCH_READ_SECONDS" in answer["body"]["error"]["message"]
    assert Folder.objects.count() == 2


class AuthorOnly(permissions.BasePermission):
    def has_object_permission(self, request, view, obj):
        return request.method == "GET" or obj.owner == request.user


def refuse(self, serializer):
    raise exceptions.PermissionDenied


def wrapped(self, request, *args, **kwargs):
    return viewset_for(Doc).update(self, request, *args, **kwargs)


def everyones(self):
    return Doc.objects.values_list("owner", flat=True)


@pytest.mark.django_db(transaction=True)
@pytest.mark.parametrize(
    ("options", "method", "expected"),
    [
        ({}, "anonymous", 401),
        ({"update": wrapped}, "anonymous", 401),
        ({}, "PATCH", 404),
        ({"update": wrapped}, "PATCH", 404),
        ({}, "PUT", 403),
        ({}, "DELETE", 404),
        ({"get_scopes": everyones, "permission_classes": [AuthorOnly]}, "PATCH", 403),
        ({"get_scopes": everyones, "permission_classes": [AuthorOnly]}, "POST", 200),
        ({"get_scopes": everyones, "perform_update": refuse}, "PATCH", 403),
    ],
)
def test_others_write_while_a_batch_that_may_not_is_reading(ann, bob, mount, options, method, expected):
    reading, written = threading.Event(), threading.Event()

    class Pausing(viewset_for(Doc, ["title"], **options)):
        @action(detail=False, permission_classes=[])
        def pause(self, request):
            reading.set()
            return Response({}, 200 if written.wait(20) else 408)

    url = mount(Pausing)
    for key in "ab":
        Doc.objects.create(pk=key, owner=ann.user)
    calls = [
        {"method": "PATCH" if method == "anonymous" else method, "body": {"data": {"id": key, "title": "x"}}}
        | {"path": "/things" if method == "POST" else f"/things/{key}"}
        for key in "ab"
    ]
    with Session() as other:
        caller = Caller() if method == "anonymous" else bob
        running = other.start(lambda: batch(caller, *calls, {"path": "/things/pause"}))
        assert reading.wait(20)
        assert ann.send("DELETE", f"{url}/a").status_code == 200
        written.set()
        assert statuses(running.result(20)) == [expected, expected, 200]


@pytest.mark.django_db(transaction=True)
@pytest.mark.parametrize("method", ["PATCH", "PUT", "DELETE"])
def test_refusal_does_not_wait_for_the_rows_lock(ann, bob, method):
    note = Note.objects.create(owner=ann.user)
    with Session() as holding:
        holding.begin()
        holding.run(Note.objects.touch)
        assert bob.send(method, f"/api/notes/{note.pk}", {}).status_code in (403, 404)
        assert statuses(batch(bob, {"method": method, "path": f"/notes/{note.pk}", "body": {}}))[0] in (403, 404)


@pytest.mark.django_db(transaction=True)
def test_row_that_changes_hands_between_check_and_lock_is_checked_again(ann, bob, mount):
    class Racing(viewset_for(Doc, ["title"])):
        def check_object_permissions(self, request, obj):
            in_parallel(lambda: Doc.objects.update(owner=bob.user))

    Doc.objects.create(pk="d", owner=ann.user, title="kept")
    refusal(ann.send("PATCH", f"{mount(Racing)}/d", {"title": "x"}), 404)
    assert Doc.objects.get().title == "kept"


@pytest.mark.django_db(transaction=True)
def test_racing_puts_of_one_new_id_create_it_once(ann):
    for key in "abc":
        puts = [functools.partial(Caller(ann.user).send, "PUT", f"/api/tags/{key}", {}) for _ in range(4)]
        assert sorted(response.status_code for response in in_parallel(*puts)) == [200, 200, 200, 201]
    assert Tag.objects.count() == 3


class Inflating(serializer_for(Item, ["big"])):
    big = serializers.SerializerMethodField()

    def get_big(self, item):
        return "x" * 3000


@pytest.fixture(params=["text", "json", "method"])
def heavy(request, mount, settings, db):
    """Twelve records of 3 kB, of which three fit a page."""
    settings.FIELDSPACE = {"MAX_PAGE_BYTES": 10_000}
    values = {"text": {"name": "é" * 1500}, "json": {"extra": {"k": "x" * 3000}}, "method": {}}[request.param]
    Item.objects.bulk_create(Item(**values) for _ in range(12))
    serializer = Inflating if request.param == "method" else serializer_for(Item, ["name", "extra"])
    return mount(viewset_for(Item, serializer_class=serializer))


@pytest.mark.parametrize("query", ["_since=0", "_limit=10", "_sort=id&_limit=5", "limit=10"])
def test_page_stops_at_its_size_and_nothing_is_lost(ann, heavy, query):
    pages = ann.walk(f"{heavy}?{query}")
    assert [len(page.json()["data"]) for page in pages] == [3] * 4
    assert len({key for page in pages for key in ids(page.json()["data"])}) == 12


def test_next_link_of_a_shortened_page_skips_nothing(ann, heavy):
    assert "limit=10&offset=5>" in ann.get(f"{heavy}?limit=10&offset=2")["Link"]


def test_replica_is_exact_over_short_pages_with_tombstones(ann, heavy):
    replica = Replica(ann, heavy, {"_limit": 1000})
    replica.step()
    Item.objects.filter(pk__in=list(Item.objects.values_list("pk", flat=True))[::3]).delete()
    replica.assert_exact()


def test_numbered_page_that_is_too_large_is_refused(ann, heavy):
    assert "MAX_PAGE_BYTES" in refusal(ann.get(f"{heavy}?per_page=4"), 413)["message"]
    assert len(ann.data(f"{heavy}?per_page=3&page=2")) == 3


def test_record_larger_than_a_page_comes_alone(ann, heavy, settings):
    settings.FIELDSPACE = {"MAX_PAGE_BYTES": 100}
    assert [len(page.json()["data"]) for page in ann.walk(f"{heavy}?_since=0")] == [1] * 12


def test_heavy_rows_are_measured_before_they_are_loaded(ann, mount, settings):
    settings.FIELDSPACE = {"MAX_PAGE_BYTES": 10_000}
    Item.objects.bulk_create(Item(name="x" * 3000) for _ in range(100))
    url = mount(viewset_for(Item, ["name", "tags"]))
    with CaptureQueriesContext(connection) as queries:
        ann.data(f"{url}?_since=0")
    loads = [query["sql"] for query in queries if 'SELECT "testapp_item"."id", ' in query["sql"]]
    assert max(int(sql.rpartition("LIMIT")[2].split()[0]) for sql in loads) == 7


@pytest.mark.parametrize("method", ["GET", "PATCH"])
def test_batch_whose_answers_are_too_large_writes_nothing(ann, heavy, method):
    keys = Item.objects.values_list("pk", flat=True)
    before = list(Item.objects.order_by("pk").values())
    calls = [{"method": method, "path": f"/things/{key}", "body": {"data": {"last_modified": 0}}} for key in keys]
    error = refusal(batch(ann, {"method": "DELETE", "path": f"/things/{keys[0]}"}, *calls), 413)
    assert "MAX_PAGE_BYTES" in error["message"]
    assert list(Item.objects.order_by("pk").values()) == before
