"""Batches as multipart/form-data."""

import base64

import pytest
from django.db import IntegrityError
from rest_framework import parsers, permissions
from rest_framework.decorators import action
from rest_framework.response import Response

from tests.files.models import Paper
from tests.support.callers import Caller, refusal
from tests.support.uploads import MULTIPART, Papers, form, part, upload

SCAN = ("a.txt", b"first")
OTHER = ("b.txt", b"second")
KEY = {"Idempotency_Key": "once"}


def put(name, files=None, **data):
    return {"method": "PUT", "path": f"/papers/{name}", "body": {"data": data}, "files": files}


def send(caller, *requests, headers=None, atomic=True, url="/api/batch", **parts):
    return upload(caller, "POST", url, headers, batch={"atomic": atomic, "requests": requests}, **parts)


def statuses(response):
    assert response.status_code == 200, response.content
    return [answer["status"] for answer in response.json()["responses"]]


@pytest.fixture(params=["in memory", "on disk"])
def anywhere(request, settings):
    if request.param == "on disk":
        settings.FILE_UPLOAD_MAX_MEMORY_SIZE = 0


def test_each_request_gets_the_files_that_it_names(serve, media, ann, anywhere):
    Paper.objects.create(pk="old", owner=ann.user, title="kept")
    response = send(
        ann,
        put("one", {"scan": "0"}, title="é"),
        {"method": "POST", "path": "/papers", "body": {"data": {"id": "two"}}, "files": {"scan": "data"}},
        {"method": "PUT", "path": "/papers/old", "files": {"scan": "2"}},
        put("three", title="none"),
        **{"0": SCAN, "data": OTHER, "2": ("c.txt", b"third")},
    )
    assert statuses(response) == [201, 201, 200, 201]
    records = [answer["body"]["data"] for answer in response.json()["responses"]]
    assert [(record["title"], record["scan"] and record["scan"][-5:]) for record in records] == [
        ("é", "a.txt"),
        ("", "b.txt"),
        ("kept", "c.txt"),
        ("none", None),
    ]
    assert media() == {"scans/a.txt": b"first", "scans/b.txt": b"second", "scans/c.txt": b"third"}


def test_the_kinto_mount_takes_one_too(serve, media, ann):
    call = {**put("", {"scan": "a"}), "path": "/buckets/default/collections/papers/records/one"}
    assert statuses(send(ann, call, url="/v1/batch", a=SCAN)) == [201]
    assert media() == {"scans/a.txt": b"first"}


@pytest.mark.parametrize("headers", [None, KEY])
def test_a_batch_that_is_rolled_back_leaves_no_file(serve, media, ann, anywhere, headers):
    calls = [put("one", {"scan": "a"}), put("two", {"scan": "b"}, title="long" * 9)]
    assert refusal(send(ann, *calls, headers=headers, a=SCAN, b=OTHER), 400)["details"]["index"] == 1
    assert (Paper.objects.count(), media()) == (0, {})


@pytest.mark.django_db(transaction=True)
def test_a_refused_request_leaves_no_file_beside_those_that_stand(serve, media, ann):
    def create(self, request, *args, **kwargs):
        response = Papers.create(self, request, *args, **kwargs)
        return Response(status=403) if request.data["title"] == "no" else response

    serve(create=create)
    calls = [put("one", {"scan": "a"}, title="no"), put("two", {"scan": "b"}, title="yes")]
    assert statuses(send(ann, *calls, atomic=False, a=SCAN, b=OTHER)) == [403, 201]
    assert media() == {"scans/b.txt": b"second"}


def test_a_batch_that_is_run_again_still_has_its_files(serve, media, ann, anywhere):
    failures = [IntegrityError("once")]

    def perform_create(self, serializer):
        with serializer.validated_data["scan"]:
            serializer.save()
        if failures:
            raise failures.pop()

    serve(perform_create=perform_create)
    call = {"method": "POST", "path": "/papers", "files": {"scan": "a"}}
    assert statuses(send(ann, call, a=SCAN)) == [201]
    assert (failures, media()) == ([], {"scans/a.txt": b"first"})


def test_a_repeat_stores_nothing_and_must_have_the_same_files(serve, media, ann, anywhere):
    call = put("one", {"scan": "a"})
    first = send(ann, call, headers=KEY, a=SCAN, csrfmiddlewaretoken=b"one")
    again = send(ann, call, headers=KEY, a=SCAN, csrfmiddlewaretoken=b"two")
    assert (again["Idempotent-Replayed"], again.json()) == ("true", first.json())
    for other in (("a.txt", b"other"), ("b.txt", b"first")):
        assert refusal(send(ann, call, headers=KEY, a=other), 422)["details"]["reason"] == "key_reused"
    assert media() == {"scans/a.txt": b"first"}


MISTAKES = {
    "no file in a part named 'b'": [put("one", {"scan": "a", "picture": "b"})],
    "No request names this part": [put("one")],
    "or it is taken": [put("one", {"scan": "a"}), put("two", {"scan": "a"})],
    "gives each field the name of a part": [put("one", ["a"])],
    "cannot have this name": [put("one", {"id": "a"})],
    "With files, this is": [{**put("one", {"scan": "a"}), "body": [1]}],
    "as application/json": [{**put("one", {"scan": "a"}), "headers": {"Content-Type": "application/merge-patch+json"}}],
    "DELETE '/papers/one' cannot take files": [{**put("one", {"scan": "a"}), "method": "DELETE"}],
    "POST '/papers/one/sign' cannot take files": [{**put("one/sign", {"scan": "a"}), "method": "POST"}],
    "PUT '/state' cannot take files": [{**put("", {"scan": "a"}), "path": "/state"}],
    "title: This is not a file field": [put("one", {"title": "a"})],
    "scna": [put("one", {"scna": "a"})],
}


