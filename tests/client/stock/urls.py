from django.urls import include, path
from rest_framework import serializers

from django_fieldspace.routers import FieldSpaceRouter
from django_fieldspace.viewsets import ResourceViewSet
from tests.client.stock.models import Order, Part


class PartSerializer(serializers.ModelSerializer):
    class Meta:
        model = Part
        fields = ["id", "name"]


class OrderSerializer(serializers.ModelSerializer):
    class Meta:
        model = Order
        fields = ["id", "part", "site"]


class PartViewSet(ResourceViewSet):
    queryset = Part.objects.all()
    serializer_class = PartSerializer


class OrderViewSet(ResourceViewSet):
    queryset = Order.objects.all()
    serializer_class = OrderSerializer


router = FieldSpaceRouter()
router.register("parts", PartViewSet)
router.register("orders", OrderViewSet)
urlpatterns = [path("api/", include(router.urls))]
