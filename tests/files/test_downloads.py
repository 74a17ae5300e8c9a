"""GET <collection>/<id>/files/<field>."""

import io
import itertools
import tracemalloc

import pytest
from asgiref.sync import async_to_sync
from django.core.files import File
from django.core.files.base import ContentFile
from django.core.files.storage import Storage, default_storage
from django.http import HttpResponse
from django.test import AsyncClient
from django.urls import path, re_path, reverse
from drf_spectacular.generators import SchemaGenerator
from drf_spectacular.validation import validate_schema
from rest_framework import serializers, throttling, versioning
from rest_framework.decorators import action
from rest_framework.response import Response

from django_fieldspace.routers import FieldSpaceRouter
from tests.files.models import Paper
from tests.support.callers import Caller, refusal
from tests.support.uploads import PAPERS, Papers, accepted, upload
from tests.testapp.api import viewset_for
from tests.testapp.models import Tag

ONE = f"{PAPERS}/one"
SCAN = f"{ONE}/files/scan"


@pytest.fixture
def paper(serve, ann):
    return accepted(upload(ann, "PUT", ONE, scan=("a.txt", b"first")), 201)


def downloaded(response):
    assert response.status_code == 200, response.content
    return response.getvalue()


def serializer_with(**declared):
    return type("PaperSerializer", (Papers.serializer_class,), declared)


def test_whoever_can_retrieve_the_record_gets_the_file(paper, ann, bob):
    response = ann.get(SCAN, headers={"Accept": "image/*"})
    assert downloaded(response) == b"first"
    assert response["Content-Disposition"] == 'attachment; filename="a.txt"'
    assert (response["Content-Type"], response["Content-Length"]) == ("text/plain", "5")
    assert response["Cache-Control"] == "private, no-cache"
    assert reverse("papers-file-field", args=["one", "scan"]) == SCAN
    refusal(Caller().get(SCAN), 401)
    assert refusal(bob.get(SCAN), 404) == refusal(bob.get(ONE), 404)
    accepted(upload(ann, "PATCH", ONE, permissions={"read": [f"user:{bob.user.pk}"]}))
    assert downloaded(bob.get(f"{SCAN}/")) == b"first"
    refusal(bob.get(SCAN, headers={"Fieldspace-Caller": "someone else"}), 409)
    refusal(ann.send("DELETE", SCAN), 405)
    ann.send("DELETE", ONE)
    refusal(ann.get(SCAN), 404)


def test_head_has_the_headers_alone(paper, ann):
    response = ann.head(SCAN)
    assert (downloaded(response), response["Content-Length"]) == (b"", "5")


def test_a_cached_file_is_good_until_it_changes_or_access_ends(paper, ann, bob):
    first = ann.get(SCAN)
    assert downloaded(first)
    cached = {"If-None-Match": first["ETag"]}
    unchanged = ann.get(SCAN, headers=cached)
    assert (unchanged.status_code, unchanged["Cache-Control"]) == (304, "private, no-cache")
    caller = ann.get("/api/sync?collections=papers")["Fieldspace-Caller"]
    assert first["Fieldspace-Caller"] == unchanged["Fieldspace-Caller"] == caller
    refusal(bob.get(SCAN, headers=cached), 404)
    accepted(ann.send("PATCH", ONE, {"title": "new"}))
    assert ann.get(SCAN, headers=cached).status_code == 304
    with default_storage.open("scans/a.txt", "wb") as stored:
        stored.write(b"overwritten")
    assert downloaded(ann.get(SCAN, headers=cached)) == b"overwritten"
    accepted(upload(ann, "PATCH", ONE, scan=("b.txt", b"second")))
    assert downloaded(ann.get(SCAN, headers=cached)) == b"second"
    refusal(ann.get(SCAN, headers={"If-Match": first["ETag"]}), 412)


