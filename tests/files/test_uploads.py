"""Writes as multipart/form-data."""

import base64
import io
import re
import tracemalloc

import pytest
from django.core.files.uploadhandler import FileUploadHandler
from django.db import connection
from django.test import RequestFactory
from django.test.client import FakePayload
from drf_spectacular.generators import SchemaGenerator
from drf_spectacular.validation import validate_schema
from PIL import Image
from rest_framework import parsers, permissions, serializers
from rest_framework.request import Request

from django_fieldspace import compat
from tests.files.models import Paper
from tests.support.callers import Caller, refusal
from tests.support.uploads import MULTIPART, PAPERS, Papers, accepted, form, part, upload

ONE = f"{PAPERS}/one"
SCAN = ("a.txt", b"first")
OTHER = ("b.txt", b"second")


@pytest.fixture
def paper(serve, ann):
    return accepted(upload(ann, "PUT", ONE, data={"title": "old"}, scan=SCAN), 201)


def serializer_with(**declared):
    return type("PaperSerializer", (Papers.serializer_class,), declared)


@pytest.mark.parametrize("url", [PAPERS, "/v1/buckets/default/collections/papers/records"])
def test_post_put_and_patch_take_files(serve, media, ann, url):
    made = accepted(upload(ann, "POST", url, data={"title": "é"}, scan=SCAN), 201)
    assert (made["title"], made["scan"], made["picture"]) == ("é", "http://testserver/media/scans/a.txt", None)
    replaced = accepted(upload(ann, "PUT", f"{url}/{made['id']}", data=made, scan=OTHER))
    assert replaced["scan"].endswith("/b.txt")
    patched = accepted(upload(ann, "PATCH", f"{url}/{made['id']}", scan=("c.txt", b"third")))
    assert (patched["title"], patched["scan"][-5:]) == ("é", "c.txt")
    assert ann.data(f"{url}?_since={replaced['last_modified']}") == [patched]
    assert media() == {"scans/a.txt": b"first", "scans/b.txt": b"second", "scans/c.txt": b"third"}


def test_put_of_a_file_alone_keeps_the_other_fields(paper, ann):
    assert accepted(upload(ann, "PUT", ONE, scan=OTHER))["title"] == "old"
    assert accepted(upload(ann, "PUT", ONE, data={}, scan=OTHER))["title"] == ""


def test_a_file_with_the_stored_name_is_a_change(serve, media, ann):
    Paper.objects.create(pk="one", owner=ann.user, picture="dot.png")
    serve(serializer_class=serializer_with(picture=serializers.FileField()))
    accepted(upload(ann, "PATCH", ONE, picture=("dot.png", b"new")))
    assert media() == {"dot.png": b"new"}


def test_an_image_must_be_one(serve, media, ann):
    assert "valid image" in refusal(upload(ann, "POST", PAPERS, picture=("dot.png", b"no")), 400)["message"]
    image = io.BytesIO()
    Image.new("RGB", (1, 1)).save(image, "PNG")
    accepted(upload(ann, "PUT", ONE, picture=("dot.png", image.getvalue())), 201)
    assert media() == {"dot.png": image.getvalue()}


@pytest.mark.parametrize("field", [None, serializers.FileField(), serializers.FileField(use_url=False)])
@pytest.mark.parametrize("method", ["PUT", "PATCH"])
def test_a_file_that_is_sent_back_or_omitted_is_kept(paper, serve, media, ann, method, field):
    if field:
        serve(serializer_class=serializer_with(scan=field))
    shown = ann.data(ONE)
    for data in (shown, {"title": "new"}, {"scan": shown["scan"] + "?signature=old"}):
        assert accepted(ann.send(method, ONE, data))["scan"] == shown["scan"]
        assert accepted(upload(ann, method, ONE, data=data, scan=("", b"")))["scan"] == shown["scan"]
    assert media() == {"scans/a.txt": b"first"}


