import types

from django.db.models import F
from django.http import HttpResponse, HttpResponseRedirect, JsonResponse
from django.urls import include, path
from rest_framework import permissions, serializers, throttling

from django_fieldspace.manifest import manifest_path
from django_fieldspace.routers import FieldSpaceRouter
from example_project import urls as example
from example_project.board import api as board
from example_project.library import api as library

#: An edit with this in its title always gets a 500, unless the request has the header "Cured".
POISON = "poison"


class UnlessBarred(permissions.BasePermission):
    def has_permission(self, request, view):
        return view.basename not in request.headers.get("Barred", "").split(",")


class FivePerSecond(throttling.SimpleRateThrottle):
    rate = "5/second"

    def get_cache_key(self, request, view):
        return request.headers.get("Throttled") if request.method != "GET" else None


class Troubled:
    throttle_classes = [FivePerSecond]

    def get_permissions(self):
        return [*super().get_permissions(), UnlessBarred()]


class Tasks(Troubled, board.TaskViewSet):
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


def patterns_with(videos):
    router = FieldSpaceRouter()
    own = {"tasks": Tasks, "articles": Articles, "videos": videos}
    for name, viewset, _ in example.router.registry:
        router.register(name, own.get(name, viewset), name)
    for name, view in example.router.actions.items():
        router.register_action(name, view)
    mounts = [path("api/", include(router.urls)), path("moved/api/", include((router.urls, "moved")))]
    return [*mounts, manifest_path(router), path("<int:status>/api/<path:rest>", redirect), *example.urlpatterns[1:]]


def urlconf_with(videos):
    urlconf = types.ModuleType(videos.__name__)
    urlconf.urlpatterns = patterns_with(videos)
    return urlconf


urlpatterns = patterns_with(Videos)
DEPLOYS = {"renamed": urlconf_with(RenamedVideos), "retiring": urlconf_with(RetiringVideos)}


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
