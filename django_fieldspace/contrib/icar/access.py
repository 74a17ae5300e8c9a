"""Which datasets and locations a client may reach: its token's claims, and its grants."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from django.contrib.auth import get_user_model

from django_fieldspace.contrib.icar.conf import JWTSettings
from django_fieldspace.contrib.icar.locations import Location, Locations
from django_fieldspace.contrib.icar.models import EVERY, Grant, database

Direction = Literal["pull", "push"]
DIRECTIONS: tuple[Direction, ...] = ("pull", "push")


@dataclass(frozen=True)
class Permit:
    dataset: str
    direction: str
    locations: Locations


@dataclass(frozen=True)
class TokenClient:
    """``request.user`` for a JWT. It is never one of the project's users, whatever its subject."""

    subject: str
    permits: tuple[Permit, ...]

    is_authenticated = True
    is_active = True
    is_anonymous = False
    is_staff = False
    is_superuser = False

    @property
    def pk(self) -> str:
        """Throttles count by this."""
        return f"jwt:{self.subject}"


def reader_of(client: Any, dataset: str) -> str | None:
    """Names a client whose locations all come from grants. One subject's claims can differ."""
    if isinstance(client, TokenClient):
        is_claimed = any(permit.dataset in (dataset, EVERY) for permit in client.permits)
        if is_claimed or not client.subject:
            return None
    elif not isinstance(client, get_user_model()):
        return None
    return repr(("icar", dataset, str(client.pk)))


class Access:
    def __init__(self, client: object) -> None:
        self.permits = list(_permits_of(client))

    def allows(self, dataset: str, direction: Direction) -> bool:
        return bool(self._matching(dataset, direction))

    def locations(self, dataset: str, direction: Direction) -> Locations:
        reached: set[Location] = set()
        for permit in self._matching(dataset, direction):
            if permit.locations is None:
                return None
            reached |= permit.locations
        return frozenset(reached)

    def _matching(self, dataset: str, direction: Direction) -> list[Permit]:
        return [
            item
            for item in self.permits
            if item.direction == direction and item.dataset in (dataset, EVERY)
        ]


def permits_in(claims: Mapping[str, Any], config: JWTSettings) -> tuple[Permit, ...]:
    """Raises ``ValueError`` for a claim of the wrong shape."""
    locations = _claimed_locations(claims, config.LOCATIONS_CLAIM)
    permits = []
    for item in _listed(claims, config.DATASETS_CLAIM):
        text = item if isinstance(item, str) else ""
        name, _, only = text.partition(":")
        if not name or only not in ("", *DIRECTIONS):
            raise ValueError(
                f"Each item of {config.DATASETS_CLAIM} must be a name, name:pull or name:push."
            )
        for direction in DIRECTIONS:
            if only in ("", direction):
                permits.append(Permit(name, direction, locations))
    return tuple(permits)


def _claimed_locations(claims: Mapping[str, Any], claim: str) -> Locations:
    places = _listed(claims, claim)
    if EVERY in places:
        return None
    return frozenset(_location(place, claim) for place in places)


def _permits_of(client: object) -> Iterator[Permit]:
    grants = Grant.objects.using(database())
    if isinstance(client, TokenClient):
        yield from client.permits
        if client.subject:
            yield from _granted(grants.filter(subject=client.subject))
    elif getattr(client, "is_superuser", False) is True:
        for direction in DIRECTIONS:
            yield Permit(EVERY, direction, None)
    elif isinstance(client, get_user_model()):
        yield from _granted(grants.filter(user=client))


def _granted(grants: Iterable[Grant]) -> Iterator[Permit]:
    for grant in grants:
        locations: Locations = None
        if not grant.all_locations:
            locations = frozenset([Location(grant.location_scheme, grant.location_id)])
        if grant.can_pull:
            yield Permit(grant.dataset, "pull", locations)
        if grant.can_push:
            yield Permit(grant.dataset, "push", locations)


def _listed(claims: Mapping[str, Any], name: str) -> list[Any]:
    value = claims.get(name)
    if not isinstance(value, str | list | None):
        raise ValueError(f"{name} must be an array, or a string of items with spaces between them.")
    if isinstance(value, str):
        return value.split()
    return value or []


def _location(place: object, claim: str) -> Location:
    if isinstance(place, str):
        return Location.parse(place)
    if isinstance(place, dict):
        parts = [place.get("scheme"), place.get("id")]
        if all(isinstance(part, str) and part for part in parts):
            return Location(place["scheme"], place["id"])
    raise ValueError(
        f"Each item of {claim} must be scheme/id, or an object with a scheme and an id."
    )
