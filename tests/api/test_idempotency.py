import io
import threading
import types
import uuid
from datetime import timedelta

import pytest
from django.core.management import call_command
from django.db import connection, connections, transaction
from django.http import HttpResponse, StreamingHttpResponse
from django.test.utils import CaptureQueriesContext
from django.urls import path
from django.utils import timezone
from drf_spectacular.generators import SchemaGenerator
from rest_framework import authentication, permissions
from rest_framework.authtoken.models import Token
from rest_framework.decorators import action
from rest_framework.response import Response

from django_fieldspace.api.idempotency.handling import honour_key
from django_fieldspace.api.idempotency.receipts import ReceiptStore
from django_fieldspace.api.views import EnvelopeView
from django_fieldspace.models.tables import Receipt
from django_fieldspace.viewsets import ResourceViewSet
from tests.files.models import Paper
from tests.support.callers import Caller, refusal
from tests.support.threads import in_parallel
from tests.support.uploads import MULTIPART, Papers, form
from tests.testapp.api import NoteViewSet, PlainViewSet, viewset_for
from tests.testapp.models import Folder, Lease, Note, Remote, Sharded, Tag, Task

NOTE = "0b9d6c1e-4f0a-4c57-9a3e-2d7c8f1b5e60"
KINTO = "/v1/buckets/default/collections/notes/records"
CREATE = {"method": "POST", "path": "/notes", "body": {"data": {}}}
DELETE = {"method": "DELETE", "path": f"/notes/{NOTE}"}
WRITES = {
    "post": ("POST", "/api/notes", {"data": {}}),
    "post with an id": ("POST", "/api/tags", {"data": {"id": "t"}}),
    "put that creates": ("PUT", "/api/tags/t", {"data": {}}),
    "put": ("PUT", f"/api/notes/{NOTE}", {"data": {"text": "b"}}),
    "patch": ("PATCH", f"/api/notes/{NOTE}", {"data": {"text": "b"}}),
    "patch out of sight": ("PATCH", f"/api/current-notes/{NOTE}", {"data": {"archived": True}}),
    "delete": ("DELETE", f"/api/notes/{NOTE}", None),
    "delete many": ("DELETE", "/api/notes", None),
    "kinto": ("POST", KINTO, {"data": {}}),
    "batch": ("POST", "/api/batch", {"requests": [CREATE, DELETE, DELETE, {"path": "/notes"}]}),
    "batch of a delete": ("POST", "/api/batch", {"requests": [DELETE]}),
    "batch that deletes its own": (
        "POST",
        "/api/batch",
        {"requests": [{**DELETE, "method": "PUT", "body": {"data": {}}}, DELETE]},
    ),
    "atomic batch": ("POST", "/api/batch", {"requests": [CREATE, DELETE], "atomic": True}),
    "kinto batch": ("POST", "/v1/batch", {"requests": [{**CREATE, "path": KINTO}]}),
}


def keyed(caller, method, url, body=None, key="k", **headers):
    return caller.send(method, url, body=body, Idempotency_Key=key, **headers)


def create(caller, key="k", url="/api/notes", **data):
    return keyed(caller, "POST", url, {"data": data}, key)


def assert_replays(first, again):
    assert first.status_code < 400, first.content
    assert (again.status_code, again.content) == (first.status_code, first.content)
    assert "Idempotent-Replayed" not in first
    assert dict(again.headers) == {**first.headers, "Idempotent-Replayed": "true"}


@pytest.mark.parametrize("name", WRITES)
def test_repeat_writes_nothing_and_gives_the_first_answer(ann, name):
    Note.objects.create(pk=NOTE, owner=ann.user)
    first = keyed(ann, *WRITES[name])
    with CaptureQueriesContext(connection) as queries:
        assert_replays(first, keyed(ann, *WRITES[name]))
    assert not [query for query in queries if query["sql"].startswith(("INSERT", "UPDATE", "DELETE"))]


@pytest.mark.django_db(transaction=True)
@pytest.mark.parametrize("name", ["post", "put that creates", "patch", "delete", "batch of a delete", "atomic batch"])
@pytest.mark.parametrize("second_waits", [False, True])
def test_concurrent_retries_write_once(ann, monkeypatch, name, second_waits):
    """Both find no receipt. Then they run side by side, or one runs after the other's commit."""
    Note.objects.create(pk=NOTE, owner=ann.user)
    both_looked, one_ended = threading.Barrier(2), threading.Event()
    begin = ReceiptStore.begin

    def begin_together(self):
        begin(self)
        if both_looked.wait(20) and second_waits:
            assert one_ended.wait(20)

    def send(caller):
        response = keyed(caller, *WRITES[name])
        one_ended.set()
        return response

    monkeypatch.setattr(ReceiptStore, "begin", begin_together)
    retry = Caller(ann.user)
    responses = in_parallel(lambda: send(ann), lambda: send(retry))
    assert_replays(*sorted(responses, key=lambda response: "Idempotent-Replayed" in response))
    assert Note.all_objects.count() == 1 + (name in ("post", "atomic batch"))


