"""Database triggers that stamp every write, and their installation."""

from django_fieldspace.tracking.transactions import stamp_now

__all__ = ["stamp_now"]
