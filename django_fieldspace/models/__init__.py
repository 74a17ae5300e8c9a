"""The mixins that make a model synced, and what goes with them."""

from django_fieldspace.backends.transactions import stamp_now
from django_fieldspace.models import state, tables  # noqa: F401 (registers the models)
from django_fieldspace.models.constraints import UniqueAmongLive
from django_fieldspace.models.managers import LiveManager, SyncQuerySet
from django_fieldspace.models.mixins import LastModifiedMixin, SoftDeleteMixin, SyncModel
from django_fieldspace.models.sharing import ShareableMixin, principal_of

__all__ = [
    "LastModifiedMixin",
    "LiveManager",
    "ShareableMixin",
    "SoftDeleteMixin",
    "SyncModel",
    "SyncQuerySet",
    "UniqueAmongLive",
    "principal_of",
    "stamp_now",
]
