from django.urls import include, path
from rest_framework import serializers

from django_fieldspace.routers import FieldSpaceRouter
from django_fieldspace.viewsets import ResourceViewSet
from tests.production.unusual.models import Entry


class EntrySerializer(serializers.ModelSerializer):
    class Meta:
        model, fields = Entry, "__all__"


class EntryViewSet(ResourceViewSet):
    queryset, serializer_class = Entry.objects.all(), EntrySerializer


router = FieldSpaceRouter()
router.register("entries", EntryViewSet)
urlpatterns = [path("api/", include(router.urls))]
