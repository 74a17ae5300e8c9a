"""Remembers each reader's audience, and when each member of it was gained and lost.

A member is a scope or a principal. The number of readers is kept within bounds.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from django.core.exceptions import ValidationError
from django.db import models, router

from django_fieldspace.backends.layout import BEFORE_RULES
from django_fieldspace.backends.transactions import tracker_for, writing
from django_fieldspace.conf import get_settings
from django_fieldspace.crypto import digest
from django_fieldspace.declarations import id_field, is_owner, label_of, origin_field
from django_fieldspace.feed.audience import Audience, Visibility
from django_fieldspace.feed.tombstones import live_rows
from django_fieldspace.models.deletion import BATCH, batches
from django_fieldspace.models.tables import Reader
from django_fieldspace.tracking import clocks

#: The one member of an audience that has ``ALL_SCOPES``.
EVERY_SCOPE = "*"
#: How many lost members a reader remembers. A cursor from before the others is refused.
MOST_LOST = 1000

#: The audience of a row that stands for all of a caller's forgotten readers. It is like no other.
FORGOTTEN = "forgotten"
#: The fingerprint of an audience with no scope and no principal.
NOBODY = digest(repr([]), 32)


class Membership(NamedTuple):
    """One member's time in an audience, as positions. Zero stands for before the history began."""

    first_gained: int = 0
    last_gained: int = 0
    last_lost: int = 0
    #: The reader could see what the member held up to here. When they lost it is not known, only
    #: when that was noticed.
    seen: int = 0

    @property
    def is_held(self) -> bool:
        return self.last_lost <= self.last_gained


@dataclass(frozen=True)
class History:
    #: No earlier cursor can be brought up to date.
    oldest: int
    #: By the audience that the member's tombstones have.
    memberships: Mapping[str, Membership] = field(default_factory=dict)

    @classmethod
    def starting(cls, position: int, members: Collection[str]) -> History:
        return cls(position, dict.fromkeys(members, Membership()))

    @classmethod
    def from_json(cls, stored: Any) -> History:
        memberships = {member: Membership(*marks) for member, marks in stored["tenures"].items()}
        return cls(stored["oldest"], memberships)

    def as_json(self) -> dict[str, Any]:
        return {"oldest": self.oldest, "tenures": dict(self.memberships)}

    @property
    def held(self) -> set[str]:
        return {member for member, membership in self.memberships.items() if membership.is_held}

    def changed(
        self, position: int, members: Collection[str], seen: int, ended: Collection[str]
    ) -> History:
        """Return the history after a change to ``members``, before which the reader had ``seen``.

        Those in ``ended`` were lost because they no longer exist, and so were seen to the end.
        """
        held = self.held
        if EVERY_SCOPE in held:
            return History.starting(position, members)
        memberships = dict(self.memberships)
        for member in set(members) - held:
            earlier = memberships.get(member, Membership(first_gained=position))
            memberships[member] = earlier._replace(last_gained=position)
        if EVERY_SCOPE not in members:
            for member in held - set(members):
                until = position if member in ended else seen
                memberships[member] = memberships[member]._replace(last_lost=position, seen=until)
        return self._bounded(memberships)

    def _bounded(self, memberships: Mapping[str, Membership]) -> History:
        losses = [
            membership.last_lost for membership in memberships.values() if not membership.is_held
        ]
        if len(losses) <= MOST_LOST:
            return History(self.oldest, memberships)
        oldest = sorted(losses)[-MOST_LOST - 1]
        kept = {
            member: membership
            for member, membership in memberships.items()
            if membership.is_held or membership.last_lost > oldest
        }
        return History(max(self.oldest, oldest), kept)


def members_of(visibility: Visibility) -> list[str]:
    return [EVERY_SCOPE] if visibility.audiences is None else visibility.audiences


def remember(visibility: Visibility) -> None:
    """Note the reader's audience. A change takes a stamp, which all their cursors are behind."""
    label = label_of(visibility.model)
    using = visibility.using
    key = str(visibility.reader)
    tracker = tracker_for(using)
    own = _readers(label, using).filter(key=key)
    facts = {
        "audience": visibility.fingerprint,
        "caller": visibility.caller,
        "has_scopes": visibility.field is None or visibility.values != frozenset(),
    }
    with tracker.writing():
        known = own.select_for_update().first()
        if known is None:
            position = _inherited_position(visibility)
            if position is None:
                position = clocks.advance(tracker, label)
            facts |= _columns_from(position, visibility, _before_rules(visibility))
            new = Reader(model=label, key=key, has_moved=False, **facts)
            own.bulk_create([new], ignore_conflicts=True)
        elif known.audience != visibility.fingerprint:
            position = clocks.advance(tracker, label)
            own.update(has_moved=True, **facts, **_columns_from(position, visibility, known))
        elif known.seen < known.position:  # A release that kept no history wrote the row.
            own.update(**_columns_from(known.position, visibility))
        if visibility.caller:
            _keep_within_bounds(label, using, visibility.caller, key)


def history_of(model: type[models.Model], using: str, key: str | None) -> History | None:
    reader = _readers(label_of(model), using).filter(key=key).first()
    return _kept_history(reader)


