"""One caller's view of one viewset. Lists, writes, batches and streams work on this."""

from __future__ import annotations

import functools
import json
import logging
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import tzinfo
from functools import lru_cache
from typing import Any

from django.core.exceptions import ImproperlyConfigured
from django.core.serializers.json import DjangoJSONEncoder
from django.db import models
from django.utils import timezone, translation
from django.utils.functional import cached_property
from rest_framework.request import Request, clone_request

from django_fieldspace.api.fastpath.instances import show_page
from django_fieldspace.api.fastpath.plans import Blueprint, blueprint_of
from django_fieldspace.api.fastpath.presenter import PlannedPresenter
from django_fieldspace.api.hooks import Hooks
from django_fieldspace.api.http.errors import Missing, Refusal
from django_fieldspace.api.http.messages import (
    Preconditions,
    Record,
    Reply,
    key_or_none,
    parameters_of,
)
from django_fieldspace.api.options import COLLECTION, QUERY_BACKENDS, ResourceOptions
from django_fieldspace.api.serializers.outputs import Output, is_uniform, outputs_of
from django_fieldspace.api.serializers.presenter import ListPresenter, Presenter
from django_fieldspace.api.sharing import Sharing
from django_fieldspace.api.subrequests import Purpose, StopAfter, context_of
from django_fieldspace.compat import database_of, django_request
from django_fieldspace.conf import get_settings
from django_fieldspace.crypto import digest
from django_fieldspace.declarations import origin_field, with_id
from django_fieldspace.feed import ALL_SCOPES, Audience, Feed
from django_fieldspace.feed.audience import Visibility
from django_fieldspace.feed.head import Head
from django_fieldspace.models.managers import narrows, with_deleted
from django_fieldspace.query.filters import Filters
from django_fieldspace.query.parameters import Parameters, shorten

logger = logging.getLogger("django_fieldspace")

_reported: weakref.WeakSet[type] = weakref.WeakSet()


