import base64
import contextlib
import functools
import random
import threading
import uuid

import pytest
from django.contrib.auth.hashers import MD5PasswordHasher
from django.db import DatabaseError, connection, transaction
from django.test.utils import CaptureQueriesContext
from django.utils.decorators import method_decorator
from rest_framework import authentication, exceptions, throttling
from rest_framework.decorators import action

from django_fieldspace.signals import records_committed
from tests.support.callers import Caller, refusal
from tests.support.servers import wait_until
from tests.support.signals import connected
from tests.support.threads import Session, in_parallel, someone_waits
from tests.testapp.api import viewset_for
from tests.testapp.models import Folder, Note, Plain, Tag


def batch(caller, *requests, headers=None, **defaults):
    response = caller.send("POST", "/api/batch", body={"defaults": defaults, "requests": requests}, **(headers or {}))
    assert response.status_code == 200, response.content
    return response.json()["responses"]


def statuses(responses):
    return [response["status"] for response in responses]


def test_defaults_order_and_a_refusal_that_leaves_the_rest(ann):
    responses = batch(
        ann,
        {"body": {"data": {"slug": "a"}}},
        {"body": {"data": {"slug": "a"}}},
        {"body": {"data": {"stars": "x"}}},
        {"path": "/api/notes/", "body": {"data": {"text": "own"}}},
        {"method": "get", "path": "/notes?_sort=last_modified", "body": None},
        method="POST",
        path="/notes",
        body={"data": {"text": "default"}},
    )
    assert statuses(responses) == [201, 409, 400, 201, 200]
    created = [responses[0]["body"]["data"], responses[3]["body"]["data"]]
    assert responses[4]["body"]["data"] == created == ann.data("/api/notes?_sort=last_modified")
    assert [record["text"] for record in created] == ["default", "own"]
    assert responses[0]["headers"]["ETag"] == f'"{created[0]["last_modified"]}"'
    assert (responses[0]["path"], responses[1]["body"]["error"]["details"]["field"]) == ("/notes", "slug")


@pytest.mark.django_db(transaction=True)
def test_each_write_to_one_record_reports_its_own_stamp(ann):
    steps = [("PUT", "a"), ("PATCH", "b"), ("PATCH", "c"), ("DELETE", None), ("PUT", "d")]
    calls = [{"method": method, "body": label and {"data": {"label": label}}} for method, label in steps]
    responses = batch(ann, *calls, path="/tags/t")
    stamps = [response["body"]["data"]["last_modified"] for response in responses]
    assert stamps == sorted(set(stamps))
    assert responses[-1]["body"]["data"] == ann.data("/api/tags/t")


@pytest.mark.postgresql
@pytest.mark.django_db(transaction=True)
@pytest.mark.parametrize("method", ["POST", "PUT"])
def test_batch_stamps_once(ann, method):
    calls = [{"path": "/notes" if method == "POST" else f"/notes/{uuid.uuid4()}"} for _ in range(10)]
    with CaptureQueriesContext(connection) as queries:
        responses = batch(ann, *calls, method=method, body={"data": {}})
    assert sum("fieldspace__stamp" in query["sql"] for query in queries) == 1
    assert [response["body"]["data"] for response in responses] == ann.data("/api/notes?_sort=last_modified")


def test_each_request_has_its_own_preconditions_and_the_outer_ones_do_not_leak(ann):
    etag = ann.send("PUT", "/api/tags/t", {})["ETag"]
    calls = [{"headers": {"if-match": '"1"'}}, {"headers": {"If-Match": etag}}, {"headers": {"If-Match": etag}}, {}]
    responses = batch(ann, *calls, method="PUT", path="/tags/t", body={"data": {}}, headers={"If-Match": '"2"'})
    assert statuses(responses) == [412, 200, 412, 200]


def test_head_counts_several_collections(ann):
    Folder.objects.bulk_create([Folder(), Folder()])
    responses = batch(ann, {"path": "/folders"}, {"path": "/notes?text=é"}, method="HEAD")
    assert [(item["headers"]["Total-Records"], item["body"]) for item in responses] == [("2", {}), ("0", {})]


def test_next_page_can_be_followed_in_a_batch(ann):
    Folder.objects.bulk_create([Folder(), Folder()])
    [first] = batch(ann, {"path": "/folders?_limit=1"})
    [second] = batch(ann, {"path": first["headers"]["Next-Page"]})
    assert first["body"]["data"] + second["body"]["data"] == ann.data("/api/folders")


