"""Media types, errors, headers and URLs."""

import codecs
import gc
import json
import threading
import weakref

import pytest
from django.db import OperationalError, connection
from django.test.client import FakePayload
from rest_framework import filters, throttling
from rest_framework.decorators import action
from rest_framework.response import Response
from rest_framework.test import APIRequestFactory, force_authenticate

from django_fieldspace.testing import Replica
from tests.support.callers import Caller, refusal
from tests.support.threads import Session, in_parallel
from tests.testapp.api import NoteViewSet, viewset_for
from tests.testapp.models import Folder, Note, Task

NOTES = "/api/notes"
BODY = json.dumps({"data": {"text": "Crème"}}, ensure_ascii=False)


@pytest.mark.parametrize(
    "accept",
    ["", "*/*", "application/json;", "Application/JSON; charset=UTF-8", "text/html,*/*;q=0.8", "application/*"],
)
def test_acceptable(ann, accept):
    assert ann.send("GET", NOTES, Accept=accept)["Content-Type"] == "application/json; charset=utf-8"
    assert ann.send("GET", NOTES, Accept=accept).status_code == 200


@pytest.mark.parametrize("accept", ["text/html", "application/xml", "application/json;q=0, */*", ";;;"])
@pytest.mark.parametrize("method", ["GET", "POST", "DELETE"])
def test_not_acceptable(ann, method, accept):
    assert refusal(ann.send(method, NOTES, {}, Accept=accept), 406)["code"] == "not_acceptable"


@pytest.mark.parametrize(
    "content_type",
    ["text/plain", "application/x-www-form-urlencoded", "multipart/form-data", "", "application/json; charset=base64"],
)
@pytest.mark.parametrize("method", ["POST", "PUT", "PATCH", "DELETE"])
def test_unsupported_media_type(ann, method, content_type):
    url = NOTES if method == "POST" else f"{NOTES}/{ann.create(NOTES)['id']}"
    response = ann.request(REQUEST_METHOD=method, PATH_INFO=url, CONTENT_TYPE=content_type, **payload(BODY.encode()))
    assert refusal(response, 415)["code"] == "unsupported_media_type"


def payload(raw):
    return {"CONTENT_LENGTH": str(len(raw)), "wsgi.input": FakePayload(raw)}


def test_patch_types_are_for_patch_alone(ann):
    refusal(ann.send("POST", NOTES, {}, content_type="application/merge-patch+json"), 415)


@pytest.mark.parametrize(
    ("raw", "content_type"),
    [
        (codecs.BOM_UTF8 + BODY.encode(), "application/json"),
        (BODY.encode("utf-16"), "application/json"),
        (BODY.encode("utf-16"), "application/json; charset=utf-8"),
        (BODY.encode("utf-16-be"), "application/json; charset=UTF-16"),
        (BODY.encode("utf-32"), "application/json;"),
        (BODY.encode("latin-1"), 'Application/JSON; Charset="ISO-8859-1"'),
        (f"\r\n {BODY}\r\n".encode(), "application/json;charset=UTF8"),
    ],
)
def test_body_as_people_send_it(ann, raw, content_type):
    assert ann.send("POST", NOTES, body=raw, content_type=content_type).json()["data"]["text"] == "Crème"


@pytest.mark.parametrize(
    ("raw", "message"),
    [
        (b'{"data": {', "line 1 column 11"),
        (BODY.encode("latin-1"), "not valid utf-8"),
        (b"[]", "not a JSON object"),
        (b"null", "not a JSON object"),
        (b'{"text": "x"}', "text: This is not a member"),
        (b'{"data": [1]}', "data: This is not an object"),
        (b'{"data": {"text": "a\\u0000b"}}', "NUL"),
        (b'{"data": {"extra": {"\\u0000": 1}}}', "NUL"),
        (b'{"data": {"extra": [["\\ud800"]]}}', "surrogate"),
        (b'{"data": {"extra": NaN}}', "NaN"),
        (b'{"data": {"extra": 1e999}}', "too large"),
        (b'{"data": {"extra": ' + b"9" * 5000 + b"}}", "too many digits"),
        (b'{"data": {"extra": ' + b"[" * 63 + b"]" * 63 + b"}}", "MAX_JSON_DEPTH"),
        (b"[" * 100_000, "MAX_JSON_DEPTH"),
        (b'{"data": {"folder": 99999999999999999999999}}', "folder"),
    ],
    ids=lambda value: repr(value)[:40],
)
def test_bad_body_is_named(ann, raw, message):
    assert message in refusal(ann.send("POST", NOTES, body=raw), 400)["message"]


