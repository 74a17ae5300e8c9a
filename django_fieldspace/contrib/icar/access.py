"""Which datasets and locations a client may reach: its token's claims, and its grants."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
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

    is_authenticated = is_active = True
    is_anonymous = is_staff = is_superuser = False

    @property
    def pk(self) -> str:
        """Throttles count by this."""
        return f"jwt:{self.subject}"


class Access:
    def __init__(self, client: Any) -> None:
        self.permits = list(_permits_of(client))

    def allows(self, dataset: str, direction: Direction) -> bool:
        return bool(self._matching(dataset, direction))

    def locations(self, dataset: str, direction: Direction) -> Locations:
        each = [permit.locations for permit in self._matching(dataset, direction)]
        return None if None in each else frozenset(location for some in each for location in some or ())

    def _matching(self, dataset: str, direction: Direction) -> list[Permit]:
        return [item for item in self.permits if item.direction == direction and item.dataset in (dataset, EVERY)]


def permits_in(claims: Mapping[str, Any], config: JWTSettings) -> tuple[Permit, ...]:
    """Raises ``ValueError`` for a claim of the wrong shape."""
    places = _listed(claims, config.LOCATIONS_CLAIM)
    locations = None if EVERY in places else frozenset(_location(place, config.LOCATIONS_CLAIM) for place in places)
    permits = []
    for item in _listed(claims, config.DATASETS_CLAIM):
        name, _, only = item.partition(":") if isinstance(item, str) else ("", "", "")
        if not name or only not in ("", *DIRECTIONS):
            raise ValueError(f"Each item of {config.DATASETS_CLAIM} must be a name, name:pull or name:push.")
        permits += [Permit(name, direction, locations) for direction in DIRECTIONS if only in ("", direction)]
    return tuple(permits)


def _permits_of(client: Any) -> Iterator[Permit]:
    grants = Grant.objects.using(database())
    if isinstance(client, TokenClient):
        yield from client.permits
        own = grants.filter(subject=client.subject) if client.subject else grants.none()
    elif getattr(client, "is_superuser", False) is True:
        yield from (Permit(EVERY, direction, None) for direction in DIRECTIONS)
        return
    else:
        own = grants.filter(user=client) if isinstance(client, get_user_model()) else grants.none()
    for grant in own:
        locations = None if grant.all_locations else frozenset([Location(grant.location_scheme, grant.location_id)])
        if grant.can_pull:
            yield Permit(grant.dataset, "pull", locations)
        if grant.can_push:
            yield Permit(grant.dataset, "push", locations)


def _listed(claims: Mapping[str, Any], name: str) -> list[Any]:
    value = claims.get(name)
    if not isinstance(value, str | list | None):
        raise ValueError(f"{name} must be an array, or a string of items with spaces between them.")
    return value.split() if isinstance(value, str) else value or []


def _location(place: Any, claim: str) -> Location:
    if isinstance(place, str):
        return Location.parse(place)
    if isinstance(place, dict) and all(isinstance(place.get(key), str) and place[key] for key in Location._fields):
        return Location(place["scheme"], place["id"])
    raise ValueError(f"Each item of {claim} must be scheme/id, or an object with a scheme and an id.")