@pytest.mark.parametrize(
    ("name", "content_type", "disposition"),
    [
        ("page.html", "application/octet-stream", 'filename="page.html"'),
        ("drawing.svg", "application/octet-stream", 'filename="drawing.svg"'),
        ("code.js", "application/octet-stream", 'filename="code.js"'),
        ("photo.PNG", "image/png", 'filename="photo.PNG"'),
        ("photo.png.gz", "application/octet-stream", 'filename="photo.png.gz"'),
        ('a"; b.txt', "text/plain", 'filename="a\\"; b.txt"'),
        ("a\r\nSet-Cookie: b\n", "application/octet-stream", 'filename="aSet-Cookie: b"'),
        ("é 100%?.pdf", "application/pdf", "filename*=utf-8''%C3%A9%20100%25%3F.pdf"),
    ],
)
def test_a_file_is_never_a_page_and_its_name_stays_text(serve, ann, name, content_type, disposition):
    Paper.objects.create(pk="one", owner=ann.user, scan=default_storage.save(name, ContentFile(b"<script>")))
    response = ann.get(SCAN, headers={"Accept": "text/html"})
    assert downloaded(response) == b"<script>"
    assert (response["Content-Type"], response["Content-Disposition"]) == (content_type, f"attachment; {disposition}")
    assert response["X-Content-Type-Options"] == "nosniff"
    assert response["Content-Security-Policy"] == "default-src 'none'; sandbox"


def test_each_way_to_have_no_file_is_a_404_that_says_which(paper, ann):
    def details(field):
        return refusal(ann.get(f"{ONE}/files/{field}"), 404)["details"]

    assert details("picture") == {"reason": "no_file"}
    assert details("scna") == {"reason": "unknown_field", "suggestion": "scan"}
    assert details("title") == details("owner") == details("%00") == {"reason": "unknown_field"}
    default_storage.delete("scans/a.txt")
    assert details("scan") == {"reason": "file_missing"}


def edited(value):
    def to_representation(self, row):
        return Papers.serializer_class.to_representation(self, row) | {"scan": value}

    return {"to_representation": to_representation}


@pytest.mark.parametrize(
    "declared",
    [
        {"scan": serializers.FileField(write_only=True)},
        {"scan": serializers.SerializerMethodField(), "get_scan": lambda self, row: row.scan.name},
        edited(None),
        edited("/media/blurred.png"),
    ],
)
def test_a_file_that_the_record_does_not_show_is_not_sent(paper, serve, ann, declared):
    serve(serializer_class=serializer_with(**declared))
    refusal(ann.get(SCAN), 404)


def test_a_field_goes_by_its_name_in_the_record_even_if_read_only(paper, serve, ann):
    class Renamed(serializers.ModelSerializer):
        copy = serializers.FileField(source="scan", read_only=True, use_url=False)

        class Meta:
            model = Paper
            fields = ["copy", "picture"]

    serve(serializer_class=Renamed)
    assert downloaded(ann.get(f"{ONE}/files/copy")) == b"first"
    refusal(ann.get(SCAN), 404)
    described = ann.data("/api/sync/collections?collections=papers")["papers"]
    assert (described["files"], described["downloads"]) == (["picture"], ["copy", "picture"])


def test_a_retrieve_of_the_projects_own_decides(paper, serve, ann):
    serve(retrieve=lambda self, request, pk: Response(self.get_serializer(self.get_object()).data))
    assert downloaded(ann.get(SCAN)) == b"first"
    serve(retrieve=lambda self, request, pk: HttpResponse("A page"))
    assert "retrieve()" in refusal(ann.get(SCAN), 404)["message"]


def test_a_download_is_counted_once_as_a_retrieval_of_the_version_asked_for(paper, serve, ann):
    counted = []

    class Counts(throttling.BaseThrottle):
        def allow_request(self, request, view):
            counted.append((view.action, request.version, request.path))
            return len(counted) < 2

    serve(throttle_classes=[Counts], versioning_class=versioning.AcceptHeaderVersioning)
    assert downloaded(ann.get(SCAN, headers={"Accept": "*/*; version=2"})) == b"first"
    assert counted == [("retrieve", "2", ONE)]
    refusal(ann.get(SCAN), 429)


def test_a_collection_below_a_parameter_has_downloads(paper, use_urls, ann):
    router = FieldSpaceRouter()
    router.register(r"shelves/(?P<field>\w+)/papers", Papers)
    use_urls({"api/<version>/": router.urls})
    assert downloaded(ann.get("/api/v1/shelves/top/papers/one/files/scan")) == b"first"