def test_first_answer_outlives_later_changes(ann):
    note = Note.objects.create(pk=NOTE, owner=ann.user, text="b")
    idle = keyed(ann, *WRITES["patch"])
    Note.objects.update(text="c")
    assert_replays(idle, keyed(ann, *WRITES["patch"]))
    assert Note.objects.get().text == "c"
    note.delete()
    assert_replays(idle, keyed(ann, *WRITES["patch"]))
    note.hard_delete()
    assert_replays(idle, keyed(ann, *WRITES["patch"]))


def test_key_is_for_one_request_of_one_user(ann, bob):
    first = create(ann, text="a", stars=1)
    assert_replays(first, keyed(ann, "POST", "/api/notes/", '{"data": {"stars": 1,  "text": "a"}}', '"k"'))
    body = {"data": {"text": "a", "stars": 1}}
    for other in [
        create(ann, text="b", stars=1),
        keyed(ann, "POST", "/api/current-notes", body),
        keyed(ann, "POST", "/api/notes", body, If_Match="*"),
        keyed(ann, "DELETE", "/api/notes"),
        keyed(ann, *WRITES["atomic batch"]),
    ]:
        assert refusal(other, 422)["details"] == {"header": "Idempotency-Key", "reason": "key_reused"}
    assert "Idempotent-Replayed" not in create(bob, text="a", stars=1)
    assert Note.objects.count() == 2


def test_refusal_is_not_stored(ann):
    refusal(create(ann, stars="x"), 400)
    refusal(keyed(ann, *WRITES["atomic batch"]), 404)
    assert keyed(ann, *WRITES["batch of a delete"]).json()["responses"][0]["status"] == 404
    assert not Receipt.objects.exists()
    assert create(ann).status_code == 201


@pytest.mark.parametrize("key", ["", '""', "a b", "a,b", "é", "k" * 256])
def test_bad_key_is_refused(ann, key):
    assert refusal(create(ann, key), 400)["details"] == {"header": "Idempotency-Key"}
    assert keyed(ann, "GET", "/api/notes", key=key).status_code == 200
    assert not Note.objects.exists()


@pytest.mark.django_db(databases=["default", "other"])
def test_batch_refuses_a_key_that_it_cannot_honour(ann, mount_all):
    inner = {"requests": [CREATE], "defaults": {"headers": {"idempotency-KEY": "k"}}}
    assert "header of the batch" in refusal(ann.send("POST", "/api/batch", body=inner), 400)["message"]
    both = {"requests": [CREATE, {**CREATE, "path": "/remotes"}]}
    assert refusal(keyed(ann, "POST", "/api/batch", both), 400)["details"]["reason"] == "several_databases"
    mount_all(plain=PlainViewSet)
    plain = {"requests": [{**CREATE, "path": "/plain"}]}
    assert "ordinary view" in refusal(keyed(ann, "POST", "/api/batch", plain), 400)["message"]


@pytest.mark.django_db(databases=["default", "other"])
def test_receipt_is_on_the_database_written_to(ann, mount_all):
    assert_replays(create(ann, url="/api/remotes"), create(ann, url="/api/remotes"))
    assert (Remote.objects.count(), Receipt.objects.count(), Receipt.objects.using("other").count()) == (1, 0, 1)
    chosen = {"get_queryset": lambda self: Sharded.objects.using("other"), "get_scopes": lambda self: ["red"]}
    wrapped = viewset_for(Sharded, **chosen, create=lambda self, request: ResourceViewSet.create(self, request))
    mount_all(things=wrapped)
    assert "chooses its database" in refusal(create(ann, "j", "/api/things"), 400)["message"]


def test_upload_is_told_by_its_content(ann, mount_all, settings, tmp_path):
    settings.MEDIA_ROOT = tmp_path
    mount_all(papers=Papers)

    def upload(content, boundary="frontier", key="k"):
        body = form(data={"title": "a"}, scan=("a.txt", content)).replace(b"frontier", boundary.encode())
        return keyed(ann, "POST", "/api/papers", body, key, content_type=MULTIPART.replace("frontier", boundary))

    assert_replays(upload(b"one"), upload(b"one", "another"))
    refusal(upload(b"two"), 422)
    settings.FIELDSPACE = {"MAX_IDEMPOTENCY_BYTES_PER_USER": Receipt.objects.get().size + 100}
    refusal(upload(b"two", key="j"), 429)
    assert [file.read_bytes() for file in tmp_path.rglob("*.txt")] == [b"one"]
    assert Paper.objects.count() == 1


