"""What a login cookie says, whether that still holds, and the logout that ends it."""

from __future__ import annotations

import secrets
from dataclasses import dataclass
from typing import Any, NamedTuple

from django.conf import settings
from django.contrib.auth import get_user_model, load_backend
from django.core import signing
from django.db import models
from django.utils.crypto import constant_time_compare

from django_fieldspace.contrib.gpodder import cookies, times
from django_fieldspace.contrib.gpodder.conf import gpodder_settings
from django_fieldspace.contrib.gpodder.models import Logout, database
from django_fieldspace.contrib.gpodder.turns import turn_of
from django_fieldspace.digests import digest

#: Of the cookies from before there was a logout, whose claim has no id or time.
FIRST_SALT = "fieldspace.gpodder.login"
EVERY_LOGIN = ""


class Claim(NamedTuple):
    backend: str
    user_id: str
    #: Changes with the password.
    proof: str
    id: str
    #: Epoch microseconds.
    issued: int


@dataclass(frozen=True)
class Login:
    user: Any
    id: str


def issue(cookie: cookies.Cookie, user: Any, earlier: Login | None) -> str:
    """A cookie's value. A renewal keeps the login's id, so that one logout ends every copy."""
    login_id = secrets.token_hex(16)
    if earlier is not None and earlier.user == user:
        login_id = earlier.id
    user_id = user._meta.pk.value_to_string(user)
    claim = Claim(user.backend, user_id, user.get_session_auth_hash(), login_id, times.now())
    return signing.dumps(claim, salt=_salt(cookie))


def read(cookie: cookies.Cookie, value: str) -> Login | None:
    """None unless the value is ours and fresh, its password still works, and no logout ended it."""
    claim = _claim_in(cookie, value)
    if claim is None or claim.backend not in settings.AUTHENTICATION_BACKENDS:
        return None
    user_id = get_user_model()._meta.pk.to_python(claim.user_id)
    user: Any = load_backend(claim.backend).get_user(user_id)
    if not user or not user.is_active:
        return None
    if not constant_time_compare(claim.proof, user.get_session_auth_hash()):
        return None
    if _logouts().filter(_ending(cookie, claim), user=user).exists():
        return None
    return Login(user, claim.id)


def end(login: Login) -> None:
    """Past the limit, one row that ends all of the user's logins takes the place of the others."""
    chosen = gpodder_settings()
    now = times.now()
    _logouts().filter(occurred__lt=now - chosen.COOKIE_SECONDS * 1_000_000).delete()
    with turn_of(login.user):
        own = _logouts().filter(user=login.user)
        ended = login.id
        if own.count() >= chosen.MAX_LOGOUTS_PER_USER:
            own.delete()
            ended = EVERY_LOGIN
        _logouts().create(user=login.user, login=ended, occurred=now)


def _logouts() -> models.QuerySet[Logout]:
    return Logout.objects.using(database())


def _ending(cookie: cookies.Cookie, claim: Claim) -> models.Q:
    later = models.Q(occurred__gte=claim.issued)
    if cookie == cookies.LIST_LOGIN:  # It is not sent with a logout, which so cannot name it.
        return later
    return models.Q(login=claim.id) | (later & models.Q(login=EVERY_LOGIN))


def _salt(cookie: cookies.Cookie) -> str:
    return f"fieldspace.{cookie.name}"


def _claim_in(cookie: cookies.Cookie, value: str) -> Claim | None:
    parts = _verified(value, _salt(cookie))
    if parts is not None:
        return Claim(*parts)
    parts = _verified(value, FIRST_SALT)
    if parts is None or cookie != cookies.LOGIN:
        return None
    backend, user_id, proof = parts
    return Claim(backend, user_id, proof, id=digest(value, 32), issued=0)


def _verified(value: str, salt: str) -> list[Any] | None:
    try:
        return list(signing.loads(value, salt=salt, max_age=gpodder_settings().COOKIE_SECONDS))
    except signing.BadSignature:
        return None
