from django.contrib import admin
from django.http import HttpResponse
from django.urls import include, path
from rest_framework.routers import SimpleRouter

from django_fieldspace.routers import FieldSpaceRouter
from tests.testapp import api, models

router = FieldSpaceRouter()
router.register("notes", api.NoteViewSet)
router.register("current-notes", api.CurrentNoteViewSet, "current-note")
router.register("read-only-notes", api.ReadOnlyNoteViewSet)
router.register("whole-notes", api.viewset_for(models.Note), "whole-note")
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
    path("admin/", admin.site.urls),
]
