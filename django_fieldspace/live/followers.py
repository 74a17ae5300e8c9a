"""What an open stream keeps of its request, and how that is confirmed for each event."""

from __future__ import annotations

import contextvars
import copy
import logging
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from django.db import DatabaseError, models

from django_fieldspace.api.collection import Collection
from django_fieldspace.api.detached import DetachedList
from django_fieldspace.feed.activity import Clocks, clock_key
from django_fieldspace.feed.audience import Visibility
from django_fieldspace.feed.cursor import Cursor
from django_fieldspace.feed.declared_scopes import ScopeSource, needs_groups
from django_fieldspace.feed.primary import reading_primary
from django_fieldspace.feed.routing import can_route
from django_fieldspace.live.outputs import SharedOutput, choice_of, shared_output

logger = logging.getLogger("django_fieldspace")

GROUP = "group:"


class Followed:
    """One collection of a stream."""

    def __init__(self, collection: Collection, path: str, *, can_share: bool = True) -> None:
        hooks = collection.hooks
        self.visibility = visibility = collection.feed.visibility
        self.clock = clock_key(visibility)
        self.is_routed = can_route(visibility.model, visibility.using)
        #: None if the stream has to read these records for itself.
        self.output: SharedOutput | None = None
        if can_share and self.is_routed:
            self.output = shared_output(collection, path)
        has_own_choice = hooks.can_choose_rows() or hooks.traits.get_serializer_class
        self._asks_for_choice = self.output is not None and has_own_choice
        #: Where its declared scopes come from.
        self.sources = hooks.declared_scopes.sources if hooks.declared_scopes else ()
        #: The principals of the groups that its user had. None if those make no difference.
        self.groups: frozenset[str] | None = None
        principals = visibility.principals if visibility.has_grants else None
        if self.sources and needs_groups(visibility.model, visibility.using):
            principals = self.sources[0].visibility.principals
        has_principals = bool(principals or self.sources)
        has_own_principals = has_principals and hooks.traits.get_principals
        if principals and not has_own_principals:
            if _has_stored_groups(collection.request.user):
                self.groups = frozenset(name for name in principals if name.startswith(GROUP))
            else:
                has_own_principals = hasattr(collection.request.user, "groups")
        #: Whether the project's code could give another answer than it gave the request.
        self.needs_asking = hooks.traits.get_scopes or has_own_principals or self._asks_for_choice
        self.can_change = self.needs_asking or has_principals
        self._list = DetachedList(collection) if self.can_change else None

    def cursor_at(self, position: int) -> Cursor:
        return Cursor(position, 0, self.visibility.in_cursor)

    def holds_for(self, user: Any) -> bool:
        """Ask the viewset again. Whether it gives the same audience, rows and serializer."""
        if self._list is None:
            return True
        collection = self._list.for_user(user)
        known = self.visibility
        audience = collection.hooks.get_audience(known.model)
        now = Visibility(audience, known.model, known.using)
        if (now.values, now.principals) != (known.values, known.principals):
            return False
        if now.reader != known.reader:
            return False
        if self.output is None or not self._asks_for_choice:
            return True
        collection.audience = audience
        with self.output.locale.active():
            return choice_of(collection) == self.output.choice


def _has_stored_groups(user: Any) -> bool:
    """Whether the user is a row whose ``groups`` one statement can read for many users."""
    fields = user._meta.many_to_many if isinstance(user, models.Model) else ()
    return any(field.name == "groups" for field in fields)


class StoredUser(NamedTuple):
    """Names a user's row."""

    model: type[models.Model]
    key: Any


class Follower:
    """A stream's user and collections, as its last request found them."""

    def __init__(self, user: Any, collections: Sequence[Followed]) -> None:
        self.collections = collections
        self.needs_asking = any(item.needs_asking for item in collections)
        self.can_change = any(item.can_change for item in collections)
        #: One set of principals, unless they changed during the request.
        self.groups = {item.groups for item in collections if item.groups is not None}
        sources: dict[Hashable, ScopeSource] = {}
        for source in (source for item in collections for source in item.sources):
            key = (clock_key(source.visibility), source.visibility.fingerprint, source.ids)
            if key not in sources or source.position < sources[key].position:
                sources[key] = source
        self.sources = list(sources.values())
        #: Equal for followers that are sent the same, if they have read equally far.
        self.likeness = (
            *(
                (item.clock, item.output, item.visibility.fingerprint, item.visibility.reader)
                for item in collections
            ),
            *((key, source.position) for key, source in sources.items()),
        )
        self.stored: StoredUser | None = None
        if isinstance(user, models.Model):
            self.stored = StoredUser(user._meta.model, user.pk)
            self._columns = columns_of(user)
        else:  # Nobody, or someone whom a token alone describes.
            self._user = user

    @property
    def audiences(self) -> list[Visibility]:
        """All whose changes concern it: its collections', and those that its scopes come from."""
        parts: list[Followed | ScopeSource] = [*self.collections, *self.sources]
        return [part.visibility for part in parts]

    @property
    def source_clocks(self) -> Clocks:
        """The clocks when its declared scopes were read."""
        latest_first = sorted(self.sources, key=lambda source: -source.position)
        return {clock_key(source.visibility): source.position for source in latest_first}

    def holds(self, users: Users, asked: Sequence[Followed]) -> bool:
        """Whether the request would find the same again, as far as its user and these tell.

        If not, or if the project's code cannot say, the request has to be made again.
        """
        if self.stored is None:
            user = self._user
        else:
            now = users.get(self.stored)
            if now is None or now.columns != self._columns:
                return False
            if any(groups != now.groups for groups in self.groups):
                return False
            user = now.user
        if not asked:
            return True
        try:
            # What the project's code leaves in a context variable, or on the user, goes no further.
            return all(
                contextvars.copy_context().run(item.holds_for, copy.copy(user)) for item in asked
            )
        except Exception:
            logger.debug("A viewset needs its whole request for each event.", exc_info=True)
            return False

    @reading_primary()
    def holds_now(self) -> bool:
        try:
            users = load_users([self])
        except DatabaseError:  # The request may have a schema of its own for them.
            return False
        return self.holds(users, self.collections)


class CurrentUser(NamedTuple):
    user: models.Model
    columns: list[Any]
    #: The principals of their groups, if any follower needs them.
    groups: set[str]


Users = Mapping[StoredUser, CurrentUser]


def load_users(followers: Iterable[Follower]) -> Users:
    """Read the followers' users in one statement, and their groups in another."""
    keys = defaultdict(set)
    have_groups = set()
    for follower in followers:
        if follower.stored:
            keys[follower.stored.model].add(follower.stored.key)
            if follower.groups:
                have_groups.add(follower.stored.model)
    users = {}
    for model, wanted in keys.items():
        rows = model._base_manager.filter(pk__in=wanted)
        groups = defaultdict(set)
        if model in have_groups:
            for key, group in rows.filter(groups__isnull=False).values_list("pk", "groups"):
                groups[key].add(f"{GROUP}{group}")
        for user in rows:
            users[StoredUser(model, user.pk)] = CurrentUser(user, columns_of(user), groups[user.pk])
    return users


def columns_of(user: models.Model) -> list[Any]:
    """Return a user's columns, without dates and times, which each visit can change."""
    fields = [
        field for field in user._meta.concrete_fields if not isinstance(field, models.DateField)
    ]
    return [getattr(user, "is_active", True), *(field.value_from_object(user) for field in fields)]
