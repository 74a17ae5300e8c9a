"""What an open stream keeps of its request, and how that is confirmed for each event."""

from __future__ import annotations

import contextvars
import copy
import logging
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from django.db import DatabaseError, models

from django_fieldspace.api.collection import Collection
from django_fieldspace.api.detached import DetachedList
from django_fieldspace.feed.activity import clock_key
from django_fieldspace.feed.audience import Visibility
from django_fieldspace.feed.cursor import Cursor
from django_fieldspace.feed.primary import reading_primary
from django_fieldspace.feed.routing import can_route
from django_fieldspace.live.outputs import SharedOutput, choice_of, shared_output

logger = logging.getLogger("django_fieldspace")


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
        #: Whether the project's code could give another answer than it gave the request.
        self.needs_asking = hooks.traits.get_scopes or visibility.shareable or self._asks_for_choice
        self._list = DetachedList(collection) if self.needs_asking else None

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


class StoredUser(NamedTuple):
    """Names a user's row."""

    model: type[models.Model]
    key: Any


class Follower:
    """A stream's user and collections, as its last request found them."""

    def __init__(self, user: Any, collections: Sequence[Followed]) -> None:
        self.collections = collections
        self.needs_asking = any(item.needs_asking for item in collections)
        #: Equal for followers that are sent the same, if they have read equally far.
        self.likeness = tuple(
            (item.clock, item.output, item.visibility.fingerprint, item.visibility.reader)
            for item in collections
        )
        self.stored: StoredUser | None = None
        if isinstance(user, models.Model):
            self.stored = StoredUser(user._meta.model, user.pk)
            self._columns = columns_of(user)
        else:  # Nobody, or someone whom a token alone describes.
            self._user = user

    def holds(self, users: Users, moved: Iterable[Followed]) -> bool:
        """Whether the request would find the same again, as far as its user and these tell.

        If not, or if the project's code cannot say, the request has to be made again.
        """
        if self.stored is None:
            user = self._user
        else:
            user, columns = users.get(self.stored, (None, None))
            if columns != self._columns:
                return False
        if not self.needs_asking:
            return True
        asked = [item for item in moved if item.needs_asking]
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


#: Each user as they are now, with their ``columns_of()``.
Users = Mapping[StoredUser, tuple[models.Model, list[Any]]]


def load_users(followers: Iterable[Follower]) -> Users:
    """Read the followers' users, in one statement."""
    keys = defaultdict(set)
    for follower in followers:
        if follower.stored:
            keys[follower.stored.model].add(follower.stored.key)
    return {
        StoredUser(model, user.pk): (user, columns_of(user))
        for model, wanted in keys.items()
        for user in model._base_manager.filter(pk__in=wanted)
    }


def columns_of(user: models.Model) -> list[Any]:
    """Return a user's columns, without dates and times, which each visit can change."""
    fields = [
        field for field in user._meta.concrete_fields if not isinstance(field, models.DateField)
    ]
    return [getattr(user, "is_active", True), *(field.value_from_object(user) for field in fields)]
