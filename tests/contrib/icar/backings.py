"""The test app's models as ICAR resources, one for each kind of key and scope."""

from django.db.models.functions import Length
from rest_framework import serializers

from django_fieldspace.contrib.icar.backings import Location, ModelBacking
from tests.testapp import models


def serializer_for(model, *fields):
    meta = type("Meta", (), {"model": model, "fields": fields})
    return type(f"{model.__name__}Serializer", (serializers.ModelSerializer,), {"Meta": meta})


class Tasks(ModelBacking):
    """An integer key, a nullable text scope, hard deletes, and a queryset that leaves rows out."""

    queryset = models.Task.objects.exclude(title="draft")
    serializer_class = serializer_for(models.Task, "title")
    resource_type = "task"
    location_scheme = "herd"


class Notes(ModelBacking):
    """A UUID key, a foreign key as scope, and soft deletes."""

    queryset = models.Note.objects.all()
    serializer_class = serializer_for(models.Note, "text", "stars", "tags", "created", "owner")
    resource_type = "note"
    location_scheme = "user"

    def get_serializer(self, *args, **kwargs):
        serializer = super().get_serializer(*args, **kwargs)
        serializer.fields["owner"].required = False
        return serializer


class Tags(ModelBacking):
    """A text key and no scope."""

    queryset = models.Tag.objects.all()
    serializer_class = serializer_for(models.Tag, "deleted")
    resource_type = "tag"
    location = Location("herd", "1")
    source_id_prefix = "tag-"
    source_field = "label"


class FolderSerializer(serializer_for(models.Folder, "name", "length")):
    length = serializers.SerializerMethodField()

    def get_length(self, folder):
        return folder.length


class Folders(ModelBacking):
    """A serializer that needs the queryset's annotation."""

    queryset = models.Folder.objects.annotate(length=Length("name"))
    serializer_class = FolderSerializer
    resource_type = "folder"
    location = Location("herd", "1")


class Unsynced(Folders):
    queryset = models.Plain.objects.all()


class Nowhere(Folders):
    location = None


class SameIds(Tasks):
    resource_type = "other"


class OtherDatabase(Folders):
    queryset = models.Remote.objects.all()
