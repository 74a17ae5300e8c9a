"""Authenticates apps by password or login cookie, and refuses other sites' pages."""

from __future__ import annotations

import secrets
from dataclasses import dataclass
from typing import Any, NamedTuple
from urllib.parse import quote, unquote, urlsplit

from django.conf import settings
from django.contrib.auth import get_user_model, load_backend
from django.core import signing
from django.core.exceptions import MultipleObjectsReturned, ObjectDoesNotExist
from django.db import models
from django.http import HttpRequest, HttpResponseBase
from django.utils.crypto import constant_time_compare
from rest_framework.authentication import BaseAuthentication
from rest_framework.request import Request

from django_fieldspace.api.http import media
from django_fieldspace.api.http.errors import Refusal
from django_fieldspace.api.openapi.vocabulary import DescribedAuthentication
from django_fieldspace.conf import get_settings
from django_fieldspace.contrib.gpodder import formats
from django_fieldspace.contrib.gpodder.clients import KEY_HEADER
from django_fieldspace.contrib.gpodder.conf import (
    accepts_passwords,
    authentication_classes,
    get_gpodder_settings,
    is_basic,
)
from django_fieldspace.contrib.gpodder.models import Logout, database
from django_fieldspace.contrib.gpodder.timelines import user_lock
from django_fieldspace.crypto import digest

#: What clients leave unescaped in a path. A semicolon would end the cookie's attribute.
UNESCAPED = "/~@!$&'()*+,=:"

#: The salt of the cookies from before there was a logout, whose claim has no id or time.
FIRST_SALT = "fieldspace.gpodder.login"
EVERY_LOGIN = ""


def app_authentication_classes() -> list[Any]:
    """Return the classes with Basic first: only its challenge makes an app send a password."""
    classes = sorted(authentication_classes(), key=is_basic, reverse=True)
    if accepts_passwords():
        classes.append(LoginCookieAuthentication)
    return classes


def has_username(user: Any, name: str) -> bool:
    """Whether this is the user's name, in another case too if the user model allows that."""
    if name == str(user.get_username()):
        return True
    if name.casefold() != str(user.get_username()).casefold():
        return False
    try:
        return bool(get_user_model()._default_manager.get_by_natural_key(name) == user)
    except (ObjectDoesNotExist, MultipleObjectsReturned):
        return False


class LoginCookieAuthentication(DescribedAuthentication, BaseAuthentication):
    """Accepts the cookie that a correct password has earned.

    AntennaPod sends its password only to log in, and mygpoclient answers only three challenges.
    This is no Django session, so it opens nothing else on the site. It needs no CSRF token, because
    it is ignored whenever a browser sends it.
    """

    def authenticate(self, request: Request) -> tuple[Any, None] | None:
        if "Authorization" in request.headers:
            return None
        context = request.parser_context or {}
        login = context["view"].cookie_login
        if login is None:
            return None
        if not has_username(login.user, context["kwargs"]["username"]):
            return None  # An app that has switched accounts needs a challenge, not a refusal.
        return login.user, None


# Requests from browsers


def is_from_browser(request: HttpRequest) -> bool:
    return any(name in request.headers for name in ("Origin", "Sec-Fetch-Site", "Referer"))


def refuse_forgery(request: HttpRequest) -> None:
    """Keep another site's page from acting with the credentials that a browser remembers.

    Apps send no CSRF token, label JSON as a form, and move a cursor with a GET. A page can do all
    of that too.
    """
    if _is_from_another_site(request) and not _needed_preflight(request):
        message = (
            "A page on another site cannot make this request. "
            f"Send Content-Type: {media.JSON}, so that the server's CORS policy decides."
        )
        raise Refusal(403, message, reason="cross_site")


def _is_from_another_site(request: HttpRequest) -> bool:
    origin = request.headers.get("Origin")
    site = request.headers.get("Sec-Fetch-Site")
    if origin in settings.CSRF_TRUSTED_ORIGINS:
        return False
    if site:
        return site not in ("same-origin", "none")
    # Browsers leave out Sec-Fetch-Site over plain HTTP.
    page = origin or request.headers.get("Referer")
    if page is None:
        return False
    own_root = f"{request.scheme}://{request.get_host()}/"
    return not f"{page}/".startswith(own_root)


def _needed_preflight(request: HttpRequest) -> bool:
    is_json = media.media_type_of(request.META.get("CONTENT_TYPE", "")) == media.JSON
    authorization = request.headers.get("Authorization", "").lower()
    has_token = authorization.startswith(("bearer ", "token "))
    return is_json or has_token or KEY_HEADER in request.headers


# Cookies and logins


