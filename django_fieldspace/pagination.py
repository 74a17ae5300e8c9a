"""Pagination for any DRF view."""

from django_fieldspace.api.pagination import FieldSpacePagination

__all__ = ["FieldSpacePagination"]
