"""The viewsets to subclass, and ``synced()``, which makes one from a DRF viewset."""

from django_fieldspace.api.viewsets import ReadOnlyResourceViewSet, ResourceViewSet, synced

__all__ = ["ReadOnlyResourceViewSet", "ResourceViewSet", "synced"]
