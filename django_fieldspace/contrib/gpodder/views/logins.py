"""API 2's login and logout."""

from __future__ import annotations

from rest_framework.request import Request
from rest_framework.response import Response

from django_fieldspace.contrib.gpodder import cookies, logins, openapi
from django_fieldspace.contrib.gpodder.views.apps import AppView


class LoginView(AppView):
    """Check a password. The reply has the cookie, as has any reply to a password."""

    operations = openapi.LOGIN

    def post(self, request: Request, username: str) -> Response:
        return Response()


class LogoutView(AppView):
    """End the login whose cookie is sent. The user's other devices stay logged in."""

    operations = openapi.LOGOUT

    def post(self, request: Request, username: str) -> Response:
        self.earned_login = None
        if self.cookie_login is not None:
            logins.end(self.cookie_login)
        response = Response()
        for cookie in (cookies.LOGIN, cookies.LIST_LOGIN):
            cookie.delete(response, self.mount)
        return response