@pytest.mark.parametrize(
    ("method", "content_type", "body"),
    [
        ("PUT", "application/json", {"data": {"scan": None}}),
        ("PATCH", "application/json", {"data": {"scan": None}}),
        ("PATCH", "application/merge-patch+json", {"data": {"scan": None}}),
        ("PATCH", "application/json-patch+json", [{"op": "remove", "path": "/data/scan"}]),
        ("PATCH", MULTIPART, form(data={"scan": None})),
    ],
)
def test_null_clears_a_file_unless_it_is_required(paper, serve, ann, method, content_type, body):
    serve(serializer_class=serializer_with(scan=serializers.FileField()))
    assert "null" in refusal(ann.send(method, ONE, body=body, content_type=content_type), 400)["message"]
    serve()
    assert accepted(ann.send(method, ONE, body=body, content_type=content_type))["scan"] is None


def test_text_cannot_point_a_record_at_a_file(paper, ann, bob):
    for name in (paper["scan"], "scans/a.txt"):
        assert "multipart/form-data" in refusal(bob.send("POST", PAPERS, {"scan": name}), 400)["message"]
    refusal(ann.send("PATCH", ONE, {"scan": "scans/b.txt"}), 400)


def test_a_write_only_file_does_not_confirm_a_guess_at_its_name(paper, serve, ann):
    serve(serializer_class=serializer_with(scan=serializers.FileField(write_only=True)))
    right = refusal(ann.send("PATCH", ONE, {"scan": paper["scan"]}), 400)
    assert right == refusal(ann.send("PATCH", ONE, {"scan": "wrong"}), 400)


def test_a_permissions_part_shares_the_record(serve, media, ann, bob):
    accepted(upload(ann, "PUT", ONE, permissions={"read": [f"user:{bob.user.pk}"]}, scan=SCAN), 201)
    refusal(upload(bob, "PATCH", ONE, scan=OTHER), 403)
    accepted(upload(ann, "PATCH", ONE, permissions={"write": [f"user:{bob.user.pk}"]}))
    assert accepted(upload(bob, "PATCH", ONE, scan=OTHER))["scan"].endswith("/b.txt")


def test_a_deleted_record_keeps_its_file_and_a_new_one_does_not_inherit_it(paper, media, ann):
    accepted(ann.send("DELETE", ONE))
    assert media() == {"scans/a.txt": b"first"}
    made = accepted(upload(ann, "PUT", ONE, data={"title": "new"}, scan=OTHER), 201)
    assert media()["scans/b.txt"] == b"second"
    accepted(ann.send("DELETE", ONE))
    assert (made["title"], accepted(ann.send("PUT", ONE, {}), 201)["scan"]) == ("new", None)


