"""Who may call, and the cookie that spares an app from logging in on every request."""

from __future__ import annotations

from typing import Any

from django.conf import settings
from django.contrib.auth import get_user_model, load_backend
from django.core import signing
from django.core.exceptions import MultipleObjectsReturned, ObjectDoesNotExist
from django.http import HttpRequest, HttpResponseBase
from django.utils.crypto import constant_time_compare
from django.utils.module_loading import import_string
from rest_framework.authentication import BaseAuthentication, BasicAuthentication
from rest_framework.request import Request

from django_fieldspace.api.authentication import default_authentication_classes
from django_fieldspace.contrib.gpodder.conf import gpodder_settings
from django_fieldspace.contrib.gpodder.origins import is_from_browser

LOGIN_COOKIE = "gpodder_login"
SALT = "fieldspace.gpodder.login"


def authentication_classes() -> list[Any]:
    paths = gpodder_settings().AUTHENTICATION_CLASSES
    return default_authentication_classes() if paths is None else [import_string(path) for path in paths]


def _is_basic(kind: Any) -> bool:
    return isinstance(kind, type) and issubclass(kind, BasicAuthentication)


def accepts_passwords() -> bool:
    return any(map(_is_basic, authentication_classes()))


def app_authentication_classes() -> list[Any]:
    """Basic comes first, because only its challenge makes an app send a password."""
    classes = sorted(authentication_classes(), key=_is_basic, reverse=True)
    return [*classes, LoginCookieAuthentication] if accepts_passwords() else classes


def goes_by(user: Any, name: str) -> bool:
    """The second look is for a user model that takes a name in any case."""
    if name == str(user.get_username()):
        return True
    if name.casefold() != str(user.get_username()).casefold():
        return False
    try:
        return bool(get_user_model()._default_manager.get_by_natural_key(name) == user)
    except (ObjectDoesNotExist, MultipleObjectsReturned):
        return False


class LoginCookieAuthentication(BaseAuthentication):
    """Stands for a password that worked. mygpoclient needs it: it answers only three challenges.

    This is no Django session, so it opens nothing else on the site. It needs no CSRF token, because it
    is ignored whenever a browser sends it.
    """

    def authenticate(self, request: Request) -> tuple[Any, None] | None:
        if "Authorization" in request.headers or is_from_browser(request._request):
            return None
        try:
            cookie = request.COOKIES.get(LOGIN_COOKIE, "")
            backend, key, proof = signing.loads(cookie, salt=SALT, max_age=gpodder_settings().COOKIE_SECONDS)
        except signing.BadSignature:
            return None
        if backend not in settings.AUTHENTICATION_BACKENDS:
            return None
        user: Any = load_backend(backend).get_user(get_user_model()._meta.pk.to_python(key))
        if not (user and user.is_active and constant_time_compare(proof, user.get_session_auth_hash())):
            return None
        # An app that has switched accounts needs a challenge, not a refusal.
        return (user, None) if goes_by(user, (request.parser_context or {})["kwargs"]["username"]) else None


def remember_login(request: Request, user: Any, response: HttpResponseBase) -> None:
    """Only a password earns the cookie. One earned by a token would outlive the token's revocation."""
    if isinstance(request.successful_authenticator, BasicAuthentication) and hasattr(user, "backend"):
        claim = [user.backend, user._meta.pk.value_to_string(user), user.get_session_auth_hash()]
        set_app_cookie(request._request, response, LOGIN_COOKIE, signing.dumps(claim, salt=SALT))


def set_app_cookie(request: HttpRequest, response: HttpResponseBase, name: str, value: str) -> None:
    if not is_from_browser(request):
        response.set_cookie(
            name,
            value,
            max_age=gpodder_settings().COOKIE_SECONDS,
            path=None,  # type: ignore[arg-type]  # The client takes the URL's folder, whatever a proxy has made of it.
            secure=request.is_secure(),
            httponly=True,
            samesite="Strict",
        )
