from django.contrib import admin
from django.http import HttpResponse
from django.urls import include, path
from rest_framework.routers import SimpleRouter

from django_fieldspace.contrib.kinto.urls import kinto_urls
from django_fieldspace.manifest import manifest_path
from django_fieldspace.routers import FieldSpaceRouter
from tests.testapp import api, models

router = FieldSpaceRouter()
router.register("notes", api.NoteViewSet)
router.register("current-notes", api.CurrentNoteViewSet, "current-note")
router.register("read-only-notes", api.ReadOnlyNoteViewSet)
router.register("whole-notes", api.viewset_for(models.Note), "whole-note")
router.register("docs", api.viewset_for(models.Doc, allow_collection_delete=True, search_fields=["title"]))
router.register("memos", api.viewset_for(models.Memo))
router.register("tasks", api.TaskViewSet)
router.register("items", api.ItemViewSet)
for model in (models.Tag, models.Folder, models.Sheet, models.Remote):
    router.register(f"{model._meta.model_name}s", api.viewset_for(model))
for model in (models.ByDate, models.ByMoment, models.ByDecimal, models.ByRelation):
    router.register(model._meta.model_name, api.viewset_for(model))

ordinary = SimpleRouter()
ordinary.register("plain", api.PlainViewSet)

urlpatterns = [
    path("api/", include(router.urls)),
    path("api/", include(ordinary.urls)),
    path("api/ping/", lambda request: HttpResponse("pong")),
    path("v1/", include(kinto_urls(router))),
    manifest_path(router),
    path("admin/", admin.site.urls),
]
