"""JWT bearer authentication. PyJWT is imported only once a token has to be checked."""

from __future__ import annotations

import logging
import threading
import time
from functools import cache
from typing import Any

from rest_framework import authentication, exceptions
from rest_framework.request import Request

from django_fieldspace import documents
from django_fieldspace.api.http.errors import Refusal
from django_fieldspace.api.openapi.vocabulary import BEARER_SCHEME, DescribedAuthentication
from django_fieldspace.contrib.icar.access import TokenClient, permits_in
from django_fieldspace.contrib.icar.conf import JWTSettings, get_icar_settings

__all__ = ["JWTAuthentication"]

logger = logging.getLogger(__name__)


class JWTAuthentication(DescribedAuthentication, authentication.BaseAuthentication):
    """Takes the bearer tokens that look like a JWT, and leaves others to the next authenticator."""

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


@cache
def _key_set(url: str) -> KeySet:
    return KeySet(url)


def _key(config: JWTSettings, header: dict[str, Any]) -> Any:
    if header.get("alg") not in config.ALGORITHMS:
        raise ValueError(f"it must be signed with {' or '.join(config.ALGORITHMS)}")
    if config.JWKS_URL:
        return _key_set(config.JWKS_URL).get(header.get("kid"))
    return config.SECRET or config.PUBLIC_KEY


def _bearer_jwt(request: Request) -> bytes | None:
    words = authentication.get_authorization_header(request).split()
    if len(words) != 2:
        return None
    scheme, token = words
    if scheme.lower() != b"bearer" or token.count(b".") != 2:
        return None
    return token
