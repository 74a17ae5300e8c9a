"""What the endpoints for today's apps share: their cookies, and bodies with the wrong label."""

from __future__ import annotations

from typing import Any

from django.http import HttpResponseBase
from django.utils.functional import cached_property
from rest_framework.authentication import BasicAuthentication
from rest_framework.request import Request
from rest_framework.response import Response

from django_fieldspace import compat
from django_fieldspace.api.http import media
from django_fieldspace.api.http.errors import Refusal
from django_fieldspace.api.http.views import FromSettings
from django_fieldspace.contrib.gpodder import cookies, logins
from django_fieldspace.contrib.gpodder.authentication import app_authentication_classes
from django_fieldspace.contrib.gpodder.views.base import UserView
from django_fieldspace.query import values


class AppView(UserView):
    authentication_classes = FromSettings(app_authentication_classes)
    parser_classes: Any = (media.JSONParser,)
    #: The cookie that opens this view. The view's URL is in its folder.
    login_cookie = cookies.LOGIN

    #: The login cookie's value for the response, once a password has worked.
    earned_login: str | None = None

    @cached_property
    def cookie_login(self) -> logins.Login | None:
        value = self.login_cookie.read(compat.django_request(self.request))
        return logins.read(self.login_cookie, value)

    @property
    def mount(self) -> str:
        """The path at which the app's URLs are included, with any script prefix."""
        folders = self.request.path.rpartition("/")[0]
        if "device_id" in self.kwargs:  # The user's name is a folder, and could be "subscriptions".
            folders = folders.rpartition("/")[0]
        prefix, _, _ = f"{folders}/".rpartition(str(self.login_cookie.folder))
        return prefix

    def prepare_body(self, request: Request) -> None:
        """A body's label means nothing. mygpoclient's and Kasts' say that JSON is a form."""
        _, semicolon, options = request.META.get("CONTENT_TYPE", "").partition(";")
        request.META["CONTENT_TYPE"] = media.JSON + semicolon + options

    def perform_authentication(self, request: Request) -> None:
        """Only a password earns the cookie. One earned by a token would outlive its revocation."""
        user = request.user
        gave_password = isinstance(request.successful_authenticator, BasicAuthentication)
        if gave_password and hasattr(user, "backend"):
            self.earned_login = logins.issue(self.login_cookie, user, self.cookie_login)

    def finalize_response(
        self, request: Request, response: Response, *args: Any, **kwargs: Any
    ) -> Response:
        if self.earned_login is not None:  # On a refusal too, or each would use up a challenge.
            self.set_cookie(response, self.login_cookie, self.earned_login)
        return super().finalize_response(request, response, *args, **kwargs)

    def set_cookie(self, response: HttpResponseBase, cookie: cookies.Cookie, value: object) -> None:
        cookie.set(response, str(value), compat.django_request(self.request), self.mount)

    def position_in(self, cookie: cookies.Cookie) -> int | None:
        try:
            return values.stamp(cookie.read(compat.django_request(self.request)))
        except ValueError:
            return None

    def since(self) -> int:
        return self.parameter("since", _timestamp) or 0

    def json_object(self, example: str) -> dict[str, object]:
        """The body, which must be an object. No body at all is an empty one."""
        body = self.request.data
        if not isinstance(body, dict):
            raise Refusal(400, f"The body must be a JSON object, such as {example}.")
        return body


class AppDataView(compat.WithModelPermissions, AppView):
    """Logging in and out needs no model's permission. All the rest does, if the project asks."""


def _timestamp(text: str) -> int:
    try:
        return values.stamp(text)
    except ValueError:
        raise ValueError("the last response's timestamp, or 0") from None
