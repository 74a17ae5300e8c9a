from asgiref.sync import async_to_sync
from channels.layers import get_channel_layer
from django.db import connection, transaction
from django.http import HttpResponse
from django.urls import include, path
from rest_framework import pagination, routers, serializers, viewsets
from rest_framework.decorators import action
from rest_framework.response import Response

from django_fieldspace.routers import FieldSpaceRouter
from django_fieldspace.viewsets import ResourceViewSet
from tests.benchmarks.site import articles, fast_paths
from tests.benchmarks.site.models import FIELDS, PARTS, Live, Owned, Plain, Record, Shared, Task

fast_paths.remove_as_asked()

FLOOR = f"""
SELECT coalesce(json_agg(page), '[]')::text FROM (
    SELECT id, last_modified, {", ".join(FIELDS)} FROM site_record
    WHERE last_modified > %s AND last_modified < %s ORDER BY last_modified DESC LIMIT %s
) AS page"""


def viewset_for(model, base=ResourceViewSet, **attributes):
    meta = type("Meta", (), {"model": model, "fields": ["id", "last_modified", *FIELDS]})
    serializer = type("Serializer", (serializers.ModelSerializer,), {"Meta": meta})
    return type(
        model.__name__, (base,), {"queryset": model.objects.all(), "serializer_class": serializer, **attributes}
    )


class TaskSerializer(serializers.ModelSerializer):
    class Meta:
        model = Task
        fields = ["id", "last_modified", "team", *FIELDS]


class TaskViewSet(articles.Ours):
    """What an outbox meets: scopes from the project's code, and a hook."""

    queryset = Task.objects.all()
    serializer_class = TaskSerializer

    def perform_create(self, serializer):
        serializer.save(author=self.request.user)


class Cursor(pagination.CursorPagination):
    ordering, page_size_query_param = "-last_modified", "_limit"


class PlainViewSet(viewset_for(Plain, viewsets.ModelViewSet)):
    pagination_class = Cursor

    def get_queryset(self):
        return Plain.objects.filter(last_modified__gt=self.request.query_params.get("_since", -1))

    def perform_create(self, serializer):
        serializer.save(last_modified=-1)

    @action(detail=False, methods=["post"])
    @transaction.atomic
    def many(self, request):
        """The least that a batch could cost: no dispatch, savepoint or response for each record."""
        serializer = self.get_serializer(data=request.data, many=True)
        serializer.is_valid(raise_exception=True)
        self.perform_create(serializer)
        return Response(serializer.data, 201)


class BroadcastViewSet(viewset_for(Plain, viewsets.ModelViewSet)):
    """The usual way to be live with Channels: save, then group_send."""

    def perform_create(self, serializer):
        serializer.save(last_modified=-1)
        async_to_sync(get_channel_layer().group_send)("all", {"type": "changed", "record": dict(serializer.data)})


def floor(request):
    with connection.cursor() as cursor:
        if "If-None-Match" in request.headers:
            cursor.execute("SELECT max(last_modified) FROM site_record")
            return HttpResponse(status=304 if f'"{cursor.fetchone()[0]}"' == request.headers["If-None-Match"] else 200)
        cursor.execute(
            FLOOR, [int(request.GET.get(*item)) for item in (("_since", 0), ("_before", 2**62), ("_limit",))]
        )
        return HttpResponse(f'{{"data":{cursor.fetchone()[0]}}}', content_type="application/json")


ours, plain = FieldSpaceRouter(), routers.SimpleRouter(trailing_slash=False)
for name, model in (("records", Record), ("owned", Owned), ("shared", Shared), ("live", Live)):
    ours.register(name, viewset_for(model))
ours.register("tasks", TaskViewSet)
# Django tries routes in order, so these come after the ones whose single requests are timed.
for model in PARTS:
    ours.register(model._meta.model_name, viewset_for(model))
articles.register(ours, plain)
plain.register("records", PlainViewSet)
plain.register("broadcast", BroadcastViewSet, "broadcast")

urlpatterns = [path("api/", include(ours.urls)), path("drf/", include(plain.urls)), path("floor", floor)]
