import uuid

import pytest
from django.contrib.auth.models import Group
from django.core.files.base import ContentFile
from django.db import DatabaseError, connection
from django.test.utils import CaptureQueriesContext
from rest_framework import exceptions
from rest_framework.decorators import action
from rest_framework.response import Response

from django_fieldspace.signals import records_committed
from tests.files.models import Paper
from tests.paths import models as paths
from tests.support.callers import Caller, refusal
from tests.support.signals import connected
from tests.testapp.api import PlainViewSet, viewset_for
from tests.testapp.models import Folder, Note, Plain, Remote, Sharded, Sheet, Tag


def post(path, **data):
    return {"method": "POST", "path": path, "body": {"data": data}}


def atomic(caller, *requests, url="/api/batch", **headers):
    return caller.send("POST", url, body={"atomic": True, "requests": requests}, **headers)


def records(response):
    assert response.status_code == 200, response.content
    return [answer["body"]["data"] for answer in response.json()["responses"]]


def test_child_follows_its_parent_and_a_record_is_written_twice(ann):
    note = str(uuid.uuid4())
    patch = {"method": "PATCH", "path": f"/notes/{note}", "body": {"data": {"text": "later"}}}
    tag, first, second = records(atomic(ann, post("/tags", id="t"), post("/notes", id=note, tags=["t"]), patch))
    assert [tag, second] == [ann.data("/api/tags/t"), ann.data(f"/api/notes/{note}")]
    assert (first["tags"], first["text"], second["text"]) == (["t"], "", "later")


@pytest.mark.django_db(transaction=True)
def test_child_whose_scope_is_a_path_follows_its_new_parent(ann, mount_all):
    ann.join("red")
    scopes = {"get_scopes": lambda self: self.request.user.groups.all()}
    mount_all(projects=viewset_for(paths.Project, **scopes), tasks=viewset_for(paths.Task, **scopes))
    parent = paths.Project.objects.create(team=Group.objects.get()).pk + 1
    _, task = records(atomic(ann, post("/projects"), post("/tasks", project=parent)))
    assert ann.data("/api/tasks?_since=0") == [task]


@pytest.mark.parametrize(
    ("bad", "status", "detail"),
    [
        (post("/notes", stars="x"), 400, "fields"),
        (post("/notes", stars=2_000_000), 400, "index"),
        (post("/notes", slug="a"), 409, "field"),
        ({"method": "DELETE", "path": "/tags/none"}, 404, "id"),
        ({"method": "GET", "path": "/tags/none"}, 404, "id"),
        ({"method": "POST", "path": "/nowhere"}, 404, "index"),
        ({"method": "DELETE", "path": "/tags/t", "headers": {"If-Match": '"1"'}}, 412, "existing"),
    ],
)
def test_first_refusal_is_the_batchs_and_nothing_is_written(ann, bad, status, detail):
    Tag.objects.create(pk="t")
    error = refusal(atomic(ann, post("/notes", slug="a"), bad, post("/notes", stars="y")), status)
    assert error["details"]["index"] == 1
    assert detail in error["details"]
    assert not Note.all_objects.exists()


@pytest.mark.django_db(transaction=True)
@pytest.mark.parametrize("path", ["/folders", "/folders/half"])
def test_first_write_that_is_refused_halfway_leaves_nothing(ann, mount_all, path):
    def perform_create(self, serializer):
        serializer.save()
        raise exceptions.PermissionDenied

    @action(["POST"], detail=False)
    def half(self, request):
        Folder.objects.create()
        return Response({}, 403)

    mount_all(folders=viewset_for(Folder, perform_create=perform_create, half=half))
    assert refusal(atomic(ann, post(path)), 403)["details"]["index"] == 0
    assert not Folder.all_objects.exists()


def test_stranger_gets_the_challenge(db):
    response = atomic(Caller(), post("/notes"))
    assert refusal(response, 401)["details"] == {"index": 0}
    assert "WWW-Authenticate" in response


@pytest.mark.django_db(transaction=True)
@pytest.mark.parametrize("bad", [{"code": "x"}, {"code": 1}])
def test_refusal_leaves_no_file_and_sends_no_signal(ann, mount_all, settings, tmp_path, bad):
    settings.MEDIA_ROOT = tmp_path
    heard = []

    def hear(**kwargs):
        heard.append(kwargs["ids"])

    def perform_create(self, serializer):
        connection.on_commit(lambda: heard.append("hook"))
        serializer.save(scan=ContentFile(b"x", "x.txt"))

    mount_all(papers=viewset_for(Paper, ["code"], perform_create=perform_create))
    with connected(records_committed, hear):
        assert atomic(ann, post("/papers", code=1), post("/papers", **bad)).status_code in (400, 409)
        assert (heard, list(tmp_path.rglob("*.txt"))) == ([], [])
        records(atomic(ann, post("/papers", id="p")))
    assert (heard, len(list(tmp_path.rglob("*.txt")))) == (["hook", ["p"]], 1)


