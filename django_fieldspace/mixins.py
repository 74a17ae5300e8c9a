"""The write actions, to put on a ``ReadOnlyResourceViewSet``."""

from django_fieldspace.api.mixins import CreateModelMixin, DestroyModelMixin, UpdateModelMixin

__all__ = ["CreateModelMixin", "DestroyModelMixin", "UpdateModelMixin"]
