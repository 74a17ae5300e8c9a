"""The example's URLs."""

from django.contrib import admin
from django.contrib.auth.views import LoginView, LogoutView
from django.urls import include, path
from drf_spectacular.views import SpectacularAPIView, SpectacularSwaggerView

from django_fieldspace.contrib.kinto.urls import kinto_urls
from django_fieldspace.manifest import manifest_path
from django_fieldspace.routers import FieldSpaceRouter
from example_project.library.api import ArticleViewSet, VideoViewSet
from example_project.library.player import PlayerView, home

router = FieldSpaceRouter()
router.register("videos", VideoViewSet)
router.register("articles", ArticleViewSet)

urlpatterns = [
    path("api/", include(router.urls)),
    path("api/schema", SpectacularAPIView.as_view(), name="schema"),
    path("api/docs", SpectacularSwaggerView.as_view()),
    path("v1/", include(kinto_urls(router))),
    manifest_path(router),
    path("", include("django_fieldspace.contrib.gpodder.urls")),
    path("", include("django_fieldspace.contrib.icar.urls")),
    path("admin/", admin.site.urls),
    path("", home),
    path("player", PlayerView.as_view()),
    path("login", LoginView.as_view(template_name="library/home.html"), name="login"),
    path("logout", LogoutView.as_view(), name="logout"),
]
