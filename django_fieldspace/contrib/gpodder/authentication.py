"""Who may call."""

from __future__ import annotations

from typing import Any

from django.contrib.auth import get_user_model
from django.core.exceptions import MultipleObjectsReturned, ObjectDoesNotExist
from django.utils.module_loading import import_string
from rest_framework.authentication import BaseAuthentication, BasicAuthentication
from rest_framework.request import Request

from django_fieldspace.api.http.authentication import default_authentication_classes
from django_fieldspace.api.openapi.vocabulary import DescribedAuthentication
from django_fieldspace.contrib.gpodder.conf import gpodder_settings


def authentication_classes() -> list[Any]:
    paths = gpodder_settings().AUTHENTICATION_CLASSES
    if paths is None:
        return default_authentication_classes()
    return [import_string(path) for path in paths]


def _is_basic(kind: object) -> bool:
    return isinstance(kind, type) and issubclass(kind, BasicAuthentication)


def accepts_passwords() -> bool:
    return any(map(_is_basic, authentication_classes()))


def app_authentication_classes() -> list[Any]:
    """Basic comes first, because only its challenge makes an app send a password."""
    classes = sorted(authentication_classes(), key=_is_basic, reverse=True)
    if accepts_passwords():
        classes.append(LoginCookieAuthentication)
    return classes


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


class LoginCookieAuthentication(DescribedAuthentication, BaseAuthentication):
    """Stands for a password that worked.

    AntennaPod sends its password only to log in, and mygpoclient answers only three challenges.
    This is no Django session, so it opens nothing else on the site. It needs no CSRF token,
    because it is ignored whenever a browser sends it.
    """

    def authenticate(self, request: Request) -> tuple[Any, None] | None:
        if "Authorization" in request.headers:
            return None
        context = request.parser_context or {}
        login = context["view"].cookie_login
        if login is None:
            return None
        if not goes_by(login.user, context["kwargs"]["username"]):
            return None  # An app that has switched accounts needs a challenge, not a refusal.
        return login.user, None