class Collection:
    """One request's model, audience, feed and presenters.

    Each part is worked out when it is first needed, by running the project's hooks once.
    """

    def __init__(self, hooks: Hooks) -> None:
        self.hooks = hooks
        #: The row whose record our ``retrieve()`` has answered with.
        self.retrieved_row: Any = None

    # What was asked

    @property
    def request(self) -> Request:
        return self.hooks.request

    @property
    def wants_only_headers(self) -> bool:
        return django_request(self.request).method == "HEAD"

    @cached_property
    def parameters(self) -> Parameters:
        return parameters_of(self.request)

    @cached_property
    def preconditions(self) -> Preconditions:
        return Preconditions.parse(self.request)

    @cached_property
    def filters(self) -> Filters:
        return self.hooks.parse_filters(self.feed.given)

    # Which rows the caller has

    @cached_property
    def model(self) -> type[models.Model]:
        return self.hooks.get_model()

    @cached_property
    def audience(self) -> Audience:
        return self.hooks.get_audience(self.model)

    @cached_property
    def feed(self) -> Feed[Any]:
        declared = self.hooks.get_queryset()
        feed = Feed(self.hooks.apply_guards(declared), self.audience)
        scopes = self.hooks.declared_scopes
        if scopes and scopes.sources[0].visibility.using != feed.using:
            raise ImproperlyConfigured(
                f"{self.hooks.viewset.__name__}.get_queryset() chooses another database than its "
                "declared scopes were read from. Choose it with a router, or define get_scopes()."
            )
        if feed.narrowed and not self.hooks.option("reveal_excluded_ids"):
            _report_revealed_ids(
                self.hooks.viewset, self.hooks.option("action"), feed.visibility, declared
            )
        return feed

    @cached_property
    def writable(self) -> Visibility:
        """The part of the audience that the caller may write."""
        visible = self.feed.visibility
        scopes = self.hooks.get_writable_scopes()
        if scopes is None or scopes is ALL_SCOPES or visible.field is None:
            return visible
        asked = Visibility(Audience(scopes), self.model, visible.using)
        both = [scope for scope in asked.values or () if visible.includes(scope)]
        audience = Audience(both, principals=self.audience.principals)
        return Visibility(audience, self.model, visible.using)

    def forget_access(self) -> None:
        """Have the viewset asked again, after a hook that may have given the caller a scope."""
        self.hooks.declared_scopes = None
        for name in ("audience", "feed", "writable", "sharing"):
            vars(self).pop(name, None)

    @cached_property
    def sharing(self) -> Sharing:
        return Sharing(self.writable, self.request.user)

    def within_audience(self, rows: models.QuerySet[Any]) -> models.QuerySet[Any]:
        """Narrow rows to the caller's, for the project's own calls of ``get_queryset()``."""
        if self.hooks.is_asking_for_feed:
            return rows
        if self._is_about_deleted_row:
            rows = with_deleted(rows)
        return rows.filter(Visibility(self.audience, rows.model, database_of(rows)).rows())

    def matching(self, head: Head | None = None, after: int = 0) -> models.QuerySet[Any]:
        """Return the caller's rows that match the filters other than ``_since``, in order.

        Those at or before the position ``after`` may be left out.
        """
        return self.hooks.apply_filters(self.feed.rows(after, head), self.filters)

    def addressed_row(self) -> Any:
        """Return the row that the URL names, if the caller sees it and object permissions allow."""
        key = key_or_none(self.model, self.hooks.record_id)
        row = None if key is None else self._find(key)
        if row is None:
            raise self.not_found()
        self.hooks.check_object_permissions(row)
        return row

    def writable_row(self) -> Any:
        """Return the viewset's ``get_object()``, if the caller may also write it."""
        return self.require_writable(self.hooks.get_object())

    def require_writable(self, row: Any) -> Any:
        if self.writable.writes(row):
            return row
        scope = origin_field(self.model)
        if scope and self.feed.visibility.in_scope(row):
            raise Refusal(403, f"You may only read the records of this {scope.name}.")
        raise Refusal(403, "This record is shared with you for reading only.")

    def not_found(self) -> Missing:
        record_id = shorten(self.hooks.record_id)
        name = self.model._meta.verbose_name
        return Missing(f"There is no {name} with id {record_id!r}.", record_id)

    # How a record is presented

    def presenter(self, row: Any = None, parameters: Parameters | None = None) -> Presenter:
        """Return the presenter for one record. ``parameters`` may ask for a projection."""

        def make_serializer() -> Any:
            return self.hooks.get_serializer(row)

        return self._presenter(make_serializer, parameters)

    def presenter_through(self, serializer: Any) -> Presenter:
        """Return the presenter for the row that this serializer has just saved."""
        return self._presenter(lambda: serializer, None)

    def page_presenter(self) -> Presenter:
        """Return the presenter for a list or a stream, whose hooks can hide rows of a page."""
        kind = self.hooks.get_serializer_class()
        get_serializer = self.hooks.get_serializer
        if kind is not None:
            return page_presenter_for(kind, self.feed, get_serializer, self.parameters)
        respond = None
        if self.hooks.traits.get_paginated_response:
            respond = functools.partial(self.hooks.get_paginated_data, self.feed.rows())
        return _for_pages(
            ListPresenter(self.feed, get_serializer, self._filter_page, respond, self.parameters)
        )

    # What the caller would get from another request

    def retrieved(self, key: Any) -> Reply | None:
        """Return what a GET of this record would give, or None if it would be refused."""
        _, response = self.hooks.ask("retrieve", key).attempt()
        body = getattr(response, "data", None)
        if not isinstance(body, Mapping):
            return None
        if not isinstance(body.get("data"), Mapping):  # The project's own retrieve() made it.
            return Reply(dict(body), {})
        return Reply(body["data"], {}, permissions=body.get("permissions"))

    def readable(self, key: Any) -> Record | None:
        reply = self.retrieved(key)
        return reply.data if reply else None

    def as_listed(self) -> Collection:
        """Return the collection that a GET of this URL would have, or raise its refusal."""
        listing = self.hooks.ask("list", stop_after=StopAfter.GUARDS)
        listing.require()
        return collection_of(listing.view)

    @property
    def _is_about_deleted_row(self) -> bool:
        return context_of(self.request).purpose is Purpose.DELETED_ROW

    def _find(self, key: Any) -> Any:
        if not self._is_about_deleted_row:
            return self.feed.find(key)
        rows = with_deleted(self.feed.given).using(self.feed.using).filter(with_id(self.model, key))
        return next(filter(self.feed.visibility.reads, rows[:1]), None)

    def _filter_page(self, page: list[Any]) -> list[Any]:
        return (
            self.hooks.filter_page(self.feed.rows(), page)
            if self.hooks.traits.paginate_queryset
            else page
        )

    def _presenter(
        self, make_serializer: Callable[[], Any], parameters: Parameters | None
    ) -> Presenter:
        kind = self.hooks.get_serializer_class()
        return _presenter_for(kind, self.feed, make_serializer, parameters)


def page_presenter_for(
    kind: type, feed: Feed[Any], get_serializer: Callable[..., Any], parameters: Parameters
) -> Presenter:
    """Return the presenter for pages that nothing shapes but a serializer of this class."""
    if is_uniform(kind):
        return _for_pages(_presenter_for(kind, feed, lambda: get_serializer(None), parameters))
    return _for_pages(ListPresenter(feed, get_serializer, list, None, parameters))