def test_only_this_routers_routes_can_be_reached(ann):
    paths = ["/admin/", "/../admin/", "/plain/", "/ping/", "/notes/stream", "/state/stream", "/ticket", "/state"]
    assert statuses(batch(ann, *({"path": path} for path in paths))) == [404] * 7 + [200]
    nested = ann.send("POST", "/api/batch", body={"requests": [{"method": "POST", "path": "/batch"}]})
    assert "another batch" in refusal(nested, 400)["message"]


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ([], "requests"),
        ({"requests": [], "default": {}}, "default"),
        ({"requests": [], "defaults": 1}, "defaults"),
        ({"requests": [1]}, "requests.0"),
        ({"requests": [{"path": "/notes"}, {}]}, "requests.1.path"),
        ({"requests": [{"path": "//[/"}]}, "requests.0.path"),
        ({"requests": [{"path": "/notes", "method": "BREW"}]}, "requests.0.method"),
        ({"requests": [{"path": "/notes", "headers": {"If-Match": 1}}]}, "requests.0.headers"),
        ({"requests": [{"path": "/notes"}] * 101}, "100 (MAX_BATCH_REQUESTS)"),
    ],
)
def test_malformed_batch_is_named(ann, body, message):
    assert message in refusal(ann.send("POST", "/api/batch", body=body), 400)["message"]


def test_defaults_cannot_multiply_past_the_body_limit(ann):
    body = {"defaults": {"path": "/notes", "body": "x" * 200_000}, "requests": [{}] * 100}
    refusal(ann.send("POST", "/api/batch", body=body), 413)


def test_authentication_is_done_once_and_cannot_be_swapped(ann, bob, settings, monkeypatch):
    settings.FIELDSPACE, hashes, verify = {"BASIC_AUTH_CACHE_SECONDS": 0}, [], MD5PasswordHasher.verify
    monkeypatch.setattr(MD5PasswordHasher, "verify", lambda *args: hashes.append(1) or verify(*args))
    as_ann, as_bob = (
        {"Authorization": f"Basic {base64.b64encode(x).decode()}"} for x in (b"ann:secret", b"bob:secret")
    )
    responses = batch(Caller(), {}, {"headers": as_bob}, path="/notes", headers=as_ann)
    assert ([item["body"]["meta"]["user"] for item in responses], hashes) == ([str(ann.user.pk)] * 2, [1])
    assert statuses(batch(Caller(), {"path": "/notes", "headers": as_bob})) == [401]


def test_request_keeps_its_viewsets_authenticators_and_throttles(ann, mount):
    class Twice(throttling.UserRateThrottle):
        rate, scope = "2/hour", "test_batch"

    mount(viewset_for(Folder, throttle_classes=[Twice]))
    assert statuses(batch(ann, {}, {}, {}, path="/things")) == [200, 200, 429]
    mount(viewset_for(Folder, authentication_classes=[authentication.BasicAuthentication]))
    assert statuses(batch(ann, {"path": "/things"}, {"path": "/state"})) == [401, 200]


