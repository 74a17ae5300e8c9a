from rest_framework import serializers

from django_fieldspace.routers import FieldSpaceRouter
from django_fieldspace.viewsets import ResourceViewSet
from tests.tracking.hosts.notices.models import Notice
from tests.tracking.hosts.shop.models import Order

router = FieldSpaceRouter()
for name, model in {"notices": Notice, "orders": Order}.items():
    meta = type("Meta", (), {"model": model, "fields": ["id"]})
    serializer = type("Serializer", (serializers.ModelSerializer,), {"Meta": meta})
    options = {"queryset": model.objects.all(), "serializer_class": serializer, "permission_classes": []}
    router.register(name, type("ViewSet", (ResourceViewSet,), options))
urlpatterns = router.urls
