from django.urls import include, path
from rest_framework import serializers

from django_fieldspace.routers import FieldSpaceRouter
from django_fieldspace.viewsets import ResourceViewSet
from tests.companions.shop.models import Label, Manual, Product, Warranty


class ManualSerializer(serializers.ModelSerializer):
    class Meta:
        model = Manual
        fields = ["title"]


class ProductSerializer(serializers.ModelSerializer):
    manual = serializers.PrimaryKeyRelatedField(read_only=True)
    nested = ManualSerializer(source="manual", read_only=True)
    title = serializers.CharField(source="manual.title", read_only=True)

    class Meta:
        model = Product
        fields = ["name", "manual", "nested", "title"]


class LabelSerializer(serializers.ModelSerializer):
    products = ProductSerializer(source="product_set", many=True, read_only=True)

    class Meta:
        model = Label
        fields = ["products"]


class WarrantySerializer(serializers.ModelSerializer):
    class Meta:
        model = Warranty
        fields = ["product"]


router = FieldSpaceRouter()
for prefix, serializer in (
    ("products", ProductSerializer),
    ("labels", LabelSerializer),
    ("warranties", WarrantySerializer),
):
    body = {"queryset": serializer.Meta.model.objects.all(), "serializer_class": serializer}
    router.register(prefix, type("ViewSet", (ResourceViewSet,), body), prefix)
urlpatterns = [path("api/", include(router.urls))]
