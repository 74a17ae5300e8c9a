"""The example's URLs."""

from django.contrib import admin
from django.contrib.auth.views import LoginView, LogoutView
from django.urls import include, path
from drf_spectacular.views import SpectacularAPIView, SpectacularSwaggerView

from django_fieldspace.contrib.kinto.urls import kinto_urls
from django_fieldspace.manifest import manifest_path
from django_fieldspace.routers import FieldSpaceRouter
from example_project.board import api as board
from example_project.board import views as board_views
from example_project.library import player
from example_project.library.api import ArticleViewSet, VideoViewSet

router = FieldSpaceRouter()
router.register("videos", VideoViewSet)
router.register("articles", ArticleViewSet)
router.register("teams", board.TeamViewSet)
router.register("labels", board.LabelViewSet)
router.register("projects", board.ProjectViewSet)
router.register("tasks", board.TaskViewSet)
router.register("comments", board.CommentViewSet)
router.register_action("play", player.Play)
router.register_action("pause", player.Pause)
router.register_action("seek", player.Seek)
router.register_action("next", player.Next)
router.register_action("finish", player.Finish)
router.register_action("add_to_queue", player.AddToQueue)
router.register_action("remove_from_queue", player.RemoveFromQueue)

urlpatterns = [
    path("api/", include(router.urls)),
    path("api/schema", SpectacularAPIView.as_view(), name="schema"),
    path("api/docs", SpectacularSwaggerView.as_view()),
    path("v1/", include(kinto_urls(router))),
    path("attachments/<uuid:pk>/<name>", board.TaskViewSet.as_view({"get": "download"})),
    manifest_path(router),
    path("", include("django_fieldspace.contrib.gpodder.urls")),
    path("", include("django_fieldspace.contrib.icar.urls")),
    path("admin/", admin.site.urls),
    path("", player.home),
    path("board", board_views.page, name="board"),
    path("board-worker.js", board_views.worker),
    path("login", LoginView.as_view(template_name="library/home.html"), name="login"),
    path("logout", LogoutView.as_view(), name="logout"),
]
