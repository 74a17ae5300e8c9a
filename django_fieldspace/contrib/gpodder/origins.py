"""Keeps other sites' pages from acting with the credentials that a browser remembers.

Apps send no CSRF token, label JSON as a form, and move a cursor with a GET.
A page can do all of that too.
"""

from django.conf import settings
from django.http import HttpRequest

from django_fieldspace.api.http import media
from django_fieldspace.api.http.errors import Refusal
from django_fieldspace.contrib.gpodder.clients import KEY_HEADER


def is_from_browser(request: HttpRequest) -> bool:
    return any(name in request.headers for name in ("Origin", "Sec-Fetch-Site", "Referer"))


def refuse_forgery(request: HttpRequest) -> None:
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