def _presenter_for(
    kind: type | None,
    feed: Feed[Any],
    make_serializer: Callable[[], Any],
    parameters: Parameters | None,
) -> Presenter:
    blueprint = blueprint_of(kind, feed.model) if kind else None
    if blueprint:
        return PlannedPresenter(blueprint, feed, make_serializer, parameters)
    return Presenter(feed, make_serializer, parameters)


def _for_pages(presenter: Presenter) -> Presenter:
    if get_settings().FAST_PATHS:
        presenter.show_page = show_page
    return presenter


def collection_of(view: ResourceOptions) -> Collection:
    state = vars(view)
    if COLLECTION not in state:
        state[COLLECTION] = Collection(Hooks(view))
    collection: Collection = state[COLLECTION]
    return collection


def collection_for_listing(
    viewset: type[ResourceOptions], request: Request, **attributes: Any
) -> Collection:
    """Return another viewset's collection, to describe it. None of its guards has been asked."""
    view = viewset(
        request=clone_request(request, "GET"),
        action="list",
        detail=False,
        args=(),
        kwargs={},
        format_kwarg=None,
    )
    vars(view).update(attributes)
    return collection_of(view)


def _report_revealed_ids(
    viewset: Any, action: str, visibility: Visibility, declared: models.QuerySet[Any]
) -> None:
    """Raise or warn if pollers would learn the ids of strangers' rows that a viewset leaves out.

    Call this for a viewset that has left rows out, and has not set ``reveal_excluded_ids``.
    """
    if visibility.values is not None:
        return
    if not visibility.is_partitioned and (narrows(declared) or names_a_guard(viewset)):
        raise ImproperlyConfigured(
            f"{viewset.__name__} narrows a model with no sync_scope. Give the model a scope or "
            "rules, or set reveal_excluded_ids = True to let pollers learn the ids of the rows "
            "that are left out."
        )
    if action == "list" and viewset not in _reported:
        _reported.add(viewset)
        logger.warning(
            "%s leaves out rows for a caller who has every scope, so their polls get those rows' "
            "ids as tombstones. Use scopes or rules, or set reveal_excluded_ids = True.",
            viewset.__name__,
        )


def names_a_guard(viewset: Any) -> bool:
    """Whether ``filter_backends`` has one that can only be there to hide rows."""
    return not all(issubclass(backend, QUERY_BACKENDS) for backend in viewset.filter_backends)


@dataclass(frozen=True)
class Locale:
    """A request's time zone and language, kept for work that is done outside its view."""

    zone: tzinfo
    language: str | None

    @classmethod
    def current(cls) -> Locale:
        return cls(timezone.get_current_timezone(), translation.get_language())

    @contextmanager
    def active(self) -> Iterator[None]:
        with timezone.override(self.zone), translation.override(self.language):
            yield


# A collection's shape


def shape_of(collection: Collection) -> str:
    """Return a digest of all that decides what a client's copy holds, besides the rows.

    That is the records' fields, the API's version, the language and ``get_sync_context()``.
    """
    version = getattr(collection.request, "version", None)
    facts = (_fields_of(collection), str(version), translation.get_language())
    return digest(repr((facts, _context_of(collection))), 32)


def _context_of(collection: Collection) -> str:
    """Return ``get_sync_context()`` as text that is the same in every process."""
    context = collection.hooks.get_sync_context()
    try:
        return _ENCODER.encode(context)
    except TypeError as error:
        raise ImproperlyConfigured(
            f"{collection.hooks.viewset.__name__}.get_sync_context() must return plain values, "
            f"dates, UUIDs or model instances, or lists, sets and dicts of them: {error}."
        ) from error


class _ContextEncoder(DjangoJSONEncoder):
    def default(self, value: Any) -> Any:
        if isinstance(value, models.Model):
            return [value._meta.label_lower, value.pk]
        if isinstance(value, set | frozenset | models.QuerySet):
            return sorted(map(self.encode, value))
        return super().default(value)


_ENCODER: json.JSONEncoder = _ContextEncoder(sort_keys=True)


def _fields_of(collection: Collection) -> str:
    kind = collection.hooks.get_serializer_class()
    blueprint = blueprint_of(kind, collection.model) if kind else None
    if blueprint:
        return _blueprint_fields(blueprint)
    return _describe_outputs(outputs_of(collection.page_presenter().example, collection.model))


@lru_cache(maxsize=1024)
def _blueprint_fields(blueprint: Blueprint) -> str:
    return _describe_outputs(blueprint.outputs)


def _describe_outputs(outputs: Iterable[Output]) -> str:
    return repr(
        sorted((item.name, str(item.field.source), _field_type(item.field)) for item in outputs)
    )


def _field_type(field: Any) -> str:
    """Name a field's class, and that of its items. Nested fields are outputs of their own."""
    item = getattr(field, "child_relation", None) or getattr(field, "child", None)
    return type(field).__name__ + ("" if item is None else f" of {_field_type(item)}")
