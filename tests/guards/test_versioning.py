"""Under each of DRF's versioning schemes, every way in gets the version that it asked for."""

import sys
import types

import pytest
from django.urls import include, path
from rest_framework import versioning

from django_fieldspace.routers import FieldSpaceRouter
from django_fieldspace.viewsets import ResourceViewSet
from tests.guards.styles import SECRET, DocSerializer, Untitled
from tests.support.consumers import event_source, on_event_loop
from tests.testapp.models import Doc

#: For a version: the mount, the query string and the headers.
SCHEMES = {
    versioning.NamespaceVersioning: lambda version: (f"/{version}", "", {}),
    versioning.URLPathVersioning: lambda version: (f"/by/{version}", "", {}),
    versioning.QueryParameterVersioning: lambda version: ("/api", f"version={version}", {}),
    versioning.AcceptHeaderVersioning: lambda version: ("/api", "", {"Accept": f"application/json; version={version}"}),
    versioning.HostNameVersioning: lambda version: ("/api", "", {"host": f"{version}.example.com"}),
}


class Docs(ResourceViewSet):
    queryset = Doc.objects.all()

    def get_serializer_class(self):
        return DocSerializer if self.request.version == "v2" else Untitled


@pytest.fixture(params=SCHEMES, ids=lambda scheme: scheme.__name__)
def address(request, ann, settings, monkeypatch):
    router = FieldSpaceRouter()
    router.register("docs", type("Docs", (Docs,), {"versioning_class": request.param}))
    urls = types.ModuleType(f"urls_{request.param.__name__}")
    urls.urlpatterns = [path(prefix, include(router.urls)) for prefix in ("api/", "by/<version>/")]
    urls.urlpatterns += [path(f"{name}/", include((router.urls, "api"), name)) for name in ("v1", "v2")]
    monkeypatch.setitem(sys.modules, urls.__name__, urls)
    settings.ROOT_URLCONF = urls.__name__
    settings.ALLOWED_HOSTS = ["*"]
    Doc.objects.create(pk="hers", owner=ann.user, title=SECRET)
    return SCHEMES[request.param]


def batch_of(method, path, **more):
    return "POST", "batch?", {"requests": [{"method": method, "path": path, **more}]}


WAYS = {
    "list": ("GET", "docs?", None),
    "record": ("GET", "docs/hers?", None),
    "sync": ("GET", "sync?collections=docs&", None),
    "post with a known id": ("POST", "docs?", {"data": {"id": "hers"}}),
    "batch read": batch_of("GET", "/docs?_since=0"),
    "batch write": batch_of("PATCH", "/docs/hers", body={"data": {"slug": "new"}}),
    "412 in a batch": batch_of("DELETE", "/docs/hers", headers={"If-Match": '"1"'}),
}


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_each_way_shows_the_version_asked_for(address, ann, version):
    mount, query, headers = address(version)
    shown = {}
    for name, (method, url, body) in WAYS.items():
        response = ann.send(method, f"{mount}/{url}{query}", body=body, **headers)
        assert (response.status_code, "hers" in response.content.decode()) == (200, True), name
        shown[name] = SECRET in response.content.decode()
    assert shown == dict.fromkeys(WAYS, version == "v2")


@pytest.mark.django_db(transaction=True)
@on_event_loop
async def test_streams_show_the_version_asked_for(address, ann):
    for version in ("v1", "v2"):
        mount, query, headers = address(version)
        if "Accept" in headers:
            headers = {"Accept": f"text/event-stream; version={version}"}
        for url in ("docs/stream?", "sync/stream?collections=docs&"):
            async with event_source(f"{mount}/{url}{query}", ann, **headers) as stream:
                assert (SECRET in str((await stream.next()).data)) == (version == "v2")