def test_body_within_the_limits_is_stored_exactly(ann):
    extra = {"big": 2**70, "deep": json.loads("[" * 61 + "]" * 61), "long": "x" * 3_000_000, "html": "<b>'\"%s"}
    assert ann.data(f"{NOTES}/{ann.create(NOTES, extra=extra)['id']}")["extra"] == extra


def test_body_over_the_limit(ann, settings):
    settings.FIELDSPACE = {"MAX_BODY_BYTES": 100}
    error = refusal(ann.send("POST", NOTES, {"text": "x" * 100}), 413)
    assert (error["code"], "100 bytes (MAX_BODY_BYTES)" in error["message"]) == ("payload_too_large", True)


@pytest.mark.parametrize("path", ["/api/", "/api/nothing", "/api/notes/1/more", "/api/notes/bad-id", "/api/tags/%00"])
def test_unknown_path_is_a_404_in_the_envelope(ann, path):
    assert refusal(ann.get(path), 404)["code"] == "not_found"


@pytest.mark.django_db
def test_routes_listed_after_the_router_still_work(client):
    assert client.get("/api/ping/").content == b"pong"
    assert client.get("/api/ping")["Location"] == "/api/ping/"
    assert client.post("/api/plain/", {"name": "x"}).status_code == 201
    assert client.get("/api/plain/99999/").json() == {"detail": "No Plain matches the given query."}
    assert client.get("/elsewhere")["Content-Type"].startswith("text/html")


def test_unexpected_error_is_logged_rolled_back_and_not_shown(ann, mount, caplog):
    def perform_create(self, serializer):
        serializer.save()
        raise RuntimeError("a secret")

    url = mount(viewset_for(Note, ["text"], perform_create=perform_create))
    response = Caller(ann.user, raise_request_exception=False).send("POST", url, {})
    assert refusal(response, 500)["code"] == "internal_error"
    assert b"secret" not in response.content
    assert [str(record.exc_info[1]) for record in caplog.records] == ["a secret"]
    assert not Note.all_objects.exists()


@pytest.mark.django_db(transaction=True)
def test_database_that_does_not_answer_is_a_503(ann):
    note = ann.create(NOTES)
    with connection.cursor() as cursor:
        cursor.execute("PRAGMA busy_timeout = 50" if connection.vendor == "sqlite" else "SET lock_timeout = 50")
    with Session() as other:
        other.begin()
        other.run(Note.objects.touch)
        response = ann.send("PATCH", f"{NOTES}/{note['id']}", {"text": "x"})
    connection.close()
    assert (refusal(response, 503)["code"], response["Retry-After"]) == ("unavailable", "5")


@pytest.mark.sqlite
def test_missing_table_is_not_passed_off_as_a_busy_database(ann, mount):
    def perform_create(self, serializer):
        connection.cursor().execute("SELECT * FROM nowhere")

    with pytest.raises(OperationalError):
        ann.send("POST", mount(viewset_for(Folder, perform_create=perform_create)), {})


def test_throttle(ann, mount):
    class OnceAnHour(throttling.UserRateThrottle):
        rate, scope = "1/hour", "test_throttle"

    url = mount(viewset_for(Folder, throttle_classes=[OnceAnHour]))
    assert "Retry-After" not in ann.get(url)
    response = ann.get(url)
    assert refusal(response, 429)["code"] == "rate_limited"
    assert 3000 < int(response["Retry-After"]) <= 3600


def test_cache_backoff_and_alert_headers(ann, settings, mount):
    response = ann.get(NOTES)
    assert (response["Cache-Control"], response["Vary"]) == (
        "private, no-cache",
        "Accept, Authorization, Cookie, origin",
    )
    assert not {"Backoff", "Alert"} & set(response.headers)
    alert = {"code": "soft-eol", "message": "Päivitä\r\nnow"}
    policy = "max-age=60, stale-while-revalidate=300"
    settings.FIELDSPACE = {"CACHE_CONTROL": policy, "BACKOFF_SECONDS": 30, "ALERT": alert}
    for response, cache in ((ann.get(NOTES), policy), (ann.get("/api/none"), "no-store")):
        assert (response["Cache-Control"], response["Backoff"], json.loads(response["Alert"])) == (cache, "30", alert)
    assert ann.get(mount(viewset_for(Folder, cache_control="public")))["Cache-Control"] == "public"