class Edited(NoteViewSet):
    @transaction.atomic
    def dispatch(self, request, *args, **kwargs):
        response = super().dispatch(request, *args, **kwargs)
        response.data["passes"] = response.data.get("passes", 0) + 1
        response["Trace"] = uuid.uuid4()
        return response

    @transaction.atomic
    def create(self, request, *args, **kwargs):
        Folder.objects.create()
        response = super().create(request, *args, **kwargs)
        response.data["data"]["token"] = uuid.uuid4()
        return response

    def finalize_response(self, request, response, *args, **kwargs):
        response["Request-Id"] = uuid.uuid4()
        return super().finalize_response(request, response, *args, **kwargs)


@pytest.mark.django_db(transaction=True)
@pytest.mark.parametrize("name", ["post", "kinto", "kinto batch"])
def test_response_that_the_project_edits_replays_as_first_sent(ann, mount_all, name):
    mount_all(notes=Edited)
    assert_replays(keyed(ann, *WRITES[name]), keyed(ann, *WRITES[name]))
    assert (Note.objects.count(), Folder.objects.count()) == (1, 1)


class Extras(NoteViewSet):
    @action(["POST"], detail=True)
    def star(self, request, pk):
        note = self.get_writable_object()
        note.stars += 1
        note.save()
        return Response({"stars": note.stars}, request.data.get("status"))

    @action(["POST"], detail=False)
    def raw(self, request):
        Folder.objects.create()
        return HttpResponse(b"\xff" + request.body, content_type="image/png")

    @action(["POST"], detail=False)
    def streamed(self, request):
        Folder.objects.create()
        return StreamingHttpResponse([b"a"])


@pytest.mark.django_db(transaction=True)
@pytest.mark.parametrize("atomic_requests", [False, True])
def test_extra_actions_run_once(ann, mount_all, monkeypatch, atomic_requests):
    monkeypatch.setitem(connections.settings["default"], "ATOMIC_REQUESTS", atomic_requests)
    mount_all(notes=Extras)
    assert_replays(create(ann, "new", id=NOTE), create(ann, "new", id=NOTE))
    star = ("POST", f"/api/notes/{NOTE}/star")
    assert keyed(ann, *star, {"status": 409}).status_code == 409
    assert_replays(keyed(ann, *star, {}), keyed(ann, *star, {}))
    assert Note.objects.get().stars == 4
    for index, kind in enumerate(["text/csv", "application/json"]):
        raw = ("POST", "/api/notes/raw", "[1]", f"raw{index}")
        assert_replays(keyed(ann, *raw, content_type=kind), keyed(ann, *raw, content_type=kind))
    refusal(keyed(ann, "POST", "/api/notes/raw", "[2]", "raw0", content_type="text/csv"), 422)
    assert "streams" in refusal(keyed(ann, "POST", "/api/notes/streamed", key="s"), 400)["message"]
    assert Folder.objects.count() == 2


def test_plain_view_can_honour_keys(ann, use_urls):
    class Plain(EnvelopeView):
        def initial(self, request):
            super().initial(request)
            honour_key(self, lambda: "default")

        def post(self, request):
            return Response({"made": Folder.objects.create().pk})

    use_urls({"": [path("make", Plain.as_view())]})
    assert_replays(keyed(ann, "POST", "/make"), keyed(ann, "POST", "/make"))


def test_record_that_the_caller_has_lost_replays_as_a_tombstone(ann):
    ann.join("red")
    Task.objects.create(team="red", title="secret", number=1)
    task = {"data": {"title": "secret"}}
    requests = [{"method": "POST", "body": task}, {}, {"method": "POST", "body": {"data": {"number": 1}}}]
    batch = ("POST", "/api/batch", {"defaults": {"path": "/tasks"}, "requests": requests}, "b")
    record = keyed(ann, "POST", "/api/tasks", task).json()["data"]
    assert_replays(keyed(ann, *batch), keyed(ann, *batch))
    ann.join("blue")
    again = keyed(ann, "POST", "/api/tasks", task)
    assert again.status_code == 201
    assert again.json()["data"] == {"id": record["id"], "last_modified": record["last_modified"], "deleted": True}
    again = keyed(ann, *batch)
    assert [answer["status"] for answer in again.json()["responses"]] == [201, 200, 409]
    assert b"secret" not in again.content
    Task.objects.all().delete()
    assert b"secret" not in keyed(ann, *batch).content


def test_caller_who_may_only_write_gets_the_first_answer(ann, mount_all):
    mount_all(notes=type("DropBox", (NoteViewSet,), {"http_method_names": ["post", "patch"]}))
    assert_replays(create(ann, "new", id=NOTE), create(ann, "new", id=NOTE))
    assert_replays(keyed(ann, *WRITES["patch"]), keyed(ann, *WRITES["patch"]))


