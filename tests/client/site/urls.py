import types
import uuid

from django.db.models import F
from django.http import HttpResponse, HttpResponseRedirect, JsonResponse
from django.urls import include, path
from rest_framework import permissions, serializers, throttling
from rest_framework.decorators import action
from rest_framework.response import Response

from django_fieldspace.manifest import manifest_path
from django_fieldspace.routers import FieldSpaceRouter
from example_project import urls as example
from example_project.board import api as board
from example_project.board.serializers import TaskSerializer
from example_project.library import api as library
from tests.client.site.audited import AuditedAction

#: An edit with this in its title always gets a 500, unless the request has the header "Cured".
POISON = "poison"


class UnlessBarred(permissions.BasePermission):
    def has_permission(self, request, view):
        return {view.basename, view.action}.isdisjoint(request.headers.get("Barred", "").split(","))


class FivePerSecond(throttling.SimpleRateThrottle):
    rate = "5/second"

    def get_cache_key(self, request, view):
        return request.headers.get("Throttled") if request.method != "GET" else None


class Troubled:
    throttle_classes = [FivePerSecond]

    def get_permissions(self):
        return [*super().get_permissions(), UnlessBarred()]


class Amount(serializers.Serializer):
    by = serializers.IntegerField(min_value=0)


def amount_in(request):
    amount = Amount(data=request.data)
    amount.is_valid(raise_exception=True)
    return amount.validated_data["by"]


class Tasks(Troubled, AuditedAction, board.TaskViewSet):
    def perform_create(self, serializer):
        self.perform_update(serializer)

    def perform_update(self, serializer):
        serializer.save()
        if POISON in serializer.validated_data.get("title", "") and "Cured" not in self.request.headers:
            raise RuntimeError(POISON)

    def perform_destroy(self, task):
        task.delete()
        if task.project.name.startswith("Numbered"):
            task.project.tasks.filter(order__gt=task.order).update(order=F("order") - 1)

    @action(detail=True, methods=["post"])
    def postpone(self, request, pk):
        """Add to the order, so that a second run would show. The answer only looks like the record."""
        task = self.get_writable_object()
        task.order += amount_in(request)
        task.save(update_fields=["order"])
        if POISON in request.data and "Cured" not in request.headers:
            raise RuntimeError(POISON)
        return Response({"data": {"id": pk, "status": "postponed"}})

    @action(detail=True, methods=["delete"], url_path="put-away")
    def archive(self, request, pk):
        self.get_writable_object().delete()
        return Response(status=204)

    @action(detail=True, methods=["put"])
    def overwrite(self, request, pk):
        """Give the file other bytes under the same name, as a storage that overwrites does."""
        task = self.get_writable_object()
        with task.attachment.open("w") as file:
            file.write(request.data["text"])
        task.order += 1
        task.save(update_fields=["order"])
        return Response(status=204)


class SignedFile(serializers.FileField):
    def to_representation(self, file):
        return f"{super().to_representation(file)}?signature={uuid.uuid4()}" if file else None


class SignedSerializer(TaskSerializer):
    attachment = SignedFile(required=False, allow_null=True)


class SignedTasks(Tasks):
    serializer_class = SignedSerializer


class ArticleSerializer(library.ArticleSerializer):
    """It reads a rating together with its read-only scale, as django-money reads a price with its currency."""

    scale = serializers.SerializerMethodField()

    class Meta(library.ArticleSerializer.Meta):
        fields = [*library.ArticleSerializer.Meta.fields, "scale"]

    def get_scale(self, article):
        return article.extra.get("scale")

    def validate(self, attrs):
        if "rating" in attrs and self.instance and "scale" in self.instance.extra:
            attrs["extra"] = {"scale": self.initial_data.get("scale", "the default")}
        return attrs


class Articles(Troubled, library.ArticleViewSet):
    serializer_class = ArticleSerializer


class Videos(Troubled, library.VideoViewSet):
    """It wraps its handler and Tasks does not, so the simulation meets both ways in which a batch locks and stamps."""

    def update(self, request, *args, **kwargs):
        when = request.headers.get("Redirecting")
        response = None if when == "before saving" else super().update(request, *args, **kwargs)
        return HttpResponseRedirect("/terms") if when else response

    @action(detail=True, methods=["post"])
    def lengthen(self, request, pk):
        video = self.get_writable_object()
        video.duration += amount_in(request)
        video.save(update_fields=["duration"])
        return Response(status=204)


class RenamedSerializer(library.VideoSerializer):
    name = serializers.CharField(source="title")

    class Meta(library.VideoSerializer.Meta):
        fields = ["id", "name", "url", "duration", "featured", "published_at"]


class RenamedVideos(Videos):
    serializer_class = RenamedSerializer
    search_fields = None


class RetiringVideos(RenamedVideos):
    retired_fields = {"title": "name", "category": None}


def redirect(request, status, rest):
    return HttpResponse(status=status, headers={"Location": f"/api/{rest}?{request.GET.urlencode()}"})


redirect.csrf_exempt = True


def patterns_with(**viewsets):
    router = FieldSpaceRouter()
    own = {"tasks": Tasks, "articles": Articles, "videos": Videos, **viewsets}
    for name, viewset, _ in example.router.registry:
        router.register(name, own.get(name, viewset), name)
    for name, view in example.router.actions.items():
        router.register_action(name, view)
    mounts = [path("api/", include(router.urls)), path("moved/api/", include((router.urls, "moved")))]
    return [*mounts, manifest_path(router), path("<int:status>/api/<path:rest>", redirect), *example.urlpatterns[1:]]


def urlconf_with(**viewsets):
    urlconf = types.ModuleType(repr(viewsets))
    urlconf.urlpatterns = patterns_with(**viewsets)
    return urlconf


urlpatterns = patterns_with()
DEPLOYS = {
    "renamed": urlconf_with(videos=RenamedVideos),
    "retiring": urlconf_with(videos=RetiringVideos),
    "signed": urlconf_with(tasks=SignedTasks),
    "without actions": urlconf_with(videos=library.VideoViewSet),
}


def load_balancer(get_response):
    """Send a request to the code that its "Deploy" header names, so that old and new run side by side.

    It also lists the requests of pages on localhost, which `/counted` gives.
    """

    from_other_origins = []

    def choose(request):
        if request.path == "/counted":
            counted, from_other_origins[:] = list(from_other_origins), []
            return JsonResponse(counted, safe=False)
        # The server makes a stream's request again with this header.
        if "localhost" in request.headers.get("Origin", "") and "Last-Event-ID" not in request.headers:
            from_other_origins.append(f"{request.method} {request.path}")
        request.urlconf = DEPLOYS.get(request.headers.get("Deploy"))
        return get_response(request)

    return choose
