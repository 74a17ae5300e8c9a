"""A user's groups are their teams. They may only read the one named "archive"."""

from rest_framework import serializers

from django_fieldspace.contrib.icar.backings import ModelBacking
from django_fieldspace.viewsets import ResourceViewSet
from tests.paths.models import Comment, Project, Reminder, Task


def serializer_for(model):
    meta = type("Meta", (), {"model": model, "fields": "__all__"})
    return type(f"{model.__name__}Serializer", (serializers.ModelSerializer,), {"Meta": meta})


class TeamViewSet(ResourceViewSet):
    def get_scopes(self):
        return self.request.user.groups.all()

    def get_writable_scopes(self):
        return self.request.user.groups.exclude(name="archive")


def viewset_for(model, base=TeamViewSet):
    body = {"queryset": model.objects.all(), "serializer_class": serializer_for(model)}
    return type(f"{model.__name__}ViewSet", (base,), body)


VIEWSETS = {
    "projects": viewset_for(Project),
    "tasks": viewset_for(Task),
    "comments": viewset_for(Comment),
    "reminders": viewset_for(Reminder, ResourceViewSet),
}


class Comments(ModelBacking):
    queryset = Comment.objects.all()
    serializer_class = serializer_for(Comment)
    resource_type = "comment"
    location_scheme = "herd"
