"""What a project can set and override on a viewset, beyond what DRF offers."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from django.db import models
from django_filters.rest_framework import DjangoFilterBackend
from rest_framework.filters import OrderingFilter, SearchFilter
from rest_framework.generics import GenericAPIView
from rest_framework.settings import api_settings

from django_fieldspace import compat
from django_fieldspace.access import AUTHENTICATED, EVERYONE
from django_fieldspace.api import traits
from django_fieldspace.api.fastpath import groups
from django_fieldspace.api.filters import FieldSpaceFilter, FieldSpaceOrdering
from django_fieldspace.api.pagination import FieldSpacePagination
from django_fieldspace.api.views import EnvelopeView
from django_fieldspace.declarations import concrete
from django_fieldspace.feed.audience import Scopes
from django_fieldspace.models.sharing import principal_of


def default_principals(user: Any, *, with_groups: bool = True) -> list[str]:
    """Return the principals that a caller has, unless a viewset adds others."""
    if not getattr(user, "is_authenticated", False):
        return [EVERYONE]
    of_groups = [f"group:{key}" for key in _group_keys(user)] if with_groups else []
    return [EVERYONE, AUTHENTICATED, principal_of(user), *of_groups]


def _group_keys(user: Any) -> Iterable[Any]:
    keys = groups.group_keys(user)
    if keys is not None:
        return keys
    if not hasattr(user, "groups"):
        return ()
    return list(user.groups.values_list("pk", flat=True))


if TYPE_CHECKING:
    Generic = GenericAPIView[Any]
else:
    Generic = GenericAPIView

#: The instance attribute that holds a request's collection.
COLLECTION = "_fieldspace_collection"


@traits.register
class ResourceOptions(compat.WithModelPermissions, EnvelopeView, Generic):
    action: str
    filter_backends = (FieldSpaceFilter, FieldSpaceOrdering)
    pagination_class = FieldSpacePagination
    lookup_value_regex = "[^/]+"

    #: The fields that can be filtered and sorted by. By default, all that the serializer outputs.
    #: A filter can also be a path that ``sync_scope`` or ``sync_depends_on`` covers.
    filter_fields: Sequence[str] | None = None
    ordering_fields: Sequence[str] | None = None
    #: The fields that ``q`` searches.
    search_fields: Sequence[str] | None = None
    #: Query parameters that the viewset reads itself. Any other that is unknown is a 400.
    extra_query_params: Sequence[str] = ()
    #: Set this to narrow a model with no scope. Pollers then learn the ids of the rows left out.
    reveal_excluded_ids = False
    #: Fields that show related rows, whose changes you pass on with ``touch()`` or accept as stale.
    untracked_fields: Sequence[str] = ()
    #: Set this if a caller's scopes or principals also decide how their other records are shown.
    resync_on_access_change = False
    #: Set this if the serializer's own code does not look at the caller, so streams can share it.
    same_for_everyone = False

    #: When false, ``last_modified`` in a write is ignored.
    allow_forced_stamps = True
    #: Relation fields that may point at rows which the caller cannot see.
    unscoped_relations: Sequence[str] = ()
    #: Fields that old clients may still write, each with its new name, or None to ignore it.
    retired_fields: Mapping[str, str | None] = {}

    #: False for an adapter that takes only the parameters that begin with an underscore.
    speaks_native = True
    #: The ``registry`` of the router that serves it.
    router_registry: Sequence[tuple[str, Any, str]] = ()

    def __init__(self, **initkwargs: Any) -> None:
        super().__init__(**initkwargs)
        self.initkwargs = initkwargs

    def get_scopes(self) -> Scopes:
        """Return the values of the model's ``sync_scope`` that the caller has, or ``ALL_SCOPES``.

        Override this unless the scope is a foreign key to the user model, or to a model with rules.
        When the answer changes for a caller, their next poll has the rows gained and lost.
        """
        user = self.request.user
        return [user] if getattr(user, "is_authenticated", False) else []

    def get_writable_scopes(self) -> Scopes:
        """Return the scopes that the caller may write. Override this if some are read-only."""
        return self.get_scopes()

    def can_share_with(self, principal: str) -> bool:
        """Whether the caller may add this principal to a record's permissions."""
        return True

    def get_principals(self) -> Iterable[str]:
        """Return the principals through which records reach this caller. You can add your own."""
        return default_principals(self.request.user)

    def get_sync_context(self) -> Any:
        """Return whatever else decides the caller's records. On a change, ``sync`` resends them.

        Override this if ``get_queryset()`` or the serializer depends on something that no write to
        the records changes, such as the user's active workspace.
        """
        return None

    def get_reader(self) -> str:
        """Return a name for a cursor's owner, by which a change in their access is noticed.

        Override this if access depends on more than the user and the URL's path, such as a token.
        """
        caller = str(getattr(self.request.user, "pk", None))
        kwargs = sorted((name, str(value)) for name, value in self.kwargs.items())
        return repr((type(self).__qualname__, caller, kwargs))


def declared_model(viewset: Any) -> type[models.Model] | None:
    """Return the model of a viewset's ``queryset``, or else of its serializer."""
    declaring = viewset.queryset
    if declaring is None:
        declaring = getattr(viewset.serializer_class, "Meta", None)
    return getattr(declaring, "model", None)


def serves(viewset: type, model: type[models.Model]) -> bool:
    """Whether a router's viewset is one of ours, for this model or a proxy of it."""
    declared = declared_model(viewset) if issubclass(viewset, ResourceOptions) else None
    return declared is not None and concrete(declared) is concrete(model)


# Filter backends: those that can hide rows, and those that only serve a client

#: The backends that do what a client asks. Any other is taken to decide what the client may see.
QUERY_BACKENDS = (DjangoFilterBackend, FieldSpaceOrdering, SearchFilter, OrderingFilter)
BACKEND_HOOKS = ("filter_queryset", "get_filterset", "get_filterset_class", "get_filterset_kwargs")
FILTERSET_HOOKS = ("__init__", "qs", "filter_queryset")


def backends_of(view: Any) -> Sequence[type]:
    """Return the view's backends. If it names none, add the global defaults that can hide rows."""
    if view.filter_backends is not ResourceOptions.filter_backends:
        return list(view.filter_backends)
    defaults: Any = api_settings.DEFAULT_FILTER_BACKENDS
    return [*view.filter_backends, *filter(_has_own_code, defaults)]


def can_hide(backend: type, view: Any) -> bool:
    """Whether a backend, or the FilterSet that it runs, has code of the project's."""
    if _has_own_code(backend):
        return True
    filterset = getattr(view, "filterset_class", None)
    if filterset is None or not issubclass(backend, DjangoFilterBackend):
        return False
    return traits.overrides(filterset, *FILTERSET_HOOKS)


def any_can_hide(view: Any) -> bool:
    return any(can_hide(backend, view) for backend in backends_of(view))


def _has_own_code(backend: type) -> bool:
    return not issubclass(backend, QUERY_BACKENDS) or traits.overrides(backend, *BACKEND_HOOKS)
