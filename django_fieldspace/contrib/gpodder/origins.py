"""Keeps other sites' pages from acting with the credentials that a browser remembers.

Apps send no CSRF token, label JSON as a form, and move a cursor with a GET. A page can do all of that too.
"""

from django.conf import settings
from django.http import HttpRequest

from django_fieldspace.api import media
from django_fieldspace.api.errors import Refusal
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
    origin, site = request.headers.get("Origin"), request.headers.get("Sec-Fetch-Site")
    if origin in settings.CSRF_TRUSTED_ORIGINS:
        return False
    if site:
        return site not in ("same-origin", "none")
    # Browsers leave out Sec-Fetch-Site over plain HTTP.
    source = origin or request.headers.get("Referer")
    return source is not None and not f"{source}/".startswith(f"{request.scheme}://{request.get_host()}/")


def _needed_preflight(request: HttpRequest) -> bool:
    return (
        media.media_type_of(request.META.get("CONTENT_TYPE", "")) == media.JSON
        or KEY_HEADER in request.headers
        or request.headers.get("Authorization", "").lower().startswith(("bearer ", "token "))
    )
