"""Manages synced and soft-deletable models in the Django admin."""

from django_fieldspace.admin import feeds, state  # noqa: F401 (registers their pages)
from django_fieldspace.admin.model_admin import SyncAdminMixin

__all__ = ["SyncAdminMixin"]