@pytest.mark.django_db(transaction=True)
def test_5xx_rolls_everything_back_and_announces_nothing(ann, mount):
    announced = []

    def receiver(sender, action, ids, **kwargs):
        announced.append((sender, action, ids, connection.in_atomic_block))

    mount(viewset_for(Folder, perform_create=lambda self, item: item.save(pk=1 // len(item.initial_data))))
    calls = [{"method": "POST", "path": "/things", "body": {"data": data}} for data in ({"name": "x"}, {})]
    with connected(records_committed, receiver):
        response = Caller(ann.user, raise_request_exception=False).send("POST", "/api/batch", body={"requests": calls})
        assert (refusal(response, 500)["details"], Folder.objects.count(), announced) == ({"index": 1}, 0, [])
        batch(ann, calls[0])
    assert announced == [(Folder, "create", [1], False)]


@pytest.mark.slow
@pytest.mark.django_db(transaction=True)
def test_concurrent_batches_over_the_same_records_all_finish(ann):
    def work(caller, seed):
        chance = random.Random(seed)
        for _ in range(6):
            keys = chance.sample("abcdef", 4)
            calls = [{"path": f"/tags/{key}", "method": chance.choice(["PUT", "PUT", "DELETE"])} for key in keys]
            calls.insert(chance.randrange(4), {"path": "/notes", "method": "POST"})
            assert set(statuses(batch(caller, *calls, body={"data": {}}))) <= {200, 201, 404}

    in_parallel(*(functools.partial(work, Caller(ann.user), seed) for seed in range(6)))
    assert Note.objects.count() == 36


def lose_deadlock():
    with connection.cursor() as cursor:
        cursor.execute("DO $$ BEGIN RAISE deadlock_detected; END $$")


class OwnUpdate:
    """A batch cannot lock these records beforehand, so it meets a deadlock inside a request."""

    def update(self, request, *args, **kwargs):
        return super().update(request, *args, **kwargs)


@pytest.mark.postgresql
@pytest.mark.django_db(transaction=True)
@pytest.mark.parametrize("mixins", [(), (OwnUpdate,)], ids=["our update", "own update"])
@pytest.mark.parametrize("mount_path", ["/api", "/v1"])
def test_batch_that_loses_a_deadlock_is_tried_again(ann, mount_all, caplog, mixins, mount_path):
    mount_all(tags=type("Tags", (*mixins, viewset_for(Tag)), {}))
    records = "/tags" if mount_path == "/api" else "/buckets/default/collections/tags/records"
    calls = [{"method": "PATCH", "path": f"{records}/{code}", "body": {"data": {"label": "batch"}}} for code in "ab"]
    Tag.objects.bulk_create([Tag(code="a"), Tag(code="b")])
    with Session() as application, Session() as server:
        application.begin()
        application.run(lambda: connection.cursor().execute("SET LOCAL deadlock_timeout = '20s'"))
        application.run(Tag.objects.filter(pk="b").touch)
        running = server.start(lambda: ann.send("POST", f"{mount_path}/batch", body={"requests": calls}))
        wait_until(someone_waits)
        application.run(Tag.objects.filter(pk="a").touch)
        application.commit().result(20)
        assert statuses(running.result(20).json()["responses"]) == [200, 200]
    assert [(record.name, record.levelname) for record in caplog.records] == [("django_fieldspace", "WARNING")]
    assert "deadlock detected" in caplog.text


@pytest.mark.postgresql
@pytest.mark.django_db(transaction=True)
@pytest.mark.parametrize("mixins", [(), (OwnUpdate,)], ids=["our update", "own update"])
@pytest.mark.parametrize("is_atomic", [False, True])
def test_batch_that_loses_every_deadlock_is_a_503_and_one_logged_error(ann, mount, caplog, mixins, is_atomic):
    class Losing(*mixins, viewset_for(Tag)):
        def perform_update(self, serializer):
            if serializer.save().code == "b":
                lose_deadlock()

    mount(Losing)
    Tag.objects.bulk_create([Tag(code="a", label="before"), Tag(code="b", label="before")])
    calls = [{"method": "PATCH", "path": f"/things/{code}", "body": {"data": {"label": "batch"}}} for code in "ab"]
    response = ann.send("POST", "/api/batch", body={"requests": calls, "atomic": is_atomic})
    assert refusal(response, 503)["code"] == "unavailable"
    assert "Retry-After" in response
    assert set(Tag.objects.values_list("label", flat=True)) == {"before"}
    assert [record.levelname for record in caplog.records] == ["WARNING", "WARNING", "WARNING", "ERROR"]
    assert "deadlock" in str(caplog.records[-1].exc_info[1])


@pytest.mark.postgresql
@pytest.mark.django_db(transaction=True)
def test_batches_that_lost_deadlocks_take_turns_and_hold_up_no_other(ann, mount):
    tries = []
    may_end = threading.Event()

    class Losing(OwnUpdate, viewset_for(Tag)):
        def perform_update(self, serializer):
            code = serializer.instance.code
            tries.append(code)
            if code != "lucky" and tries.count(code) == 1:
                lose_deadlock()
            if code == "first":
                assert may_end.wait(20)
            serializer.save()

    def relabel(code):
        return statuses(
            batch(Caller(ann.user), {"path": f"/things/{code}"}, method="PATCH", body={"data": {"label": "x"}})
        )

    mount(Losing)
    Tag.objects.bulk_create([Tag(code=code) for code in ("first", "second", "lucky")])
    with Session() as one, Session() as other:
        first = one.start(lambda: relabel("first"))
        wait_until(lambda: len(tries) == 2)
        second = other.start(lambda: relabel("second"))
        wait_until(lambda: someone_waits() or second.done())
        assert relabel("lucky") == [200]
        may_end.set()
        assert first.result(20) == second.result(20) == [200]
    assert tries == ["first", "first", "second", "lucky", "second"]


@pytest.mark.django_db(transaction=True)
def test_refused_read_or_action_spoils_nothing_and_leaves_nothing(ann, mount):
    class Failing(viewset_for(Folder)):
        def retrieve(self, request, pk):
            with connection.cursor() as cursor:
                cursor.execute("SELECT 1 / 0" if connection.vendor == "postgresql" else "SELECT 1")
            raise exceptions.ParseError

        @action(detail=False, methods=["post"])
        def half(self, request):
            Folder.objects.create(name="half-written")
            raise exceptions.ParseError

    mount(Failing)
    doomed = Folder.objects.create()
    calls = [("POST", "/things/half"), ("DELETE", f"/things/{doomed.pk}"), ("GET", "/things/1")]
    assert statuses(batch(ann, *({"method": method, "path": path} for method, path in calls))) == [400, 200, 400]
    assert list(Folder.objects.all()) == []


@pytest.mark.postgresql
@pytest.mark.django_db(transaction=True)
def test_batch_whose_transaction_has_failed_acknowledges_nothing(ann, mount):
    class Failing(viewset_for(Folder)):
        def check_permissions(self, request):
            if request.method == "POST":
                connection.cursor().execute("SELECT 1 / 0")

    mount(Failing)
    ann.raise_request_exception = False
    calls = [
        {"method": "DELETE", "path": f"/things/{Folder.objects.create().pk}"},
        {"method": "POST", "path": "/things"},
    ]
    refusal(ann.send("POST", "/api/batch", body={"requests": calls}), 500)
    assert Folder.objects.count() == 1


@pytest.mark.django_db(transaction=True)
@pytest.mark.parametrize("first", ["orm", "many", "iterator", "nested", "refused value", "copy"])
def test_each_refused_write_is_undone_alone_whatever_its_hook_runs_first(ann, mount, first):
    committed = []

    def write(name):
        with connection.cursor() as cursor:
            if first == "many":
                cursor.executemany("INSERT INTO testapp_plain (name) VALUES (%s)", [[name]])
            elif first == "copy" and connection.vendor == "postgresql":
                with cursor.copy("COPY testapp_plain (name) FROM STDIN") as copy:
                    copy.write_row([name])
            else:
                if first == "iterator":
                    list(Plain.objects.iterator())
                if first == "refused value":
                    with contextlib.suppress(DatabaseError):
                        cursor.execute("SELECT %s", [object()])
                with transaction.atomic() if first == "nested" else contextlib.nullcontext():
                    assert Plain.objects.create(name=name).pk

    class Hooked(viewset_for(Folder)):
        def perform_create(self, serializer):
            write(name := serializer.validated_data["name"])
            transaction.on_commit(lambda: committed.append(name))
            serializer.save()
            if name.startswith("no"):
                raise exceptions.PermissionDenied

    mount(Hooked)
    names = ["no 1", "yes 1", "x" * 99, "no 2", "no 3", "yes 2", "yes 3", "no 4"]
    responses = batch(ann, *({"body": {"data": {"name": name}}} for name in names), method="POST", path="/things")
    assert statuses(responses) == [403, 201, 400, 403, 403, 201, 201, 403]
    stored = [list(model.objects.order_by("pk").values_list("name", flat=True)) for model in (Plain, Folder)]
    assert [*stored, committed] == [["yes 1", "yes 2", "yes 3"]] * 3


def creates(*names, path="/things"):
    return [{"method": "POST", "path": path, "body": {"data": {"name": name}}} for name in names]


@pytest.mark.django_db(transaction=True)
@pytest.mark.parametrize("wrapped", ["create", "finalize_response", "dispatch"])
def test_viewset_that_edits_its_response_does_so_in_a_batch_too(ann, mount, wrapped):
    base, seen = viewset_for(Folder), []

    def redact(self, *args, **kwargs):
        response = getattr(base, wrapped)(self, *args, **kwargs)
        seen.append((response.data["data"].pop("name", None), "ETag" in response))
        return response

    mount(type("Redacting", (base,), {wrapped: redact}))
    responses = batch(ann, *creates("a", "b"))
    assert ["name" in response["body"]["data"] for response in responses] == [False, False]
    assert seen == [("a", True), ("b", True)]


@pytest.mark.django_db(transaction=True)
def test_handlers_with_transactions_of_their_own_mix_with_standard_ones(ann, mount):
    @method_decorator(transaction.atomic, name="update")
    class Mixed(viewset_for(Folder)):
        @action(detail=False, methods=["post"])
        def quick(self, request):
            return self.create(request)

    mount(Mixed)
    put = {"method": "PUT", "path": f"/things/{Folder.objects.create().pk}", "body": {"data": {"name": "put"}}}
    responses = batch(ann, put, *creates("a"), put, *creates("b", path="/things/quick"), *creates("c", "x" * 99))
    assert statuses(responses) == [200, 201, 200, 201, 201, 400]
    assert sorted(Folder.objects.values_list("name", flat=True)) == ["a", "b", "c", "put"]


@pytest.mark.django_db(transaction=True)
def test_handler_that_refuses_after_it_has_written_is_undone(ann, mount):
    class Regretful(viewset_for(Folder)):
        def create(self, request):
            response = super().create(request)
            if request.data["data"]["name"] == "no":
                raise exceptions.PermissionDenied
            return response

    mount(Regretful)
    assert statuses(batch(ann, *creates("a", "no", "b"))) == [201, 403, 201]
    assert [record["name"] for record in ann.data("/api/things?_sort=name")] == ["a", "b"]