@pytest.mark.parametrize(
    ("body", "words"),
    [
        (form(data=b"{no"), "data part is not valid JSON"),
        (form(data=b""), "data part is not valid JSON"),
        (form(data=b'{"title": "\xff"}'), "not valid utf-8"),
        (form(data=b'{"title": "\\u0000"}'), "NUL"),
        (form(data=[1]), "not a JSON object"),
        (form(data={"data": {"title": "x"}}), "data: There is no such field"),
        (form(permissions=b"all"), "permissions part is not valid JSON"),
        (form(permissions=[1]), "permissions: This is not an object"),
        (form(title=b"x"), "title: This part has no file name"),
        (form(title=SCAN), "title: This is not a file field"),
        (form(folder=SCAN), "folder: This is not a file field"),
        (form(scna=SCAN), "Did you mean 'scan'?"),
        (form(id=SCAN), "id: This belongs in the JSON"),
        (form(part("scan", SCAN), scan=OTHER), "more than one part"),
        (form(part("data", {}), data=("blob", {})), "more than one part"),
        (form(scan=("a.txt", b"")), "file is empty"),
        (form(scan=("..", b"x")), "cannot be the name of a file"),
        (form(scan=("dir/", b"x")), "cannot be the name of a file"),
        (form(scan=("???", b"x")), "Could not derive file name"),
        (form(scan=("a" * 101, b"x")), "at most 100 characters"),
        (form(scan=("語" * 90, b"x")), "more than 240 bytes"),
        (form(scan=("a" * 2000, b"x")), "multipart body is broken"),
        (form(scan=(b"caf\xe9.txt", b"x")), "Content-Disposition header in UTF-8"),
        (form(b"--frontier\r\n\r\nx\r\n", scan=SCAN), "Content-Disposition header"),
        (form(scan=SCAN)[:-20], "ends before its closing boundary"),
        (part("scan", SCAN) + part("data", {}), "ends before its closing boundary"),
        (b"nonsense", "ends before its closing boundary"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_body_is_refused_with_its_cause(paper, media, ann, body, words):
    for method, url in [("POST", PAPERS), ("PUT", ONE), ("PUT", f"{PAPERS}/two"), ("PATCH", ONE)]:
        assert words in refusal(ann.send(method, url, body=body, content_type=MULTIPART), 400)["message"]
    assert ann.data(PAPERS) == [paper]
    assert media() == {"scans/a.txt": b"first"}


@pytest.mark.parametrize(
    ("given", "stored"),
    [("../../a.txt", "a.txt"), ("C:\\\\docs\\\\a.txt", "a.txt"), ("né 語.txt", "né_語.txt"), ("a\0.txt", "a.txt")],
)
def test_an_odd_file_name_is_made_safe(serve, media, ann, given, stored):
    made = accepted(upload(ann, "PUT", ONE, data=("blob", {"title": "x"}), scan=(given, b"x")), 201)
    assert media() == {f"scans/{stored}": b"x"}
    assert accepted(ann.send("PUT", ONE, made))["scan"] == made["scan"]


def test_a_read_only_file_takes_no_upload(paper, serve, ann):
    serve(serializer_class=serializer_with(scan=serializers.FileField(read_only=True)))
    assert "read-only" in refusal(upload(ann, "PATCH", ONE, scan=OTHER), 400)["message"]
    accepted(ann.send("PUT", ONE, {"scan": paper["scan"] + "?signature=old"}))


def test_the_limit_counts_the_bytes_of_all_files(serve, media, ann, settings):
    settings.FIELDSPACE = {"MAX_UPLOAD_BYTES": 10, "MAX_BODY_BYTES": 1000}
    error = refusal(upload(ann, "POST", PAPERS, scan=SCAN, picture=OTHER), 413)
    assert ("MAX_UPLOAD_BYTES" in error["message"], error["details"], media()) == (True, {"limit": 10}, {})
    accepted(upload(ann, "POST", PAPERS, data=("blob", {"title": "more than ten"}), scan=("a", b"x" * 10)), 201)
    settings.FIELDSPACE = {"MAX_BODY_BYTES": 10}
    for data in ({"title": "more than ten"}, ("blob", {"title": "more than ten"})):
        assert "MAX_BODY_BYTES" in refusal(upload(ann, "POST", PAPERS, data=data), 413)["message"]


def send_stream(caller, stream, method="POST", url=PAPERS):
    body = {"CONTENT_TYPE": MULTIPART, "CONTENT_LENGTH": str(len(stream)), "wsgi.input": stream}
    return caller.request(REQUEST_METHOD=method, PATH_INFO=url, **body)


@pytest.mark.parametrize(("body_limit", "most_read"), [(1000, 0), (10_000_000, 300_000)])
def test_an_upload_past_the_limit_is_not_read_to_its_end(serve, ann, settings, tmp_path, body_limit, most_read):
    settings.FIELDSPACE = {"MAX_UPLOAD_BYTES": 100_000, "MAX_BODY_BYTES": body_limit}
    settings.FILE_UPLOAD_TEMP_DIR = tmp_path
    body = form(scan=("a", b"x" * 5_000_000))
    stream = FakePayload(body)
    assert "MAX_UPLOAD_BYTES" in refusal(send_stream(ann, stream), 413)["message"]
    assert len(body) - len(stream) <= most_read
    assert list(tmp_path.iterdir()) == []


def test_a_large_file_is_never_in_memory(paper, media, ann):
    stream = FakePayload(form(scan=("big", b"x" * 20_000_000)))
    tracemalloc.start()
    try:
        accepted(send_stream(ann, stream, "PUT", f"{PAPERS}/two"), 201)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 5_000_000
    assert len(media()["scans/big"]) == 20_000_000


class Onlooker(FileUploadHandler):
    transactions = []

    def receive_data_chunk(self, raw_data, start):
        self.transactions.append(connection.in_atomic_block)
        return raw_data

    def file_complete(self, file_size):
        return None


@pytest.mark.django_db(transaction=True)
def test_no_transaction_is_open_while_the_body_arrives(serve, ann, settings, monkeypatch):
    monkeypatch.setattr(Onlooker, "transactions", [])
    monkeypatch.setitem(connection.settings_dict, "ATOMIC_REQUESTS", True)
    settings.FILE_UPLOAD_HANDLERS = [f"{__name__}.Onlooker", *settings.FILE_UPLOAD_HANDLERS]
    for method, url in [("POST", PAPERS), ("PUT", ONE), ("PUT", ONE), ("PATCH", ONE)]:
        assert upload(ann, method, url, scan=SCAN).status_code < 300
    assert Onlooker.transactions == [False] * 4


def test_a_session_needs_its_csrf_token(serve, media, ann):
    browser = Caller(ann.user, enforce_csrf_checks=True)
    token = browser.cookies["csrftoken"] = "t" * 32
    for method, url in [("POST", PAPERS), ("PUT", ONE)]:
        assert "CSRF" in refusal(upload(browser, method, url, scan=SCAN), 403)["message"]
    refusal(upload(browser, "POST", PAPERS, data={"csrfmiddlewaretoken": 5}), 403)
    assert media() == {}
    for method, url in [("POST", PAPERS), ("PUT", ONE)]:
        assert accepted(upload(browser, method, url, {"X_CSRFToken": token}, scan=SCAN), 201)["scan"]
    assert accepted(upload(browser, "POST", PAPERS, csrfmiddlewaretoken=token.encode(), scan=SCAN), 201)["scan"]
    refusal(upload(browser, "POST", PAPERS, {"X_CSRFToken": token}, data=b"{"), 400)


def test_a_connection_that_is_lost_writes_nothing(serve, ann):
    class Lost(FakePayload):
        def read(self, size=-1):
            raise ConnectionResetError

    browser = Caller(ann.user, enforce_csrf_checks=True, HTTP_X_CSRFTOKEN="t" * 32)
    browser.cookies["csrftoken"] = "t" * 32
    assert "broken" in refusal(send_stream(browser, Lost(form(scan=SCAN))), 400)["message"]
    assert not Paper.objects.exists()


def test_another_site_cannot_post_a_form_with_a_remembered_password(serve, ann):
    basic = {"Authorization": "Basic " + base64.b64encode(b"ann:secret").decode()}
    foreign = {**basic, "Origin": "https://other.example"}
    assert "X-Requested-With" in refusal(upload(Caller(), "POST", PAPERS, foreign, scan=SCAN), 403)["message"]
    for headers in (basic, {**basic, "Origin": "http://testserver"}, {**foreign, "X_Requested_With": "fetch"}):
        accepted(upload(Caller(), "POST", PAPERS, headers, scan=SCAN), 201)


def test_guards_see_the_fields_and_the_files(serve, media, ann):
    seen = []

    class Looks(permissions.BasePermission):
        def has_permission(self, request, view):
            if request.method != "GET":
                assert request.data["scan"] is request.FILES["scan"]
                seen.append((view.action, request.data["title"], request.data["scan"].read()))
            return True

    serve(permission_classes=[Looks])
    for method, url in [("POST", PAPERS), ("PUT", ONE), ("PATCH", ONE)]:
        assert upload(ann, method, url, data={"title": "x"}, scan=SCAN).status_code < 300
    assert seen == [(action, "x", b"first") for action in ("create", "update", "create", "partial_update")]
    assert list(media().values()) == [b"first"] * 3


def test_a_guard_can_take_a_file_out_of_a_put_that_creates(serve, media, ann):
    def create(self, request, *args, **kwargs):
        request.data.pop("scan")
        return Papers.create(self, request, *args, **kwargs)

    serve(create=create)
    assert (accepted(upload(ann, "PUT", ONE, scan=SCAN), 201)["scan"], media()) == (None, {})


def test_own_parser_classes_decide_whether_files_are_taken(serve, ann):
    serve(parser_classes=[parsers.JSONParser])
    refusal(upload(ann, "POST", PAPERS, scan=SCAN), 415)
    serve(parser_classes=[parsers.MultiPartParser])
    assert accepted(upload(ann, "PUT", ONE, data={"title": "x"}, scan=SCAN), 201)["scan"]


def nosy(get_response):
    def middleware(request):
        request.POST.get("anything")
        return get_response(request)

    return middleware


def test_a_middleware_may_have_read_the_form(serve, media, ann, settings):
    settings.MIDDLEWARE = [*settings.MIDDLEWARE, f"{__name__}.nosy"]
    settings.FIELDSPACE = {"MAX_UPLOAD_BYTES": 5}
    assert accepted(upload(ann, "POST", PAPERS, data={"title": "é"}, scan=SCAN), 201)["title"] == "é"
    refusal(upload(ann, "POST", PAPERS, scan=OTHER), 413)
    assert media() == {"scans/a.txt": b"first"}


def test_compat_tells_a_form_that_was_read_and_gives_drf_its_content():
    plain = RequestFactory().post("/", {"name": "x"})
    assert not compat.was_read_as_form(plain)
    assert plain.POST["name"] == "x"
    assert compat.was_read_as_form(plain)
    request = Request(plain)
    compat.set_parsed(request, parsers.DataAndFiles({"a": 1}, {"b": 2}))
    assert (request.data, request.POST, request.FILES) == ({"a": 1}, {"a": 1}, {"b": 2})


def test_a_json_batch_keeps_files_and_says_how_to_send_one(paper, ann):
    calls = [
        {"body": {"data": {**paper, "title": "new"}}},
        {"body": {"data": {"scan": "b.txt"}}},
        {"body": "--frontier--", "headers": {"Content-Type": MULTIPART}},
    ]
    batch = {"defaults": {"method": "PUT", "path": "/papers/one"}, "requests": calls}
    kept, named, multipart = ann.send("POST", "/api/batch", body=batch).json()["responses"]
    assert kept["body"]["data"]["scan"] == paper["scan"]
    assert (named["status"], multipart["status"]) == (400, 415)
    for answer in (named, multipart):
        assert "Send the batch as multipart/form-data" in answer["body"]["error"]["message"]


def test_openapi_describes_the_parts(serve, settings, db):
    settings.INSTALLED_APPS = [*settings.INSTALLED_APPS, "drf_spectacular"]
    settings.REST_FRAMEWORK = {"DEFAULT_SCHEMA_CLASS": "drf_spectacular.openapi.AutoSchema"}
    serve(serializer_class=serializer_with(scan=serializers.FileField()))
    schema = SchemaGenerator().get_schema(public=True)
    validate_schema(schema)
    writes = [
        operations[method]["requestBody"]["content"]
        for path, operations in schema["paths"].items()
        for method in ("post", "put", "patch")
        if re.search("(api/papers|papers/records)(/{id})?/?$", path) and method in operations
    ]
    assert len(writes) == 6
    for content in writes:
        parts = content["multipart/form-data"]["schema"]["properties"]
        assert list(parts) == ["scan", "picture", "data", "permissions"]
        assert parts["scan"] == {"type": "string", "format": "binary"}
    assert "required" not in schema["components"]["schemas"]["PaperInput"]
    assert schema["components"]["schemas"]["PaperRecord"]["properties"]["picture"]["nullable"]
