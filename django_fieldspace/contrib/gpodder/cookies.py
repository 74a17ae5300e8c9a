"""The cookies that apps are given, and the folders that they are sent to."""

from __future__ import annotations

from dataclasses import dataclass
from urllib.parse import quote, unquote, urlsplit

from django.http import HttpRequest, HttpResponseBase

from django_fieldspace.conf import get_settings
from django_fieldspace.contrib.gpodder.conf import gpodder_settings
from django_fieldspace.contrib.gpodder.origins import is_from_browser

#: What clients leave unescaped in a path. A semicolon would end the cookie's attribute.
UNESCAPED = "/~@!$&'()*+,=:"


@dataclass(frozen=True)
class Cookie:
    """Browsers are given none, and any that they send is ignored."""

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
            max_age=gpodder_settings().COOKIE_SECONDS,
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
