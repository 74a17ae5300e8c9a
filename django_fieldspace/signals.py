"""Signals that the record API sends."""

from django.dispatch import Signal

__all__ = ["records_committed"]

#: Sent once a write through a viewset has been committed, with the model as ``sender``, and ``action``
#: ("create", "update" or "delete"), ``ids`` and ``request``. A receiver's exception is logged, not raised.
records_committed = Signal()