@pytest.mark.parametrize("words", MISTAKES)
def test_a_mistake_is_a_400_that_names_it(serve, media, ann, anywhere, words):
    def sign(self, request, pk):
        return Response()

    serve(sign=action(["POST"], detail=True)(sign))
    assert words in refusal(send(ann, *MISTAKES[words], a=SCAN), 400)["message"]
    assert (Paper.objects.count(), media()) == (0, {})


def test_a_malformed_body_is_a_400_that_names_the_fault(serve, ann):
    batch = {"requests": [put("one", {"scan": "a"})]}
    bodies = {
        "batch: This part is required": form(a=SCAN),
        "The batch part": form(batch=b"{", a=SCAN),
        "requests: This is required": form(batch=[], a=SCAN),
        "a: This part has no file name": form(batch=batch, a=b"text"),
        "more than one part": form(part("a", SCAN), batch=batch, a=SCAN),
        "before its closing boundary": form(batch=batch, a=SCAN)[:-16],
    }
    for words, body in bodies.items():
        assert words in refusal(ann.send("POST", "/api/batch", body=body, content_type=MULTIPART), 400)["message"]
    assert "multipart/form-data" in refusal(ann.send("POST", "/api/batch", body=batch), 400)["message"]


def nosy(get_response):
    def middleware(request):
        request.POST.get("anything")
        return get_response(request)

    return middleware


@pytest.mark.parametrize("middleware", [[], [f"{__name__}.nosy"]])
def test_the_files_share_one_limit_and_the_json_has_its_own(serve, media, ann, settings, middleware):
    settings.MIDDLEWARE = [*settings.MIDDLEWARE, *middleware]
    settings.FIELDSPACE = {"MAX_UPLOAD_BYTES": 10, "MAX_BODY_BYTES": 2000}
    calls = [put("one", {"scan": "a"}), put("two", {"scan": "b"})]
    assert "MAX_UPLOAD_BYTES" in refusal(send(ann, *calls, a=SCAN, b=OTHER), 413)["message"]
    named = ("batch.json", b'{"requests": [{"method": "PUT", "path": "/papers/one", "files": {"scan": "a"}}]}')
    assert statuses(upload(ann, "POST", "/api/batch", batch=named, a=SCAN)) == [201]
    settings.FIELDSPACE = {"MAX_BODY_BYTES": 20}
    assert "MAX_BODY_BYTES" in refusal(send(ann, calls[0], a=SCAN), 413)["message"]
    assert media() == {"scans/a.txt": b"first"}


def test_too_many_files_are_a_400_that_names_the_setting(serve, ann, settings):
    settings.DATA_UPLOAD_MAX_NUMBER_FILES = 1
    response = send(ann, put("one", {"scan": "a"}), put("two", {"scan": "b"}), a=SCAN, b=OTHER)
    assert "DATA_UPLOAD_MAX_NUMBER_FILES" in refusal(response, 400)["message"]


def test_a_session_needs_its_csrf_token_in_a_header_or_a_part(serve, ann):
    strict = Caller(ann.user, enforce_csrf_checks=True)
    strict.cookies["csrftoken"] = token = "t" * 32
    call = put("one", {"scan": "a"})
    assert "CSRF" in refusal(send(strict, call, a=SCAN), 403)["message"]
    assert statuses(send(strict, call, headers={"X_CSRFToken": token}, a=SCAN)) == [201]
    assert statuses(send(strict, call, a=SCAN, csrfmiddlewaretoken=token.encode())) == [200]


def test_a_form_on_another_site_cannot_send_one(serve, ann):
    Paper.objects.create(pk="one", owner=ann.user)
    foreign = {"Authorization": "Basic " + base64.b64encode(b"ann:secret").decode(), "Origin": "https://other.example"}
    call = {"method": "DELETE", "path": "/papers/one"}
    assert "X-Requested-With" in refusal(send(Caller(), call, headers=foreign), 403)["message"]
    assert statuses(send(Caller(), call, headers={**foreign, "X_Requested_With": "fetch"})) == [200]


def test_guards_see_each_requests_own_files_under_their_current_names(serve, media, ann, anywhere):
    seen = set()

    class Looks(permissions.BasePermission):
        def has_permission(self, request, view):
            seen.add((request.data["title"], *((name, file.read()) for name, file in request.FILES.items())))
            return True

    serve(permission_classes=[Looks], retired_fields={"photo": "scan"})
    assert statuses(send(ann, put("one", {"photo": "a"}, title="x"), put("two", title="y"), a=SCAN)) == [201, 201]
    assert (seen, media()) == ({("x", ("scan", b"first")), ("y",)}, {"scans/a.txt": b"first"})


def test_own_parser_classes_decide_whether_files_are_taken(serve, ann):
    serve(parser_classes=[parsers.JSONParser])
    refusal(send(ann, put("one", {"scan": "a"}), a=SCAN), 415)
    serve(parser_classes=[parsers.MultiPartParser])
    assert statuses(send(ann, put("one", {"scan": "a"}), a=SCAN)) == [201]