def test_repeat_needs_credentials_that_the_view_takes(ann, mount_all):
    session_only = viewset_for(Note, ["text"], authentication_classes=[authentication.SessionAuthentication])
    mount_all(notes=session_only, tags=viewset_for(Tag))
    bearer = Caller(HTTP_AUTHORIZATION=f"Bearer {Token.objects.create(user=ann.user).key}")
    batch = ("POST", "/api/batch", {"requests": [CREATE]}, "b")
    assert (create(ann).status_code, keyed(ann, *batch).status_code) == (201, 200)
    refusal(create(bearer), 403)
    assert refusal(keyed(bearer, *batch), 403)["details"] == {"index": 0, "applied": True}


def test_callers_without_a_user_row(db, mount_all):
    class ByHeader(authentication.BaseAuthentication):
        def authenticate(self, request):
            name = request.headers.get("Who")
            return (types.SimpleNamespace(pk=name, is_authenticated=True), None) if name else None

    mount_all(notes=viewset_for(Folder, permission_classes=[permissions.AllowAny], authentication_classes=[ByHeader]))
    assert "at least 16" in refusal(create(Caller()), 400)["message"]
    assert_replays(create(Caller(), NOTE), create(Caller(), NOTE))
    for name in "ab":
        assert_replays(create(Caller(HTTP_WHO=name)), create(Caller(HTTP_WHO=name)))
    assert Folder.objects.count() == 3


def test_refused_write_with_a_key_takes_no_lock(ann, bob):
    Note.objects.create(pk=NOTE, owner=ann.user)
    for name in ("patch", "batch of a delete"):
        with CaptureQueriesContext(connection) as queries:
            keyed(bob, *WRITES[name])
        statements = [query["sql"] for query in queries if "SAVEPOINT" not in query["sql"]]
        assert all(sql.startswith("SELECT") and "lock" not in sql and " FOR " not in sql for sql in statements)


def test_bounds_refuse_new_keys_and_never_forget_a_live_one(ann, bob, settings):
    settings.FIELDSPACE = {"MAX_IDEMPOTENCY_KEYS_PER_USER": 1}
    first = create(ann)
    for response in (create(ann, "j"), keyed(ann, "POST", "/api/batch", {"requests": [CREATE]}, "j")):
        assert "MAX_IDEMPOTENCY_KEYS_PER_USER" in refusal(response, 429)["message"]
    assert_replays(first, create(ann))
    assert create(bob).status_code == 201
    Receipt.objects.update(created=timezone.now() - timedelta(days=91))
    assert create(ann, "j").status_code == 201
    settings.FIELDSPACE = {"MAX_IDEMPOTENCY_BYTES_PER_USER": 50}
    refusal(create(bob, "j"), 413)
    assert Note.objects.count() == 3


@pytest.mark.django_db(databases=["default", "other"])
def test_purge_removes_keys_by_the_settings_age(ann):
    def purge(*arguments):
        output = io.StringIO()
        call_command("fieldspace", "purge", "--older-than=0", *arguments, stdout=output)
        return output.getvalue()

    create(ann, url="/api/remotes")
    Receipt.objects.using("other").update(created=timezone.now() - timedelta(days=91))
    young = create(ann)
    assert "other: would purge 1 idempotency key." in purge("--dry-run")
    assert "other: purged 1 idempotency key." in purge()
    assert not Receipt.objects.using("other").exists()
    assert_replays(young, create(ann))


def test_openapi_has_the_key_on_writes(db, mount_all, settings):
    settings.INSTALLED_APPS = [*settings.INSTALLED_APPS, "drf_spectacular"]
    settings.REST_FRAMEWORK = {"DEFAULT_SCHEMA_CLASS": "drf_spectacular.openapi.AutoSchema"}
    mount_all(notes=Extras)
    described = SchemaGenerator().get_schema(public=True)["paths"]
    keyed_operations = {
        (method, url.rstrip("/"))
        for url, operations in described.items()
        for method, operation in operations.items()
        if "Idempotency-Key" in [item["name"] for item in operation.get("parameters", ())]
    }
    assert {method for method, _ in keyed_operations} == {"post", "put", "patch", "delete"}
    assert {("post", "/api/batch"), ("post", "/v1/batch"), ("post", "/api/notes/raw")} <= keyed_operations


def test_refusal_to_delete_a_protected_record_names_what_protects_it(ann):
    url = f"/api/folders/{Lease.objects.create(folder=Folder.objects.create()).folder_id}"
    keyed = refusal(ann.send("DELETE", url, Idempotency_Key="k"), 409)
    assert "leases" in keyed["message"]
    assert keyed == refusal(ann.send("DELETE", url), 409)