def test_a_route_of_the_projects_own_wins_and_a_catch_all_does_not(paper, serve, use_urls, ann):
    def files(self, request, pk, name):
        return HttpResponse("action")

    serve(files=action(detail=True, url_path=r"files/(?P<name>\w+)")(files))
    assert ann.get(SCAN).content == b"action"
    router = FieldSpaceRouter()
    router.register("papers", Papers)
    for own in ("api/papers/<pk>/<kind>/<name>", "api/<kind>/<pk>/files/<name>/"):
        use_urls({"api/": router.urls, "": [path(own, lambda request, **kwargs: HttpResponse("own"))]})
        assert ann.get(SCAN, follow=True).content == b"own"
    use_urls({"api/": router.urls, "": [re_path("", lambda request: HttpResponse("app"))]})
    assert downloaded(ann.get(SCAN)) == b"first"


SIZE = 32 * 2**20


class Zeros(io.RawIOBase):
    """A remote object, which can only be read from start to end."""

    left = SIZE

    def read(self, size):
        size = min(size, self.left)
        self.left -= size
        return bytes(size)


class Remote(Storage):
    """It has no paths, signs each URL anew, and has an error of its own for a missing file."""

    signatures = itertools.count()
    opened = []

    def url(self, name):
        return f"https://files.example/{next(self.signatures)}/{name}?signature={next(self.signatures)}"

    def exists(self, name):
        return name != "gone"

    def _open(self, name, mode):
        if name != "large":
            raise LookupError(name)
        self.opened.append(Zeros())
        return File(self.opened[-1], name)


@pytest.fixture
def remote(serve, settings, ann):
    settings.STORAGES = {**settings.STORAGES, "default": {"BACKEND": f"{__name__}.Remote"}}
    for name in ("large", "gone", "broken"):
        Paper.objects.create(pk=name, owner=ann.user, scan=name)


def under_wsgi(caller, url):
    return sum(map(len, caller.get(url)))


@async_to_sync
async def under_asgi(caller, url):
    client = AsyncClient()
    client.cookies = caller.cookies
    response = await client.get(url)
    assert "Content-Length" not in response
    return sum([len(chunk) async for chunk in response])


@pytest.mark.parametrize("count_bytes", [under_wsgi, under_asgi])
def test_a_large_file_of_a_signed_storage_passes_through_in_pieces(remote, ann, count_bytes):
    refusal(ann.get(SCAN), 404)  # The first request imports much.
    tracemalloc.start()
    try:
        assert count_bytes(ann, f"{PAPERS}/large/files/scan") == SIZE
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < SIZE / 8
    assert Remote.opened[-1].closed


def test_a_remote_storage_that_fails_is_not_taken_for_a_missing_file(remote, ann):
    assert refusal(ann.get(f"{PAPERS}/gone/files/scan"), 404)["details"] == {"reason": "file_missing"}
    ann.raise_request_exception = False
    refusal(ann.get(f"{PAPERS}/broken/files/scan"), 500)


def test_openapi_has_the_downloads_of_collections_with_files(mount_all, settings, db):
    settings.INSTALLED_APPS = [*settings.INSTALLED_APPS, "drf_spectacular"]
    settings.REST_FRAMEWORK = {"DEFAULT_SCHEMA_CLASS": "drf_spectacular.openapi.AutoSchema"}
    mount_all(papers=Papers, tags=viewset_for(Tag))
    schema = SchemaGenerator().get_schema(public=True)
    validate_schema(schema)
    paths = {url.rstrip("/"): operations for url, operations in schema["paths"].items()}
    assert [url for url in paths if "/files/" in url] == ["/api/papers/{id}/files/{file_field}"]
    [content] = paths["/api/papers/{id}/files/{file_field}"]["get"]["responses"]["200"]["content"].values()
    assert content["schema"] == {"type": "string", "format": "binary"}
    parts = paths["/api/batch"]["post"]["requestBody"]["content"]["multipart/form-data"]["schema"]
    assert (parts["required"], parts["additionalProperties"]) == (["batch"], content["schema"])
