"""An API with each kind of field that a schema describes."""

from decimal import Decimal

from django.urls import include, path
from django.utils import timezone
from rest_framework import serializers
from rest_framework.decorators import action
from rest_framework.response import Response

from django_fieldspace.routers import FieldSpaceRouter
from django_fieldspace.viewsets import ReadOnlyResourceViewSet, ResourceViewSet
from tests.testapp.models import Folder, Item, Note, Sheet, Specimen, Tag, Task

AWKWARD = 'a */ "b" `${c}` \\ \u2028 é\n</script>'


def serializer_for(model, fields, read_only=(), **declared):
    meta = type("Meta", (), {"model": model, "fields": fields, "read_only_fields": read_only})
    return type(f"{model.__name__}Serializer", (serializers.ModelSerializer,), {"Meta": meta, **declared})


def viewset_for(serializer, base=ResourceViewSet, **attributes):
    model = serializer.Meta.model
    attributes = {"queryset": model.objects.all(), "serializer_class": serializer, **attributes}
    return type(f"{model.__name__}ViewSet", (base,), attributes)


FolderSerializer = serializer_for(Folder, ["id", "name", "parent"])


class ItemSerializer(serializers.ModelSerializer):
    name = serializers.CharField(min_length=2, max_length=5, help_text=AWKWARD)
    nick = serializers.ChoiceField(["plain", AWKWARD], default=AWKWARD, allow_null=True)
    price = serializers.DecimalField(8, 2, default=Decimal("1.5"), allow_null=True)
    seen = serializers.DateTimeField(default=timezone.now, allow_null=True)
    place = FolderSerializer(source="folder", read_only=True)
    folder_id = serializers.ReadOnlyField()
    folder_name = serializers.CharField(source="folder.name", read_only=True)
    tags = serializers.SlugRelatedField("label", many=True, queryset=Tag.objects.all(), required=False)
    initials = serializers.SerializerMethodField()

    class Meta:
        model = Item
        fields = ["id", "name", "nick", "price", "seen", "year", "age", "extra", "secret", "tags", "initials"]
        fields += ["folder", "place", "folder_id", "folder_name"]
        read_only_fields = ["age"]
        extra_kwargs = {"secret": {"write_only": True}}

    def get_initials(self, item) -> list[str] | None:
        return [word[0] for word in item.name.split()] or None

    def validate_year(self, year):
        if year == 13:
            raise serializers.ValidationError("That is unlucky.")
        return year


class ItemViewSet(ResourceViewSet):
    queryset = Item.objects.all()
    serializer_class = ItemSerializer
    extra_query_params = ["mood"]

    @action(detail=True, methods=["post"])
    def move(self, request, pk):
        item = self.get_writable_object()
        item.folder_id = request.data["to"]
        item.save()
        return Response(status=204)


class SheetViewSet(ResourceViewSet):
    """A sheet is listed with its folder nested, made with the folder's id, and never deleted."""

    queryset = Sheet.objects.all()
    http_method_names = ["get", "post", "patch"]

    def get_serializer_class(self):
        if self.action == "create":
            return serializer_for(Sheet, ["id", "folder"])
        if self.request.method == "PATCH":
            return serializer_for(Sheet, ["id", "copy_in"])
        return serializer_for(Sheet, ["id", "folder", "copy_in"], folder=FolderSerializer(read_only=True))


FolderViewSet = viewset_for(FolderSerializer)
SPECIMEN = ["id", "choice", "grade", "price", "flag", "tag"]

router = FieldSpaceRouter()
router.register("folders", FolderViewSet)
router.register(r"folders/(?P<above>\d+)/inside", FolderViewSet, "inside")
router.register("items", ItemViewSet)
router.register("sheets", SheetViewSet)
router.register("tags", viewset_for(serializer_for(Tag, ["code", "label"])))
router.register("notes", viewset_for(serializer_for(Note, ["id", "owner", "text", "extra", "created", "tags"])))
router.register("chores", viewset_for(serializer_for(Task, ["id", "helpers"]), get_scopes=lambda view: ["a"]))
router.register("specimens", viewset_for(serializer_for(Specimen, SPECIMEN, SPECIMEN), ReadOnlyResourceViewSet))

urlpatterns = [path("api/", include(router.urls))]
