"""What counts as the project's own code, and the names that a viewset leaves free for it."""

import functools

import pytest
from django.db import connection, models
from django.test.utils import CaptureQueriesContext
from drf_spectacular.utils import extend_schema, extend_schema_view
from rest_framework import renderers, serializers, viewsets
from rest_framework.decorators import action
from rest_framework.response import Response

from django_fieldspace.api import traits
from django_fieldspace.checks.viewsets import check_viewset
from django_fieldspace.testing import SyncReplica
from django_fieldspace.viewsets import ResourceViewSet
from tests.support.callers import refusal
from tests.testapp.api import serializer_for, viewset_for
from tests.testapp.models import Folder, Note, Tag, Task


class Masked(serializers.CharField):
    __module__ = serializers.CharField.__module__

    @functools.wraps(serializers.CharField.to_representation)
    def to_representation(self, value):
        return "***"


def test_borrowed_names_do_not_make_a_class_stock():
    assert (traits.is_stock(Masked), traits.is_stock(serializers.CharField)) == (False, True)
    assert traits.overrides(Masked, "to_representation")
    assert not traits.overrides(Masked, "get_attribute")
    assert not traits.overrides(ResourceViewSet, "create", "get_queryset", "dispatch")


def test_field_that_is_masked_under_wraps_cannot_be_filtered_by(ann, mount):
    serializer = type("Masking", (serializer_for(Folder, ["name"]),), {"name": Masked()})
    url = mount(viewset_for(Folder, serializer_class=serializer))
    Folder.objects.create(name="secret")
    assert ann.data(url)[0]["name"] == "***"
    refusal(ann.get(f"{url}?like_name=sec"), 400)


@pytest.mark.parametrize("name", ["feed", "model", "filters", "audience", "pages", "batch", "collection", "matching"])
def test_action_can_take_a_name_that_the_core_has_a_use_for(ann, mount, name):
    def handler(self, request):
        return Response(self.get_queryset().count())

    handler.__name__ = name
    viewset = type("Acting", (viewset_for(Folder),), {name: action(detail=False)(handler)})
    url = mount(viewset)
    record = ann.create(url, name="x")
    assert (ann.get(f"{url}/{name}").json(), ann.data(f"{url}?name=x")) == (1, [record])
    assert list(check_viewset(viewset)) == []


def test_description_for_openapi_is_no_override(ann, mount_all):
    described = extend_schema_view(**{name: extend_schema(summary=name) for name in ("list", "create", "update")})
    plain = viewset_for(Folder)
    mount_all(plain=plain, described=described(type("Described", (plain,), {})))
    counts = []
    for name in ("plain", "plain", "described"):
        with CaptureQueriesContext(connection) as queries:
            ann.send(
                "POST",
                "/api/batch",
                body={"requests": [{"method": "POST", "path": f"/{name}", "body": {"data": {}}}] * 5},
            )
        counts.append(len(queries))
    assert (Folder.objects.count(), counts[2]) == (15, counts[1])
    SyncReplica(ann, "/api/sync", ["described"]).assert_exact()


def test_method_that_is_patched_on_after_a_request_is_honoured(ann, mount, monkeypatch):
    viewset = viewset_for(Note, ["text"])
    url = mount(viewset)
    ann.create(url)
    monkeypatch.setattr(viewset, "get_writable_scopes", lambda self: [])
    refusal(ann.send("POST", url, body={"data": {}}), 403)


def test_manager_that_needs_a_request_is_not_called_before_one(ann, mount):
    class Scoped(models.Manager):
        is_active = False

        def get_queryset(self):
            assert self.is_active, "There is no request."
            return Folder.objects.all()

    manager = Scoped()
    manager.model = Folder
    viewset = type("Folders", (viewset_for(Folder),), {"queryset": manager})
    url = mount(viewset)
    assert [message.id for message in check_viewset(viewset)] == ["fieldspace.W323"]
    manager.is_active = True
    record = ann.create(url)
    assert ann.data(url) == [record]
    SyncReplica(ann, "/api/sync", ["things"]).assert_exact()


def test_batch_reaches_a_plain_viewset_that_has_a_queryset(ann, mount):
    class Plain(viewsets.ViewSet):
        queryset = Folder.objects.all()

        def create(self, request):
            return Response({"name": Folder.objects.create(**request.data).name}, 201)

    mount(Plain)
    response = ann.send(
        "POST", "/api/batch", body={"requests": [{"method": "POST", "path": "/things", "body": {"name": "x"}}]}
    )
    [answer] = response.json()["responses"]
    assert (answer["status"], answer["body"], Folder.objects.get().name) == (201, {"name": "x"}, "x")


def test_check_names_a_json_renderer_that_sync_would_not_use():
    camel = type("CamelCase", (renderers.JSONRenderer,), {})
    assert [item.id for item in check_viewset(viewset_for(Folder, renderer_classes=[camel]))] == ["fieldspace.W318"]
    usual = [renderers.JSONRenderer, renderers.BrowsableAPIRenderer]
    assert list(check_viewset(viewset_for(Folder, renderer_classes=usual))) == []


def test_projects_list_runs_once_for_each_page_of_a_sync(ann, mount_all):
    calls = []

    class Counting:
        def list(self, request):
            calls.append(self.queryset.model)
            return super().list(request)

    def counting(model, **options):
        return type("Counting", (Counting, viewset_for(model, **options)), {})

    mount_all(tags=counting(Tag), tasks=counting(Task, get_scopes=lambda self: ["red"]))
    replica = SyncReplica(ann, "/api/sync", ["tags", "tasks"], {"limit": 2})
    replica.poll()  # The first also records the caller's scopes.
    Tag.objects.bulk_create(Tag(code=code) for code in "abc")
    Task.objects.create(team="red")
    calls.clear()
    assert [list(replica.step()) for _ in range(3)] == [["tags"], ["tags", "tasks"], []]
    assert calls == [Tag, Task] * 3


def test_list_that_asks_for_more_lists_still_syncs_its_own_rows(ann, mount_all):
    folders = viewset_for(Folder).as_view({"get": "list"})

    class Curious(viewset_for(Tag)):
        def list(self, request):
            super().list(request)
            response = super().list(request)
            assert [record["name"] for record in folders(request._request).data["data"]] == ["other"]
            return response

    mount_all(tags=Curious)
    Folder.objects.create(name="other")
    Tag.objects.bulk_create(Tag(code=code) for code in "abcde")
    replica = SyncReplica(ann, "/api/sync", ["tags"], {"limit": 2})
    replica.poll()
    assert list(replica.records["tags"]) == list("abcde")
