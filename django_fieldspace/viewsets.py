"""The viewsets to subclass."""

from django_fieldspace.api.viewsets import ReadOnlyResourceViewSet, ResourceViewSet

__all__ = ["ReadOnlyResourceViewSet", "ResourceViewSet"]
