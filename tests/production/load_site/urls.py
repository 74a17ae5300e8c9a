from django.urls import include, path

from django_fieldspace.routers import FieldSpaceRouter
from example_project.library.api import ArticleViewSet, VideoViewSet
from tests.testapp.api import NoteViewSet

router = FieldSpaceRouter()
router.register("articles", ArticleViewSet)
router.register("videos", VideoViewSet)
router.register("notes", NoteViewSet)

urlpatterns = [path("api/", include(router.urls))]
