"""Filter backends for any DRF view."""

from django_fieldspace.api.filters import FieldSpaceFilter, FieldSpaceOrdering

__all__ = ["FieldSpaceFilter", "FieldSpaceOrdering"]
