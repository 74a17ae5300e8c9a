"""Authenticators for clients that send credentials with every request."""

from __future__ import annotations

import hmac
import secrets
import time
from typing import Any, NamedTuple

from django.apps import apps
from django.conf import settings
from django.contrib.auth import load_backend
from rest_framework import authentication, exceptions
from rest_framework.request import Request
from rest_framework.settings import api_settings

from django_fieldspace.conf import get_settings
from django_fieldspace.recent import RecentValues


class Verified(NamedTuple):
    backend: str
    user_id: Any
    username: str
    password_hash: str
    at: float


_key = secrets.token_bytes(32)
_verified: RecentValues[Verified] = RecentValues(10_000)


class CachedBasicAuthentication(authentication.BasicAuthentication):
    """Basic authentication that hashes a password once in a while, not on every request.

    This process remembers a keyed digest of credentials that worked, with the stored hash that they
    matched. The user is still read each time, so a new password, a new name or deactivation counts
    at once, in every process.
    """

    def authenticate_credentials(self, userid: str, password: str, request: Request | None = None) -> tuple[Any, None]:
        if "\0" in userid or "\0" in password:
            raise exceptions.AuthenticationFailed("Invalid username/password.")
        key = hmac.digest(_key, f"{userid}\0{password}".encode(), "sha256")
        if (known := _verified.get(key)) and (user := self._recall(known)):
            return user, None
        user, _ = super().authenticate_credentials(userid, password, request)
        # With no password of ours (LDAP, say) there is nothing here that would show a change.
        if user.has_usable_password():
            _verified.put(key, Verified(user.backend, user.pk, user.get_username(), user.password, time.monotonic()))
        return user, None

    def _recall(self, known: Verified) -> Any:
        fresh = time.monotonic() - known.at < get_settings().BASIC_AUTH_CACHE_SECONDS
        if not fresh or known.backend not in settings.AUTHENTICATION_BACKENDS:
            return None
        user: Any = load_backend(known.backend).get_user(known.user_id)
        if user and user.is_active and (user.get_username(), user.password) == (known.username, known.password_hash):
            user.backend = known.backend
            return user
        return None


class BearerTokenAuthentication(authentication.TokenAuthentication):
    """``Authorization: Bearer <key>``, for the tokens of ``rest_framework.authtoken``."""

    keyword = "Bearer"

    def authenticate_credentials(self, key: str) -> tuple[Any, Any]:
        if "\0" in key:
            raise exceptions.AuthenticationFailed("Invalid token.")
        return super().authenticate_credentials(key)


def default_authentication_classes() -> list[Any]:
    """The project's, if it has chosen any. Otherwise Basic, Bearer where tokens exist, and the session."""
    if "DEFAULT_AUTHENTICATION_CLASSES" in getattr(settings, "REST_FRAMEWORK", {}):
        return list(api_settings.DEFAULT_AUTHENTICATION_CLASSES)
    bearer = [BearerTokenAuthentication] if apps.is_installed("rest_framework.authtoken") else []
    return [CachedBasicAuthentication, *bearer, authentication.SessionAuthentication]
