"""Tells pages who is logged in, through a cookie that they can read with no server."""

from datetime import timedelta

from django.contrib.auth import SESSION_KEY
from django.http import HttpRequest, HttpResponse
from django.utils.deprecation import MiddlewareMixin

COOKIE = "board_user"


class UserCookieMiddleware(MiddlewareMixin):
    """Keeps the cookie true after any login or logout, such as the admin's."""

    def process_response(self, request: HttpRequest, response: HttpResponse) -> HttpResponse:
        if request.session.modified:
            set_user_cookie(request, response)
        return response


def set_user_cookie(request: HttpRequest, response: HttpResponse) -> None:
    """Put the user's id in the cookie. It proves nothing, so the server never trusts it."""
    user = request.session.get(SESSION_KEY, "")
    if user == request.COOKIES.get(COOKIE, ""):
        return
    if user:
        response.set_cookie(COOKIE, user, max_age=timedelta(days=365), samesite="Lax")
    else:
        response.delete_cookie(COOKIE)