@dataclass(frozen=True)
class Cookie:
    """A cookie for apps. Browsers are given none, and any that they send is ignored."""

    name: str
    #: Below the app's mount. None for the folder of the request's URL.
    folder: str | None = None

    def read(self, request: HttpRequest) -> str:
        if is_from_browser(request):
            return ""
        return request.COOKIES.get(self.name, "")

    def set(self, response: HttpResponseBase, value: str, request: HttpRequest, mount: str) -> None:
        if is_from_browser(request):
            return
        response.set_cookie(
            self.name,
            value,
            max_age=get_gpodder_settings().COOKIE_SECONDS,
            path=self._path(mount),  # type: ignore[arg-type]
            secure=request.is_secure(),
            httponly=True,
            samesite="Strict",
        )

    def delete(self, response: HttpResponseBase, mount: str) -> None:
        response.delete_cookie(self.name, self._path(mount), samesite="Strict")  # type: ignore[arg-type]

    def _path(self, mount: str) -> str | None:
        if self.folder is None:
            return None
        proxy_prefix = unquote(urlsplit(get_settings().PUBLIC_URL or "").path).rstrip("/")
        return quote(proxy_prefix + mount + self.folder, UNESCAPED)


LOGIN = Cookie("gpodder_login", "api/2/")
#: The simple API is outside API 2's folder. One of mygpoclient's three challenges earns this.
LIST_LOGIN = Cookie("gpodder_list_login", "subscriptions/")
#: These hold the position up to which the app knows every change.
SEEN_EPISODES = Cookie("gpodder_seen")
SEEN_SUBSCRIPTIONS = Cookie("gpodder_seen_subscriptions")


class LoginClaim(NamedTuple):
    """What a login cookie holds, signed."""

    backend: str
    user_id: str
    password_hash: str
    id: str
    #: Epoch microseconds.
    issued: int


@dataclass(frozen=True)
class Login:
    user: Any
    id: str


def issue_login(cookie: Cookie, user: Any, earlier: Login | None) -> str:
    """Return a login cookie's value. A renewal keeps the id, so one logout ends every copy."""
    login_id = secrets.token_hex(16)
    if earlier is not None and earlier.user == user:
        login_id = earlier.id
    user_id = user._meta.pk.value_to_string(user)
    claim = LoginClaim(user.backend, user_id, user.get_session_auth_hash(), login_id, formats.now())
    return signing.dumps(claim, salt=_salt(cookie))


def read_login(cookie: Cookie, value: str) -> Login | None:
    """Return a cookie's login, unless it is forged, expired, logged out or for an old password."""
    claim = _claim_in(cookie, value)
    if claim is None or claim.backend not in settings.AUTHENTICATION_BACKENDS:
        return None
    user_id = get_user_model()._meta.pk.to_python(claim.user_id)
    user: Any = load_backend(claim.backend).get_user(user_id)
    if not user or not user.is_active:
        return None
    if not constant_time_compare(claim.password_hash, user.get_session_auth_hash()):
        return None
    if _logouts().filter(_ends_login(cookie, claim), user=user).exists():
        return None
    return Login(user, claim.id)


def end_login(login: Login) -> None:
    """Record a logout.

    Past the limit, one row that ends all the user's logins replaces the rest.
    """
    chosen = get_gpodder_settings()
    now = formats.now()
    _logouts().filter(occurred__lt=now - chosen.COOKIE_SECONDS * 1_000_000).delete()
    with user_lock(login.user):
        own = _logouts().filter(user=login.user)
        ended = login.id
        if own.count() >= chosen.MAX_LOGOUTS_PER_USER:
            own.delete()
            ended = EVERY_LOGIN
        _logouts().create(user=login.user, login=ended, occurred=now)


def _logouts() -> models.QuerySet[Logout]:
    return Logout.objects.using(database())


def _ends_login(cookie: Cookie, claim: LoginClaim) -> models.Q:
    later = models.Q(occurred__gte=claim.issued)
    if cookie == LIST_LOGIN:  # It is not sent with a logout, so no logout can name it.
        return later
    return models.Q(login=claim.id) | (later & models.Q(login=EVERY_LOGIN))


def _salt(cookie: Cookie) -> str:
    return f"fieldspace.{cookie.name}"


def _claim_in(cookie: Cookie, value: str) -> LoginClaim | None:
    parts = _verified(value, _salt(cookie))
    if parts is not None:
        return LoginClaim(*parts)
    parts = _verified(value, FIRST_SALT)
    if parts is None or cookie != LOGIN:
        return None
    backend, user_id, password_hash = parts
    return LoginClaim(backend, user_id, password_hash, id=digest(value, 32), issued=0)


def _verified(value: str, salt: str) -> list[Any] | None:
    try:
        return list(signing.loads(value, salt=salt, max_age=get_gpodder_settings().COOKIE_SECONDS))
    except signing.BadSignature:
        return None
