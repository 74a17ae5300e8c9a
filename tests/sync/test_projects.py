"""A project's own routes, throttles and code round its lists."""

import pytest
from django.core.cache import cache
from django.http import HttpResponse, HttpResponseRedirect
from django.urls import path, re_path
from django.utils import timezone
from rest_framework import authentication, permissions, throttling
from rest_framework.response import Response

from django_fieldspace.routers import FieldSpaceRouter
from django_fieldspace.testing import SyncReplica
from tests.support.callers import Caller, refusal
from tests.testapp.api import NoteViewSet, viewset_for
from tests.testapp.models import Folder, Note, Tag

Tags = viewset_for(Tag)


def theirs(request):
    return HttpResponse("theirs")


def urls_of_tags():
    router = FieldSpaceRouter()
    router.register("tags", Tags)
    return router.urls


@pytest.mark.parametrize("mount", ["api/", ""])
@pytest.mark.parametrize("route", ["sync", "sync/"])
def test_projects_own_route_wins_even_after_ours(ann, use_urls, mount, route):
    use_urls({mount: [*urls_of_tags(), path(route, theirs)]})
    assert ann.get(f"/{mount}sync", follow=True).content == b"theirs"


@pytest.mark.parametrize("mount", ["api/", "", "sync/"])
def test_route_that_takes_any_path_does_not_win(ann, use_urls, mount):
    use_urls({mount: [*urls_of_tags(), re_path(".*", theirs)]})
    assert ann.data(f"/{mount}sync/collections?collections=tags")["tags"]["path"] == f"/{mount}tags"


def test_collection_named_sync_wins(ann, mount_all):
    mount_all(sync=Tags)
    assert ann.data("/api/sync") == []


def test_parameters_of_the_mount_reach_the_viewsets(ann, mount):
    class ByStars(NoteViewSet):
        def get_queryset(self):
            return super().get_queryset().filter(stars=self.kwargs["stars"])

    mount(ByStars, "<int:stars>/")
    Note.objects.create(owner=ann.user, stars=1)
    counts = [len(ann.data(f"/{stars}/sync?collections=things")["things"]["changes"]) for stars in (1, 2)]
    assert counts == [1, 0]


def test_one_refusal_fails_the_request(ann, mount_all):
    mount_all(tags=Tags, folders=viewset_for(Folder, permission_classes=[permissions.IsAdminUser]))
    assert refusal(ann.get("/api/sync?collections=tags,folders"), 403)["details"] == {"collection": "folders"}


def test_throttle_that_collections_share_counts_a_sync_once(ann, mount_all):
    class Twice(throttling.UserRateThrottle):
        rate = "2/day"

    class Wrapped(viewset_for(Folder, throttle_classes=[Twice])):
        def list(self, request):
            return super().list(request)

    cache.clear()
    mount_all(folders=Wrapped, tags=viewset_for(Tag, throttle_classes=[Twice]))
    *allowed, last = [ann.get("/api/sync?collections=folders,tags") for _ in range(3)]
    cache.clear()
    assert [response.status_code for response in allowed] == [200, 200]
    assert refusal(last, 429)["details"] == {"collection": "folders"}
    assert int(last["Retry-After"]) > 80_000


def test_each_viewset_authenticates_once_and_by_its_own_path(ann, mount_all):
    paths = []

    class Noting(authentication.BaseAuthentication):
        def authenticate(self, request):
            paths.append(request.path)
            return ann.user, None

    class Wrapped(viewset_for(Folder, authentication_classes=[Noting])):
        def list(self, request):
            return super().list(request)

    mount_all(folders=Wrapped, tags=viewset_for(Tag, authentication_classes=[Noting]))
    assert list(Caller().data("/api/sync?collections=folders,tags")) == ["folders", "tags"]
    assert paths == ["/api/sync", "/api/folders", "/api/tags"]


def test_records_are_made_inside_the_projects_list(ann, mount_all):
    class InTokyo(NoteViewSet):
        def list(self, request):
            with timezone.override("Asia/Tokyo"):
                return super().list(request)

    mount_all(tokyo=InTokyo, notes=NoteViewSet)
    key = str(Note.objects.create(owner=ann.user).pk)
    replica = SyncReplica(ann, "/api/sync", ["tokyo", "notes"])
    replica.assert_exact()
    assert replica.records["tokyo"][key]["created"].endswith("+09:00")


@pytest.mark.parametrize(
    ("answer", "status"),
    [
        (lambda listed: Response([]), 400),
        (lambda listed: Response(listed().data["data"]), 400),
        (lambda listed: listed() and Response(status=402), 402),
        (lambda listed: HttpResponseRedirect("/login"), 403),
    ],
)
def test_list_with_a_response_of_its_own_is_refused(ann, mount_all, answer, status):
    class Own(Tags):
        def list(self, request):
            return answer(lambda: super(Own, self).list(request))

    mount_all(tags=Own)
    assert refusal(ann.get("/api/sync?collections=tags"), status)["details"]["collection"] == "tags"
