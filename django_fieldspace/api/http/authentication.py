"""Authenticators for clients that send credentials with every request."""

from __future__ import annotations

import hmac
import secrets
import threading
import time
from typing import Any, NamedTuple

from cachetools import LRUCache
from django.apps import apps
from django.conf import settings
from django.contrib.auth import load_backend
from rest_framework import authentication, exceptions
from rest_framework.request import Request
from rest_framework.settings import api_settings

from django_fieldspace.api.openapi.vocabulary import (
    BASIC_SCHEME,
    BEARER_SCHEME,
    DescribedAuthentication,
)
from django_fieldspace.conf import get_settings


class Verified(NamedTuple):
    """Credentials that worked, as the user stood then."""

    backend: str
    user_id: Any
    username: str
    password_hash: str
    at: float


_key = secrets.token_bytes(32)
_verified: LRUCache[bytes, Verified] = LRUCache(10_000)
_lock = threading.Lock()


class CachedBasicAuthentication(DescribedAuthentication, authentication.BasicAuthentication):
    """Basic authentication that hashes a password once in a while, not on every request.

    This process remembers a keyed digest of credentials that worked, with the stored hash that they
    matched. The user is still read each time, so a new password, a new name or deactivation counts
    at once, in every process.
    """

    security_scheme = BASIC_SCHEME

    def authenticate_credentials(
        self, userid: str, password: str, request: Request | None = None
    ) -> tuple[Any, None]:
        if "\0" in userid or "\0" in password:
            raise exceptions.AuthenticationFailed("Invalid username/password.")
        key = hmac.digest(_key, f"{userid}\0{password}".encode(), "sha256")
        user = _recall(key)
        if user is None:
            user, _ = super().authenticate_credentials(userid, password, request)
            _remember(key, user)
        return user, None


def _remember(key: bytes, user: Any) -> None:
    # With no password of ours (LDAP, say) there is nothing here that would show a change.
    if not user.has_usable_password():
        return
    known = Verified(user.backend, user.pk, user.get_username(), user.password, time.monotonic())
    with _lock:
        _verified[key] = known


def _recall(key: bytes) -> Any:
    with _lock:
        known = _verified.get(key)
    if known is None or known.backend not in settings.AUTHENTICATION_BACKENDS:
        return None
    if time.monotonic() - known.at >= get_settings().BASIC_AUTH_CACHE_SECONDS:
        return None
    user: Any = load_backend(known.backend).get_user(known.user_id)
    if not user or not user.is_active:
        return None
    if user.get_username() != known.username or user.password != known.password_hash:
        return None
    user.backend = known.backend
    return user


class BearerTokenAuthentication(DescribedAuthentication, authentication.TokenAuthentication):
    """``Authorization: Bearer <key>``, for the tokens of ``rest_framework.authtoken``."""

    keyword = "Bearer"
    security_scheme = BEARER_SCHEME

    def authenticate_credentials(self, key: str) -> tuple[Any, Any]:
        if "\0" in key:
            raise exceptions.AuthenticationFailed("Invalid token.")
        return super().authenticate_credentials(key)


def default_authentication_classes() -> list[Any]:
    """Return the project's classes if it has chosen any, or else Basic, Bearer and session."""
    if "DEFAULT_AUTHENTICATION_CLASSES" in getattr(settings, "REST_FRAMEWORK", {}):
        return list(api_settings.DEFAULT_AUTHENTICATION_CLASSES)
    classes: list[Any] = [CachedBasicAuthentication]
    if apps.is_installed("rest_framework.authtoken"):
        classes.append(BearerTokenAuthentication)
    return [*classes, authentication.SessionAuthentication]