def purge_readers(model: type[models.Model], using: str) -> int:
    """Forget the readers who can see nothing, and return how many. They have no copy to lose."""
    label = label_of(model)
    blind = _readers(label, using).filter(audience=NOBODY)
    total = 0
    while True:
        with writing(using):
            count = _forget(label, using, blind)
        if not count:
            return total
        total += count


def _readers(label: str, using: str) -> models.QuerySet[Reader]:
    return Reader.objects.using(using).filter(model=label)


def _kept_history(reader: Reader | None) -> History | None:
    if reader is None or reader.history is None or reader.seen < reader.position:
        return None
    return History.from_json(reader.history)


def _columns_from(
    position: int, visibility: Visibility, known: Reader | None = None
) -> dict[str, Any]:
    """Return the columns of a reader who has this audience from a position on."""
    columns: dict[str, Any] = {"position": position, "seen": position, "history": None}
    if not visibility.has_history:
        return columns
    members = members_of(visibility)
    history = _kept_history(known)
    if known is None or history is None:
        history = History.starting(position, members)
    else:
        ended = _ended_scopes(visibility, history.held - set(members))
        history = history.changed(position, members, known.seen, ended)
    return columns | {"history": history.as_json()}


def _before_rules(visibility: Visibility) -> Reader | None:
    """Return what a new reader was, if they can have polled as an owner before the model had rules.

    An owner needed no reader then. With this, their cursor brings just the rows that rules give.
    """
    if not (visibility.has_rules and is_owner(visibility.field) and visibility.stored):
        return None
    readers = _readers(label_of(visibility.model), visibility.using)
    earlier = readers.filter(caller__in={visibility.caller, ""}).values_list("key", flat=True)
    if list(earlier[:2]) != [BEFORE_RULES]:
        return None
    return Reader(position=0, seen=0, history=History.starting(0, visibility.stored).as_json())


def _ended_scopes(visibility: Visibility, lost: Collection[str]) -> set[str]:
    """Return the lost scopes whose own row is deleted. A plain column's values cannot tell."""
    origin = origin_field(visibility.model)
    if origin is None:
        return set()
    try:
        scopes = visibility.with_members(lost)
    except (ValidationError, ValueError):  # They are from before a migration.
        return set()
    if visibility.field == id_field(visibility.model):  # Its one row is no secret to the reader.
        return set(scopes.stored)
    key = origin.target_field if isinstance(origin, models.ForeignKey) else origin
    if key is origin and not key.primary_key:
        return set()
    rows = live_rows(key.model, router.db_for_write(key.model))
    ended = set(scopes.stored)
    for batch in batches(scopes.values or ()):
        living = rows.filter(**{f"{key.attname}__in": batch}).values_list(key.attname, flat=True)
        found = Visibility(Audience(living), visibility.model, visibility.using)
        ended -= {name for name in ended if found.includes(scopes.stored[name])}
    return ended


def _inherited_position(visibility: Visibility) -> int | None:
    """Return the oldest cursor that a new reader can trust, or None if it can trust none.

    A reader that is not remembered can still hold a cursor: its viewset was renamed, or it was
    forgotten. That cursor came from another reader of the same caller, so those decide what to
    trust.
    """
    readers = _readers(label_of(visibility.model), visibility.using)
    # A reader whose caller is not known may be this one's.
    earlier = readers.filter(caller__in={visibility.caller, ""})
    if earlier.exclude(audience=visibility.fingerprint).exists():
        return None
    # Asked again, since one of them may have changed in the meantime.
    found = earlier.aggregate(
        others=models.Count("pk", filter=~models.Q(audience=visibility.fingerprint)),
        newest=models.Max("position", default=0),
    )
    return None if found["others"] else int(found["newest"])


def _keep_within_bounds(label: str, using: str, caller: str, spared: str) -> None:
    """Forget the caller's oldest readers. If one comes back, it has to resync."""
    settings = get_settings()
    limits = {True: settings.MAX_READERS_PER_USER, False: settings.MAX_SCOPELESS_READERS_PER_USER}
    own = _readers(label, using).filter(caller=caller).exclude(audience=FORGOTTEN)
    # Sorted here, so that the reader who is asking is the last to go.
    readers = list(own.order_by("-pk").values_list("pk", "key", "has_scopes"))
    readers.sort(key=lambda reader: reader[1] != spared)
    for kind, limit in limits.items():
        alike = [pk for pk, _, has_scopes in readers if has_scopes == kind]
        excess = alike[limit:][:BATCH]
        if excess:
            _forget(label, using, own.filter(pk__in=excess))


def _forget(label: str, using: str, readers: models.QuerySet[Reader]) -> int:
    locked = readers.select_for_update(skip_locked=True)[:BATCH]
    callers = dict(locked.values_list("pk", "caller"))
    _note_forgotten(label, using, set(callers.values()))
    count, _ = readers.filter(pk__in=list(callers)).delete()
    return count


def _note_forgotten(label: str, using: str, callers: Collection[str]) -> None:
    notes = [
        Reader(model=label, key=FORGOTTEN + caller, caller=caller, audience=FORGOTTEN, position=0)
        for caller in sorted(callers)
    ]
    Reader.objects.using(using).bulk_create(notes, ignore_conflicts=True)
