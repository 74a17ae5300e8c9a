"""The viewsets that users subclass, and ``synced()``, which makes one from a DRF viewset."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

from django.core.exceptions import ImproperlyConfigured
from django.db import DEFAULT_DB_ALIAS, models, router, transaction
from django.http import HttpRequest
from django.utils.decorators import classonlymethod
from rest_framework import mixins as drf_mixins
from rest_framework.generics import GenericAPIView
from rest_framework.permissions import SAFE_METHODS
from rest_framework.request import Request
from rest_framework.views import APIView
from rest_framework.viewsets import GenericViewSet, ViewSetMixin

from django_fieldspace.api import mixins, traits
from django_fieldspace.api.collection import collection_of
from django_fieldspace.api.filters import catalog_for
from django_fieldspace.api.idempotency.handling import honour_key, storing_dispatch_edits
from django_fieldspace.api.openapi.records import RecordAction
from django_fieldspace.api.openapi.vocabulary import Schema, record
from django_fieldspace.api.options import ResourceOptions, backends_of, declared_model
from django_fieldspace.api.read.records import applying_deferred_edits
from django_fieldspace.api.serializers.public_ids import use_public_ids
from django_fieldspace.api.subrequests import memo_of
from django_fieldspace.api.traits import traits_of
from django_fieldspace.api.views import EnvelopeView
from django_fieldspace.api.write import uploads
from django_fieldspace.api.write.submission import EnvelopeParser
from django_fieldspace.compat import database_of, django_request
from django_fieldspace.declarations import scope_sources
from django_fieldspace.feed.audience import ALL_SCOPES, Scopes

OWN_ACTIONS = frozenset(
    {"list", "create", "retrieve", "update", "partial_update", "destroy", "destroy_collection"}
)
#: What ``synced()`` puts in front of each of DRF's mixins.
OUR_MIXINS: dict[type, type] = {
    drf_mixins.ListModelMixin: mixins.ListModelMixin,
    drf_mixins.RetrieveModelMixin: mixins.RetrieveModelMixin,
    drf_mixins.CreateModelMixin: mixins.CreateModelMixin,
    drf_mixins.UpdateModelMixin: mixins.UpdateModelMixin,
    drf_mixins.DestroyModelMixin: mixins.DestroyModelMixin,
}
#: The protocols fix these, so ``synced()`` does not keep the original's.
REPLACED = ("pagination_class", "parser_classes", "renderer_classes", "content_negotiation_class")


@traits.register
class GenericResourceViewSet(ViewSetMixin, ResourceOptions):
    """The base of our viewsets. It has no actions, like DRF's ``GenericViewSet``."""

    @classonlymethod
    def as_view(cls, actions: dict[str, Any] | None = None, **initkwargs: Any) -> Any:
        view = super().as_view(actions, **initkwargs)
        if traits_of(cls).dispatch:
            view = storing_dispatch_edits(view)
        if not OWN_ACTIONS.issuperset((actions or {}).values()):
            return view
        if traits_of(cls).wraps_reads:
            view = applying_deferred_edits(view)
        # Each write is a transaction already. Under ATOMIC_REQUESTS one more would make SQLite
        # refuse writes that should wait, and would commit after errors can be put in the envelope.
        alias = DEFAULT_DB_ALIAS if cls.queryset is None else database_for(cls)
        return transaction.non_atomic_requests(alias)(view)

    def initialize_request(self, request: HttpRequest, *args: Any, **kwargs: Any) -> Request:
        initialized = super().initialize_request(request, *args, **kwargs)
        # HEAD tells of what GET would show, so a guard that looks for GET must hold for it too.
        if request.method == "HEAD" and "head" in self.http_method_names:
            initialized.method = "GET"
        return initialized

    def initial(self, request: Request, *args: Any, **kwargs: Any) -> None:
        if request.method in SAFE_METHODS:
            super().initial(request, *args, **kwargs)
            return
        has_envelope = takes_envelope(type(self), self.action)
        if has_envelope:
            self._prepare_parsers(request)
        super().initial(request, *args, **kwargs)
        if has_envelope and self.action == "create":
            uploads.refuse_forgery(request)

        own = traits_of(self)
        handler = "update" if self.action == "partial_update" else self.action
        if handler in traits.WRITES and handler in own.drf_handlers:
            mixins.DRFWriteGuard(self)
        is_plain = self.action in own.plain_writes
        if self.action == "destroy_collection":
            is_plain = own.plain_bulk_delete
        # The project's own code may open a transaction, or have to run before get_queryset() can.
        if is_plain and not own.dispatch:
            honour_key(self, lambda: collection_of(self).feed.using, is_ours=True)
        else:
            honour_key(self, functools.partial(database_for, self))

    def _prepare_parsers(self, request: Request) -> None:
        retired = self.retired_fields
        by_default = self.parser_classes is EnvelopeView.parser_classes
        uploads.accept_uploads(request, retired, by_default=by_default)
        plain = django_request(request)
        request.parsers = [EnvelopeParser(item, plain, retired) for item in request.parsers or ()]

    def get_queryset(self) -> models.QuerySet[Any]:
        """Return DRF's queryset within the caller's scopes. Extra actions can rely on that."""
        rows = super().get_queryset()
        if isinstance(rows, models.Manager):
            rows = rows.all()
        return collection_of(self).within_audience(rows)

    def get_scopes(self) -> Scopes:
        """Return the caller's declared scopes, or else the caller."""
        model = declared_model(self)
        if model is None or not scope_sources(model):
            return super().get_scopes()
        return list(collection_of(self).hooks.read_declared_scopes(model).can_write)

    def get_writable_scopes(self) -> Scopes:
        """Return ``get_scopes()``, without any declared scope that the caller may only read."""
        scopes = super().get_writable_scopes()
        declared = collection_of(self).hooks.declared_scopes
        if declared is None or scopes is ALL_SCOPES:
            return scopes
        return [scope for scope in scopes if declared.can_write.get(scope, True)]

    def get_object(self) -> Any:
        return collection_of(self).addressed_row()

    def get_writable_object(self) -> Any:
        """Return ``get_object()`` if the caller may write it. For actions that change it."""
        return collection_of(self).writable_row()

    def filter_queryset(self, queryset: Any) -> Any:
        if collection_of(self).hooks.is_asking_for_feed:  # The backends have had their turn.
            return queryset
        for backend in backends_of(self):
            queryset = backend().filter_queryset(self.request, queryset, self)
        return queryset

    def get_serializer(self, *args: Any, **kwargs: Any) -> Any:
        serializer = super().get_serializer(*args, **kwargs)
        memo = memo_of(self.request)
        if memo:
            memo.share_fields(serializer)
        return use_public_ids(serializer)

    def get_resource_type(self) -> str:
        return self.resource_type or str(collection_of(self).model._meta.object_name)

    def get_operations(self) -> Mapping[str, Any]:
        if self.action not in OWN_ACTIONS:
            return self.operations
        return dict.fromkeys(self.action_map, describe_action(self))

    def envelope_schema(self, data: Schema, meta: Schema, others: dict[str, Schema]) -> Schema:
        return record({"data": data, "meta": meta}, **others)