@pytest.mark.django_db(transaction=True)
def test_deferred_constraint_is_a_409(ann, mount_all):
    mount_all(sheets=viewset_for(Sheet, ["id"], perform_create=lambda self, serializer: serializer.save(folder_id=404)))
    assert refusal(atomic(ann, post("/sheets")), 409)["details"]["reason"] == "deferred_constraint"
    refusal(ann.send("POST", "/api/sheets", {}, Idempotency_Key="k"), 409)
    assert not Sheet.all_objects.exists()


@pytest.mark.django_db(databases=["default", "other"])
def test_several_databases_are_refused(ann, mount_all):
    assert refusal(atomic(ann, post("/notes"), post("/remotes")), 400)["details"]["reason"] == "several_databases"
    assert len(records(atomic(ann, post("/remotes"), {"path": "/notes"}))) == 2
    chosen = {"get_queryset": lambda self: Sharded.objects.using("other"), "get_scopes": lambda self: ["red"]}
    mount_all(things=viewset_for(Sharded, **chosen))
    assert refusal(atomic(ann, post("/things")), 400)["details"] == {"reason": "several_databases", "index": 0}
    assert (Note.objects.count(), Remote.objects.count()) == (0, 1)


@pytest.mark.django_db(transaction=True)
def test_projects_own_handlers_and_ordinary_views_are_undone_too(ann, mount_all):
    @action(["POST"], detail=False)
    def half(self, request):
        Folder.objects.create()
        return Response(["no"], 402)

    mount_all(plain=PlainViewSet, folders=viewset_for(Folder, half=half))
    response = atomic(ann, {"method": "POST", "path": "/plain", "body": {"name": "x"}}, post("/folders/half"))
    assert refusal(response, 402)["details"] == {"index": 1, "body": ["no"]}
    assert (Plain.objects.count(), Folder.objects.count()) == (0, 0)


@pytest.mark.postgresql
@pytest.mark.django_db(transaction=True)
def test_error_that_a_handler_swallows_is_not_taken_for_success(ann, mount_all):
    @action(["POST"], detail=False)
    def careless(self, request):
        with pytest.raises(DatabaseError), connection.cursor() as cursor:
            cursor.execute("SELECT nothing")
        return Response({})

    mount_all(folders=viewset_for(Folder, careless=careless))
    ann.raise_request_exception = False
    assert atomic(ann, post("/folders"), post("/folders/careless")).status_code == 500


def test_kinto_keeps_its_own_errors(ann):
    path = "/buckets/default/collections/notes/records"
    for bad, status, errno in [({"stars": "x"}, 400, 107), ({"slug": "a"}, 409, 122)]:
        body = atomic(ann, post(path, slug="a"), post(path, **bad), url="/v1/batch").json()
        assert (body["code"], body["errno"], body["details"]["index"]) == (status, errno, 1)


def test_throttled_request_passes_on_its_wait(ann, mount_all):
    def perform_create(self, serializer):
        raise exceptions.Throttled(7)

    mount_all(folders=viewset_for(Folder, perform_create=perform_create))
    assert atomic(ann, post("/folders"))["Retry-After"] == "7"


def test_atomic_is_true_or_false(ann):
    assert "atomic" in refusal(ann.send("POST", "/api/batch", body={"atomic": 1, "requests": []}), 400)["message"]


@pytest.mark.django_db(transaction=True)
@pytest.mark.parametrize("headers", [{}, {"Idempotency_Key": "k"}])
def test_creates_need_few_statements(ann, mount_all, settings, headers):
    """The hook has them made one at a time. test_batch_creates.py counts those that are made together."""
    mount_all(notes=viewset_for(Note, ["text"], perform_create=lambda view, serializer: serializer.save()))
    with CaptureQueriesContext(connection) as queries:
        records(atomic(ann, *[post("/notes", text="x")] * 25, **headers))
    statements = [query["sql"] for query in queries]
    assert not [sql for sql in statements if "SAVEPOINT" in sql]
    reads_back = 25 * (settings.FIELDSPACE.get("FAST_PATHS") is False)
    stamps_read = 25 * (connection.vendor == "sqlite")  # There, save() always fetches its stamp.
    assert len(statements) <= 25 + stamps_read + reads_back + (12 if headers else 6)
