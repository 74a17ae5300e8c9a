"""Authenticates a client by its JWT, and decides which datasets and locations it may reach."""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, Literal

from django.contrib.auth import get_user_model
from rest_framework import authentication, exceptions
from rest_framework.request import Request

from django_fieldspace.api.http.errors import Refusal
from django_fieldspace.api.openapi.vocabulary import BEARER_SCHEME, DescribedAuthentication
from django_fieldspace.contrib.icar.conf import JWTSettings, get_icar_settings
from django_fieldspace.contrib.icar.models import EVERY, Grant, database
from django_fieldspace.contrib.icar.resources import Location, Locations
from django_fieldspace.models import documents

Direction = Literal["pull", "push"]
DIRECTIONS: tuple[Direction, ...] = ("pull", "push")

logger = logging.getLogger("django_fieldspace.contrib.icar.authentication")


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
        """The key that throttles count by."""
        return f"jwt:{self.subject}"


def reader_of(client: Any, dataset: str) -> str | None:
    """Return the name under which feeds remember a client's locations, or None.

    Only a client whose locations all come from grants has one: one subject's claims can differ.
    """
    if isinstance(client, TokenClient):
        is_claimed = any(permit.dataset in (dataset, EVERY) for permit in client.permits)
        if is_claimed or not client.subject:
            return None
    elif not isinstance(client, get_user_model()):
        return None
    return repr(("icar", dataset, str(client.pk)))


class Access:
    """The datasets and locations that a client may reach, by its token's claims and its grants."""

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
    """Return what a token's claims permit. Raise ``ValueError`` for a claim of the wrong shape."""
    claimed = _listed(claims, config.LOCATIONS_CLAIM)
    locations: Locations = None
    if EVERY not in claimed:
        locations = frozenset(_location(item, config.LOCATIONS_CLAIM) for item in claimed)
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
        location = Location(grant.location_scheme, grant.location_id)
        locations = None if grant.all_locations else frozenset([location])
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


def _location(item: object, claim: str) -> Location:
    if isinstance(item, str):
        return Location.parse(item)
    if isinstance(item, dict):
        parts = [item.get("scheme"), item.get("id")]
        if all(isinstance(part, str) and part for part in parts):
            return Location(item["scheme"], item["id"])
    raise ValueError(
        f"Each item of {claim} must be scheme/id, or an object with a scheme and an id."
    )


# Authentication


class JWTAuthentication(DescribedAuthentication, authentication.BaseAuthentication):
    """Takes the bearer tokens that look like a JWT, and leaves others to the next authenticator.

    PyJWT is optional, so it is imported only once a token has to be checked.
    """

    security_scheme = BEARER_SCHEME

    def authenticate(self, request: Request) -> tuple[TokenClient, dict[str, Any]] | None:
        config = get_icar_settings().JWT
        token = _bearer_jwt(request)
        if config is None or token is None:
            return None
        import jwt

        try:
            claims = jwt.decode(
                token,
                _key(config, jwt.get_unverified_header(token)),
                algorithms=list(config.ALGORITHMS),
                audience=config.AUDIENCE,
                issuer=config.ISSUER,
                leeway=config.LEEWAY_SECONDS,
                options={"require": ["exp", "iss", "aud"]},
            )
            documents.check(claims)
            client = TokenClient(claims.get("sub") or "", permits_in(claims, config))
        except (jwt.PyJWTError, ValueError, TypeError, OverflowError, RecursionError) as error:
            reason = str(error).rstrip(".")
            raise exceptions.AuthenticationFailed(f"The token was refused: {reason}.") from error
        return client, claims

    def authenticate_header(self, request: Request) -> str:
        return 'Bearer realm="icar"'


class KeySet:
    """An issuer's published keys. An unknown key id asks for them again, but not each time."""

    LIFETIME_SECONDS = 300.0
    RETRY_SECONDS = 10.0

    def __init__(self, url: str) -> None:
        self.url = url
        self._lock = threading.Lock()
        self._keys: dict[str | None, Any] = {}
        self._fetched = float("-inf")
        self._tried = float("-inf")

    def get(self, key_id: str | None) -> Any:
        if self._is_stale() or key_id not in self._keys:
            with self._lock:
                if time.monotonic() - self._tried >= self.RETRY_SECONDS:
                    self._fetch()
            # After a failed fetch the key may be a new one, so the client is not at fault.
            may_be_new = key_id not in self._keys and self._fetched < self._tried
            if self._is_stale() or may_be_new:
                raise Refusal(
                    503, "The token's issuer cannot be reached for its keys. Try again shortly."
                )
        if key_id not in self._keys:
            raise ValueError("its issuer publishes no key with its key id")
        return self._keys[key_id]

    def _is_stale(self) -> bool:
        return time.monotonic() - self._fetched > self.LIFETIME_SECONDS

    def _fetch(self) -> None:
        import jwt

        try:
            keys = jwt.PyJWKClient(self.url, cache_jwk_set=False, timeout=5).get_jwk_set().keys
        except Exception as error:  # Whatever the issuer sent, it was not a key set.
            logger.warning("Could not read the keys at %s: %s", self.url, error)
            self._tried = time.monotonic()
            return
        signing = [key for key in keys if key.public_key_use in ("sig", None)]
        by_id = {key.key_id: key.key for key in signing}
        if len(signing) == 1:  # Then a token need not name it.
            by_id[None] = signing[0].key
        self._keys = by_id
        self._fetched = self._tried = time.monotonic()


_key_set = cache(KeySet)


def _key(config: JWTSettings, header: dict[str, Any]) -> Any:
    """Return the key for a token, bound to its algorithm. PyJWT has deprecated bare keys."""
    import jwt

    if header.get("alg") not in config.ALGORITHMS:
        raise ValueError(f"it must be signed with {' or '.join(config.ALGORITHMS)}")
    key: Any = config.SECRET or config.PUBLIC_KEY
    if config.JWKS_URL:
        key = _key_set(config.JWKS_URL).get(header.get("kid"))
    algorithm = jwt.get_algorithm_by_name(header["alg"])
    return jwt.PyJWK(algorithm.to_jwk(algorithm.prepare_key(key), as_dict=True), header["alg"])


def _bearer_jwt(request: Request) -> bytes | None:
    words = authentication.get_authorization_header(request).split()
    if len(words) != 2:
        return None
    scheme, token = words
    if scheme.lower() != b"bearer" or token.count(b".") != 2:
        return None
    return token
