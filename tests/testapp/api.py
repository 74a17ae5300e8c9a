import django_filters
from rest_framework import permissions, serializers, viewsets

from django_fieldspace.feed import ALL_SCOPES
from django_fieldspace.filters import FieldSpaceFilter, FieldSpaceOrdering
from django_fieldspace.pagination import FieldSpacePagination
from django_fieldspace.viewsets import ReadOnlyResourceViewSet, ResourceViewSet
from tests.testapp import models


def serializer_for(model, fields="__all__"):
    meta = type("Meta", (), {"model": model, "fields": fields})
    return type(f"{model.__name__}Serializer", (serializers.ModelSerializer,), {"Meta": meta})


def viewset_for(model, fields="__all__", **attributes):
    body = {"queryset": model.objects.all(), "serializer_class": serializer_for(model, fields), **attributes}
    return type(f"{model.__name__}ViewSet", (ResourceViewSet,), body)


class NoteViewSet(ResourceViewSet):
    queryset = models.Note.objects.all()
    serializer_class = serializer_for(
        models.Note, ["text", "slug", "stars", "archived", "extra", "created", "folder", "tags"]
    )
    search_fields = ["text"]
    allow_collection_delete = True


class CurrentNoteViewSet(NoteViewSet):
    def get_queryset(self):
        return super().get_queryset().filter(archived=False)


class ReadOnlyNoteViewSet(ReadOnlyResourceViewSet):
    queryset = models.NoteProxy.objects.all()
    serializer_class = NoteViewSet.serializer_class


class TaskViewSet(ResourceViewSet):
    queryset = models.Task.objects.all()
    serializer_class = serializer_for(models.Task, ["id", "team", "title", "number", "helpers"])

    def get_scopes(self):
        user = self.request.user
        return ALL_SCOPES if user.is_superuser else user.groups.values_list("name", flat=True)


class ItemSerializer(serializers.ModelSerializer):
    seenAt = serializers.DateTimeField(source="seen", required=False, allow_null=True)
    shout = serializers.SerializerMethodField()

    class Meta:
        model = models.Item
        exclude = ["seen"]
        extra_kwargs = {"secret": {"write_only": True}}

    def get_shout(self, item):
        return item.name.upper()


class ItemFilterSet(django_filters.FilterSet):
    decade = django_filters.NumberFilter(method="in_decade")
    aged = django_filters.RangeFilter("age")

    def in_decade(self, queryset, name, value):
        return queryset.filter(year__gte=value, year__lt=value + 10)


class ItemViewSet(ResourceViewSet):
    queryset = models.Item.objects.all()
    serializer_class = ItemSerializer
    filterset_class = ItemFilterSet
    search_fields = ["name", "^nick"]
    allow_collection_delete = True


class PlainViewSet(viewsets.ModelViewSet):
    """An ordinary DRF viewset on an ordinary model."""

    queryset = models.Plain.objects.all()
    serializer_class = serializer_for(models.Plain)
    permission_classes = [permissions.AllowAny]
    filter_backends = [FieldSpaceFilter, FieldSpaceOrdering]
    pagination_class = FieldSpacePagination
    search_fields = ["name"]