@traits.register
class ReadOnlyResourceViewSet(
    mixins.ListModelMixin, mixins.RetrieveModelMixin, GenericResourceViewSet
):
    """Lists, polls and fetches the records of a synced model."""


@traits.register
class ResourceViewSet(
    mixins.CreateModelMixin,
    mixins.UpdateModelMixin,
    mixins.DestroyModelMixin,
    ReadOnlyResourceViewSet,
):
    """Also creates, replaces, patches and deletes them."""


def synced(viewset: type[GenericViewSet[Any]]) -> Any:
    """Make one of our viewsets from a DRF one, which stays as it is. Register it, or subclass it.

    Each of our classes goes just before DRF's in the method order. So the project's code runs as
    it did, and its ``super()`` calls reach ours.
    """
    if issubclass(viewset, GenericResourceViewSet):
        return viewset
    first_generic = _first_of_drfs_bases(viewset)
    bases: list[type] = []
    for base in viewset.__mro__[:-1]:
        described = [name for name, value in vars(base).items() if traits.is_schema_wrapper(value)]
        if described:
            methods = {name: traits.passing_on(base, name) for name in described}
            bases.append(traits.register(type("Described", (), methods)))
        if base in OUR_MIXINS:
            bases.append(OUR_MIXINS[base])
        if base is first_generic:
            bases.append(GenericResourceViewSet)
        bases.append(base)
    attributes = {name: getattr(GenericResourceViewSet, name) for name in REPLACED}
    if viewset.filter_backends:
        attributes["filter_backends"] = viewset.filter_backends
    return type(viewset.__name__, tuple(bases), traits.named_like(viewset) | attributes)


def _first_of_drfs_bases(viewset: type) -> type:
    """Return the class that ours goes before. Refuse if ours would hide some of the project's."""
    name = viewset.__name__
    if not (issubclass(viewset, ViewSetMixin) and issubclass(viewset, GenericAPIView)):
        raise ImproperlyConfigured(f"synced() takes a GenericViewSet, and {name} is not one.")
    order = viewset.__mro__
    first = GenericViewSet if GenericViewSet in order else ViewSetMixin
    for base in order[order.index(first) : order.index(APIView)]:
        if not traits.is_stock(base):
            problem = f"synced() would hide {base.__name__}, which comes after {first.__name__}."
            raise ImproperlyConfigured(f"{problem} List it earlier among the bases of {name}.")
    return first


def takes_envelope(viewset: type, action: str) -> bool:
    """Whether an action's body is a record in our envelope, which can also come as an upload."""
    is_write = action in ("create", "update", "partial_update")
    return is_write and issubclass(viewset, mixins.CreateModelMixin | mixins.UpdateModelMixin)


def database_for(view: Any) -> str:
    """Return the database that a view writes to, as far as its declarations show."""
    queryset = getattr(view, "queryset", None)
    if queryset is not None:
        return database_of(queryset)
    model = declared_model(view) if hasattr(view, "router_registry") else None
    return router.db_for_write(model) if model else DEFAULT_DB_ALIAS


def describe_action(view: GenericResourceViewSet) -> RecordAction:
    model = collection_of(view).model
    return RecordAction(
        name=view.action,
        model=model,
        catalog=catalog_for(view, model._base_manager.all(), "filter_fields"),
        is_searchable=bool(view.search_fields),
        speaks_native=view.speaks_native,
        envelope=view.envelope_schema,
    )
