"""Makes a batch's run of creates together, with one serializer's fields and one INSERT.

It exists only for speed, and more than halves the time of such a batch. The first of a run goes the
usual way, and shows that the viewset lets the caller create. Each of the others is still
authenticated, permitted and parsed as a request of its own. Any doubt is left to the usual way.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from itertools import takewhile
from typing import Any, cast

from django.http import HttpResponseBase
from rest_framework import permissions
from rest_framework.request import Request

from django_fieldspace.api import traits
from django_fieldspace.api.batch.requests import Step
from django_fieldspace.api.collection import Collection, collection_of
from django_fieldspace.api.fastpath import inserts
from django_fieldspace.api.fastpath.presenter import logger
from django_fieldspace.api.http.bodies import envelope_of
from django_fieldspace.api.options import any_can_hide
from django_fieldspace.api.serializers.outputs import references_of
from django_fieldspace.api.viewsets import ResourceViewSet, UnstampedResponse, respond
from django_fieldspace.api.write import keys
from django_fieldspace.api.write.bulk_creation import Unusual, create_records
from django_fieldspace.api.write.relations import is_private
from django_fieldspace.api.write.submission import Submission
from django_fieldspace.api.write.validation import New
from django_fieldspace.api.write.writer import Outcome, whole_reply
from django_fieldspace.conf import get_settings
from django_fieldspace.models.managers import narrows

#: Fewer followers than this would save less than the savepoint costs.
FEWEST = 3

#: What a viewset may set or override. These are asked of each request, or not of a create.
ALLOWED = frozenset(
    {"queryset", "serializer_class", "authentication_classes", "permission_classes"}
    | {"throttle_classes", "filter_backends", "pagination_class", "http_method_names"}
    | {"filter_fields", "ordering_fields", "search_fields", "extra_query_params"}
    | {"untracked_fields", "unscoped_relations", "allow_forced_stamps", "reveal_excluded_ids"}
    | {"resync_on_access_change", "allow_collection_delete", "can_share_with"}
    | {"get_sync_context"}
    | {"perform_update", "perform_destroy", "router_registry"}
    | {"lookup_field", "lookup_url_kwarg", "lookup_value_regex"}
    | {"cache_control", "resource_type", "schema"}
)
PUBLIC = frozenset(name for name in dir(ResourceViewSet) if not name.startswith("_"))
RULED_OUT = (PUBLIC | {"__init__"}) - ALLOWED

#: These look at the user alone. Any other could count rows, or read the body.
USER_CHECKS = frozenset(
    kind.has_permission
    for kind in (
        permissions.BasePermission,
        permissions.AllowAny,
        permissions.IsAuthenticated,
        permissions.IsAuthenticatedOrReadOnly,
        permissions.IsAdminUser,
        permissions.DjangoModelPermissions,
    )
)


class Creates:
    """For one attempt at a batch. ``admit`` gives a step's request, or None if it is refused."""

    def __init__(self, admit: Callable[[Step], Request | None]) -> None:
        self._admit = admit
        #: The routes that are not tried again, so that a batch wastes at most one try on each.
        self._given_up: set[object] = set()

    def follow(self, response: HttpResponseBase, steps: Sequence[Step]) -> dict[Step, Any]:
        """``response`` answers the first step. Return those of the next that could be made."""
        if not isinstance(response, UnstampedResponse) or response.status_code != 201:
            return {}
        first, *later = steps
        if _route_of(first) in self._given_up or not get_settings().FAST_PATHS:
            return {}
        followers = list(takewhile(lambda step: _are_alike(first, step), later))
        if len(followers) < FEWEST:
            return {}
        view = cast(ResourceViewSet, response.view)
        name = type(view).__name__
        try:
            _require_no_code(view, response.unstamped.presenter.serializer)
            collection = collection_of(view)
            views = [self._view_for(step, collection) for step in followers]
            outcomes = create_records(collection, [_wanted_of(one, collection) for one in views])
        except Exception as error:  # The usual way meets a refusal again, and makes the response.
            logger.debug("%s: creates one at a time, for %s.", name, error)
            self._given_up.add(_route_of(first))
            return {}
        logger.debug("%s: %d creates together.", name, len(outcomes))
        return dict(zip(followers, map(_response_of, views, outcomes), strict=False))

    def _view_for(self, step: Step, collection: Collection) -> ResourceViewSet:
        request = self._admit(step)
        if request is None or request.user != collection.request.user:
            raise Unusual("authentication")
        return cast(ResourceViewSet, (request.parser_context or {})["view"])


def _route_of(step: Step) -> object:
    return step.match and step.match.func


def _are_alike(first: Step, step: Step) -> bool:
    """Whether they differ only in their bodies, and in the ids in their paths."""
    one = first.call
    other = step.call
    if (one.method, one.query, one.headers) != (other.method, other.query, other.headers):
        return False
    if "if-match" in one.headers or one.headers.get("if-none-match", "*") != "*":
        return False  # These are about the collection's head, which each create moves.
    return _route_of(first) is _route_of(step) and _collection_path(first) == _collection_path(step)


def _collection_path(step: Step) -> str:
    path = step.path.rstrip("/")
    return path if step.call.method == "POST" else path.rpartition("/")[0]


def _require_no_code(view: ResourceViewSet, serializer: Any) -> None:
    for obstacle in _obstacles(view, serializer):
        raise Unusual(obstacle)


def _obstacles(view: ResourceViewSet, serializer: Any) -> Iterator[str]:
    yield from sorted(RULED_OUT & view.initkwargs.keys())
    yield from _viewset_obstacles(type(view), view)
    collection = collection_of(view)
    yield from inserts.obstacles(serializer, collection.model, collection.feed.using)
    for reference in references_of(serializer, collection.model):
        if not is_private(reference.related):
            continue
        for peer in collection.hooks.peers_serving(reference.related):
            if any(_viewset_obstacles(peer, peer)) or narrows(peer.queryset):
                yield peer.__name__


def _viewset_obstacles(viewset: type, options: Any) -> Iterator[str]:
    """``options`` is the class, or an instance that ``as_view()`` has given other values."""
    yield from sorted(RULED_OUT & traits.own_names(viewset))
    if options.throttle_classes:
        yield "throttles"
    checks = {getattr(kind, "has_permission", None) for kind in options.permission_classes}
    if not checks <= USER_CHECKS:
        yield "a permission class"
    if any_can_hide(options):
        yield "a filter backend"


def _wanted_of(view: ResourceViewSet, collection: Collection) -> New:
    sent = Submission.parse(envelope_of(view.request.data))
    if view.action == "create":
        return New(sent, None if sent.id is None else keys.parse(collection.model, sent.id))
    key = keys.parse(collection.model, collection_of(view).hooks.record_id)
    keys.require_as_in_url(collection.model, key, sent.id)
    return New(sent, key)


def _response_of(view: ResourceViewSet, outcome: Outcome) -> HttpResponseBase:
    response = respond(view, whole_reply(outcome, view.request))
    if view.action != "create":  # A PUT knows where its record is.
        del response["Location"]
    return view.finalize_response(view.request, response)
