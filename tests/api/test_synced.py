"""``synced()`` makes one of our viewsets from a DRF one. tests/guards tries it under every style of guard."""

import pytest
from django.core.exceptions import ImproperlyConfigured
from django.utils.decorators import method_decorator
from django.views.decorators.vary import vary_on_cookie
from drf_spectacular.utils import extend_schema, extend_schema_view
from rest_framework import filters, generics, mixins, pagination, parsers, renderers, routers, viewsets
from rest_framework.decorators import action
from rest_framework.response import Response

from django_fieldspace.checks.viewsets import check_viewset
from django_fieldspace.routers import FieldSpaceRouter
from django_fieldspace.testing import SyncReplica
from django_fieldspace.viewsets import synced
from tests.guards.styles import DocSerializer
from tests.testapp.models import Doc


class Base(viewsets.GenericViewSet):
    serializer_class = DocSerializer

    def get_queryset(self):
        return Doc.objects.filter(owner=self.request.user).order_by("pk")


class Docs(mixins.CreateModelMixin, mixins.ListModelMixin, mixins.RetrieveModelMixin, Base):
    pagination_class = pagination.PageNumberPagination
    parser_classes = [parsers.FormParser]
    renderer_classes = [renderers.JSONRenderer]
    filter_backends = [filters.SearchFilter]
    search_fields = ["title"]

    def perform_create(self, serializer):
        serializer.save(slug="hooked")

    @action(detail=True)
    def shout(self, request, pk):
        return Response(self.get_object().title.upper())


@pytest.fixture(autouse=True)
def rows(ann, bob):
    Doc.objects.create(pk="hers", owner=ann.user, title="tides")
    Doc.objects.create(pk="his", owner=bob.user, title="tides")


def test_original_stays_as_it_is(ann, use_urls):
    theirs, ours = routers.SimpleRouter(trailing_slash=False), FieldSpaceRouter()
    ours.register("docs", synced(Docs), "synced")
    theirs.register("docs", Docs, "doc")
    use_urls({"old/": theirs.urls, "api/": ours.urls})
    assert [record["id"] for record in ann.get("/old/docs").json()] == ["hers"]
    assert [record["id"] for record in ann.data("/api/docs")] == ["hers"]


def test_hooks_filters_and_actions_are_kept(ann, mount):
    url = mount(synced(Docs))
    assert ann.create(url, id="new", title="winds")["slug"] == "hooked"
    assert [record["id"] for record in ann.data(f"{url}?search=win")] == ["new"]
    assert ann.get(f"{url}/hers/shout").json() == "TIDES"
    assert list(check_viewset(synced(Docs))) == []


def test_only_the_originals_actions_are_offered(ann, mount):
    url = mount(synced(Docs))
    assert [ann.send(method, f"{url}/hers", body={}).status_code for method in ("PUT", "PATCH", "DELETE")] == [405] * 3

    url = mount(synced(type("DropBox", (mixins.CreateModelMixin, Base), {})))
    assert ann.create(url, id="new")["id"] == "new"
    paths = (url, f"{url}/hers", f"{url}/stream", "/api/sync?collections=things")
    assert [ann.get(path).status_code for path in paths] == [405, 404, 404, 400]


def test_guard_in_a_base_that_follows_drfs_mixins_is_kept(ann, mount):
    hiding = type("Hiding", (Base,), {"filter_queryset": lambda self, rows: rows.exclude(pk="hers")})
    url = mount(synced(type("Docs", (mixins.ListModelMixin, mixins.RetrieveModelMixin, hiding), {})))
    assert (ann.data(url), ann.get(f"{url}/hers").status_code) == ([], 404)


def test_described_viewset_syncs_and_keeps_its_description(ann, mount_all):
    @extend_schema_view(list=extend_schema(summary="All"), create=extend_schema(summary="Add"))
    class Described(Docs):
        pass

    class Child(Described):
        def list(self, request):
            return super().list(request)

    for original in (Described, Child):
        viewset = synced(original)
        mount_all(docs=viewset)
        assert ann.create("/api/docs", id=original.__name__)["last_modified"]
        SyncReplica(ann, "/api/sync", ["docs"]).assert_exact()
        assert viewset.create.kwargs == Described.create.kwargs
        assert list(check_viewset(viewset)) == []
        Doc.objects.filter(slug="hooked").hard_delete()


def test_check_names_a_handler_that_a_class_decorator_has_tied_to_drfs():
    decorated = method_decorator(vary_on_cookie, name="list")(type("Decorated", (Docs,), {}))
    [warning] = check_viewset(synced(decorated))
    assert (warning.id, warning.msg.split()[0]) == ("fieldspace.W317", "list()")


def test_class_that_cannot_be_converted_is_refused():
    with pytest.raises(ImproperlyConfigured, match="takes a GenericViewSet"):
        synced(viewsets.ViewSet)
    late = type("Late", (generics.GenericAPIView,), {})
    with pytest.raises(ImproperlyConfigured, match="would hide Late"):
        synced(type("Odd", (viewsets.ModelViewSet, late), {}))


def test_check_names_the_handlers_that_never_reach_ours():
    class HandWritten(Docs):
        def list(self, request):
            return Response(self.get_serializer(self.get_queryset(), many=True).data)

        def create(self, request):
            self.get_serializer(data=request.data).is_valid(raise_exception=True)
            return super().create(request)

        def destroy(self, request, pk):
            self.get_object().delete()
            return Response(status=204)

    found = [(item.id, item.msg.split()[0]) for item in check_viewset(synced(HandWritten))]
    assert found == [("fieldspace.W319", "list()"), ("fieldspace.W319", "destroy()")]
