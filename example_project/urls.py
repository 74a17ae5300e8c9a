"""The example's URLs."""

from django.contrib import admin
from django.urls import include, path

from django_fieldspace.routers import FieldSpaceRouter
from example_project.library.api import ArticleViewSet, VideoViewSet

router = FieldSpaceRouter()
router.register("videos", VideoViewSet)
router.register("articles", ArticleViewSet)

urlpatterns = [
    path("api/", include(router.urls)),
    path("admin/", admin.site.urls),
]
