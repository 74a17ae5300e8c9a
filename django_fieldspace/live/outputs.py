"""Decides which streams show the same records, and reads those once for them all."""

from __future__ import annotations

import json
import threading
import weakref
from collections.abc import Hashable
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from django.db import models
from django.utils import timezone, translation
from rest_framework import serializers

from django_fieldspace import compat
from django_fieldspace.api import traits
from django_fieldspace.api.collection import Collection, Locale, page_presenter_for
from django_fieldspace.api.detached import DetachedList
from django_fieldspace.api.fastpath.printing import Printed
from django_fieldspace.api.filters import NOT_FILTERS
from django_fieldspace.api.http import media
from django_fieldspace.api.read.pages import (
    Budget,
    PreparedCollection,
    read_page,
    select_in_every_scope,
)
from django_fieldspace.api.serializers.outputs import Output, is_uniform
from django_fieldspace.api.serializers.presenter import Presenter
from django_fieldspace.api.serializers.public_ids import use_public_ids
from django_fieldspace.backends import deadlines
from django_fieldspace.feed import Feed
from django_fieldspace.feed.routing import MOST_ROUTED, RecentChanges
from django_fieldspace.query.expressions import statement_key

# Whether the request that opened a stream can shape its records

#: Stock fields that ask the request for its API version, or a model for its ``__str__()``.
UNPREDICTABLE_FIELDS = (serializers.HyperlinkedRelatedField, serializers.StringRelatedField)


def is_impersonal(collection: Collection, presenter: Presenter, rows: models.QuerySet[Any]) -> bool:
    """Whether records depend only on the SQL and the serializer class, so streams can share them.

    That is so only if none of the project's code runs between the database and the client.
    """
    kind = collection.hooks.get_serializer_class()
    if kind is None or not is_uniform(kind) or not presenter.is_plain:
        return False
    if not _is_plain_queryset(rows) or not _loads_plainly(rows.model):
        return False
    has_own_context = collection.hooks.traits.get_serializer_context
    return all(_is_impersonal_output(output, has_own_context) for output in presenter.outputs)


def _is_plain_queryset(rows: models.QuerySet[Any]) -> bool:
    if not compat.yields_instances(rows) or compat.has_known_related_objects(rows):
        return False
    return all(getattr(item, "queryset", None) is None for item in compat.prefetches_of(rows))


def _is_impersonal_output(output: Output, has_own_context: bool) -> bool:
    field = getattr(output.field, "child_relation", output.field)
    if isinstance(field, UNPREDICTABLE_FIELDS):
        return False
    if isinstance(field, serializers.FileField) and has_own_context:
        return False  # Its URL comes from the context's request.
    for step in output.steps:
        if traits.overrides(type(step), "from_db_value", "descriptor_class"):
            return False
    return all(_relation_loads_plainly(step.related_model) for step in output.relations)


def _loads_plainly(model: type[models.Model]) -> bool:
    return not traits.overrides(model, "__init__", "__getattribute__", "from_db")


def _relation_loads_plainly(model: type[models.Model] | None) -> bool:
    if model is None or not _loads_plainly(model):
        return False
    managers = (model._default_manager, model._base_manager)
    return not any(traits.overrides(type(manager), "get_queryset") for manager in managers)


# What streams share

#: A client's filter that takes longer is left to its own streams, so as to hold up no others.
FILTER_SECONDS = 0.25
#: It gets that time again for each so many changes.
CHANGES_IN_THAT_TIME = 1000

_shared: weakref.WeakValueDictionary[Hashable, SharedOutput] = weakref.WeakValueDictionary()
_lock = threading.Lock()


class SharedOutput:
    """A viewset's records with some filters and fields, in every scope. It holds no caller."""

    def __init__(self, collection: Collection, choice: Hashable) -> None:
        #: From ``choice_of()``.
        self.choice = choice
        self.viewset = collection.hooks.viewset
        #: How many reads in a row have failed.
        self.failures = 0
        self.locale = Locale.current()
        self._given = collection.feed.given
        self._parameters = collection.parameters.without({"_since", "ticket"})
        self._selection = select_in_every_scope(collection)
        self._kind: Any = collection.hooks.get_serializer_class()
        self._nobodys = DetachedList(collection).for_nobody()

    @property
    def has_failed(self) -> bool:
        """Whether its streams are to read for themselves, until their rechecks."""
        return self.failures > 1

    def read(self, changes: RecentChanges) -> dict[str, bytes] | None:
        """Return each changed record or its tombstone as JSON, by id. None if they are too many.

        A change that the filters would not send is left out.
        """
        feed = Feed(self._given, changes.audience())
        rows = self._selection.rows.filter(feed.visibility.rows(changes.after))
        selection = replace(self._selection, rows=rows)
        with self.locale.active(), ExitStack() as stack:
            if not self._parameters.names <= NOT_FILTERS:
                seconds = FILTER_SECONDS * (1 + changes.count // CHANGES_IN_THAT_TIME)
                stack.enter_context(deadlines.within(seconds, [feed.using], "Too slow."))
            presenter = page_presenter_for(self._kind, feed, self._serializer, self._parameters)
            prepared = PreparedCollection(feed, presenter, self._parameters, selection)
            start = feed.cursor(changes.after)
            page = read_page(prepared, start, Budget.of(2 * MOST_ROUTED), changes.head())
            if page.has_more:
                return None
            if isinstance(page.records, Printed):
                return {json.loads(text)["id"]: text.encode() for text in page.records.texts}
            return {record["id"]: media.dumps(record) for record in page.records}

    def _serializer(self, *args: Any, **kwargs: Any) -> Any:
        hooks = self._nobodys.hooks
        context: dict[str, Any] = {"request": hooks.request, "format": None}
        if hooks.option("same_for_everyone"):
            context = hooks.option("get_serializer_context")()
        return use_public_ids(self._kind(*args, **kwargs, context=context))


def shared_output(collection: Collection, path: str) -> SharedOutput | None:
    """Return what this collection shares with other streams, or None if it has to be read alone.

    ``path`` is that of its list.
    """
    choice = choice_of(collection)
    if choice is None:
        return None
    request = collection.request
    is_declared = collection.hooks.option("same_for_everyone")
    key = (
        traits.original_of(collection.hooks.viewset),
        (request.scheme, request.get_host(), path, str(request.version)),
        (str(timezone.get_current_timezone()), translation.get_language()),
        collection.parameters.without({"_since", "ticket"}),
        (choice, is_declared),
    )
    with _lock:
        known = _shared.get(key)
    if known and not known.has_failed:
        return known
    if not (
        is_declared or is_impersonal(collection, collection.page_presenter(), collection.feed.given)
    ):
        return None
    made = SharedOutput(collection, choice)
    with _lock:
        known = _shared.get(key)
        if known is None or known.has_failed:
            known = _shared[key] = made
    return known


def choice_of(collection: Collection) -> Hashable | None:
    """Return the serializer and the rows that a viewset has chosen, whatever the caller's scopes.

    None if they cannot be compared with another request's.
    """
    kind = collection.hooks.get_serializer_class()
    feed = collection.feed
    if kind is None or not _is_plain_queryset(feed.given):
        return None
    if not collection.hooks.can_choose_rows() and collection.parameters.names <= NOT_FILTERS:
        return kind, feed.using
    rows = select_in_every_scope(collection).rows
    statement = statement_key(*compat.compile_select(rows))
    prefetches = [getattr(item, "prefetch_to", item) for item in compat.prefetches_of(rows)]
    return None if statement is None else (kind, feed.using, statement, *prefetches)