def test_urls_behind_a_proxy_and_under_a_prefix(ann, settings, mount):
    Folder.objects.bulk_create([Folder(), Folder()])
    url = mount(viewset_for(Folder), "v1/")
    settings.ALLOWED_HOSTS, settings.USE_X_FORWARDED_HOST = ["*"], True
    settings.SECURE_PROXY_SSL_HEADER = ("HTTP_X_FORWARDED_PROTO", "https")
    proxy = {"X-Forwarded-Host": "api.example:8443", "X-Forwarded-Proto": "https"}
    response = ann.get(f"{url}?_limit=1", headers=proxy, SCRIPT_NAME="/app")
    assert response["Next-Page"].startswith("https://api.example:8443/app/v1/things?_limit=1&_token=")
    settings.FIELDSPACE = {"PUBLIC_URL": "https://example.com/sync/"}
    assert ann.get(f"{url}?_limit=1")["Next-Page"].startswith("https://example.com/sync/v1/things?")


@pytest.mark.django_db(transaction=True)
def test_atomic_requests(ann, mount, monkeypatch):
    class WithAction(NoteViewSet):
        @action(["post"], detail=False)
        def fail(self, request):
            Note.objects.create(owner=request.user, text="rolled back")
            self.permission_denied(request)

    monkeypatch.setitem(connection.settings_dict, "ATOMIC_REQUESTS", True)
    url = mount(WithAction)
    note = ann.create(url, slug="a")
    assert refusal(ann.send("POST", url, {"slug": "a"}), 409)["details"]["existing"] == note
    refusal(ann.send("POST", f"{url}/fail"), 403)
    assert ann.data(url) == [note]
    assert Note.objects.get().last_modified == note["last_modified"]


def test_extra_action_sees_only_the_callers_rows(ann, bob, mount):
    class WithActions(NoteViewSet):
        @action(detail=False)
        def count(self, request):
            return Response(self.get_queryset().count())

        @action(detail=True)
        def text(self, request, pk):
            return Response(self.get_object().text)

    url = mount(WithActions)
    note = ann.create(url, text="mine")
    assert (ann.get(f"{url}/count").json(), bob.get(f"{url}/count").json()) == (1, 0)
    assert ann.get(f"{url}/{note['id']}/text").json() == "mine"
    refusal(bob.get(f"{url}/{note['id']}/text"), 404)


def test_filter_backend_that_hides_rows_hides_them_everywhere(ann, mount):
    class NotArchived(filters.BaseFilterBackend):
        def filter_queryset(self, request, queryset, view):
            return queryset.filter(archived=False)

    url = mount(viewset_for(Note, ["archived"], filter_backends=[NotArchived]))
    note, replica = ann.create(url), Replica(ann, url)
    replica.poll()
    Note.objects.update(archived=True)
    assert replica.poll()[0]["deleted"]
    refusal(ann.get(f"{url}/{note['id']}"), 404)


def test_options_and_head(ann):
    note = ann.create(NOTES)
    assert "POST" in ann.options(NOTES).json()["actions"]
    assert ann.options(f"{NOTES}/{note['id']}").status_code == 200
    assert ann.head(f"{NOTES}/{note['id']}")["ETag"] == f'"{note["last_modified"]}"'


def test_rendered_page_is_freed_without_the_garbage_collector(ann):
    request = APIRequestFactory().get(NOTES)
    force_authenticate(request, ann.user)
    gc.disable()
    try:
        page = weakref.ref(NoteViewSet.as_view({"get": "list"})(request).render())
        assert page() is None
    finally:
        gc.enable()


@pytest.mark.django_db(transaction=True)
def test_request_that_waits_in_a_hook_holds_up_no_other(ann, bob, mount):
    """Or it could wait for the database, while the request that holds the clock waits for it."""
    both = threading.Barrier(2, timeout=10)

    def get_scopes(view):
        both.wait()
        return ["a"]

    url = mount(viewset_for(Task, ["title"], get_scopes=get_scopes))
    assert in_parallel(lambda: ann.data(url), lambda: bob.data(url)) == [[], []]
