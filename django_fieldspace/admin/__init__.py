"""Manages synced and soft-deletable models in the Django admin."""

from django_fieldspace.admin.model_admin import SyncAdminMixin

__all__ = ["SyncAdminMixin"]
