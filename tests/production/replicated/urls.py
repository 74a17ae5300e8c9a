from django.urls import include, path
from rest_framework import serializers

from django_fieldspace.routers import FieldSpaceRouter
from tests.testapp.api import TaskViewSet, serializer_for, viewset_for
from tests.testapp.models import Doc, Folder, Item, Tag


class ItemSerializer(serializers.ModelSerializer):
    place = serializer_for(Folder, ["name"])(source="folder", read_only=True)
    tag_count = serializers.SerializerMethodField()
    labels = serializers.SerializerMethodField()

    class Meta:
        model = Item
        fields = ["tags", "place", "tag_count", "labels"]

    def get_tag_count(self, item):
        return Tag.objects.count()

    def get_labels(self, item):
        return item.tags.values_list("label", flat=True)


router = FieldSpaceRouter()
router.register("items", viewset_for(Item, serializer_class=ItemSerializer))
router.register("prefetched", viewset_for(Item, ["tags"], queryset=Item.objects.prefetch_related("tags")), "prefetched")
router.register("docs", viewset_for(Doc))
router.register("tasks", TaskViewSet)
urlpatterns = [path("api/", include(router.urls))]
