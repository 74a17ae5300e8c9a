"""Signals that the models and the record API send."""

from django.db.models.signals import ModelSignal
from django.dispatch import Signal

__all__ = ["post_restore", "post_soft_delete", "records_committed"]

#: Sent for each row that a soft deletion hid, inside its transaction, once all of them are hidden.
#: ``sender`` is the row's concrete model. As with ``post_delete``, there are ``instance``,
#: ``using`` and ``origin``.
post_soft_delete = ModelSignal(use_caching=True)

#: The same, for each row that ``restore()`` brought back.
post_restore = ModelSignal(use_caching=True)

#: Sent once a write through a viewset has been committed, with the model as ``sender``, and
#: ``action`` ("create", "update" or "delete"), ``ids`` and ``request``. A receiver's exception is
#: logged, not raised.
records_committed = Signal()
