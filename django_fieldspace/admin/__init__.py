"""Manages synced and soft-deletable models in the Django admin."""

from django_fieldspace.admin import state  # noqa: F401 (registers the admin)
from django_fieldspace.admin.model_admin import SyncAdminMixin

__all__ = ["SyncAdminMixin"]
