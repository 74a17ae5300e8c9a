"""Which pages may open a WebSocket.

A browser sends its cookies with any page's WebSocket, and says which page it is. Other clients say
nothing.
"""

from __future__ import annotations

from typing import NamedTuple
from urllib.parse import urlsplit

from django.conf import settings
from rest_framework.request import Request

from django_fieldspace.conf import get_settings

DEFAULT_PORTS = {"http": 80, "https": 443}


class Origin(NamedTuple):
    scheme: str
    host: str | None
    port: int | None

    @classmethod
    def of(cls, url: str) -> Origin:
        parts = urlsplit(url)
        return cls(parts.scheme, parts.hostname, parts.port or DEFAULT_PORTS.get(parts.scheme))


def origin_is_allowed(request: Request) -> bool:
    given = request.headers.get("Origin")
    if given is None or given in (*get_settings().STREAM_ORIGINS, *settings.CSRF_TRUSTED_ORIGINS):
        return True
    try:
        page = Origin.of(given)
        # The public URL comes first: behind a proxy, the request's scheme and port may be wrong.
        own = next((origin for origin in _own_origins(request) if origin.host == page.host), None)
    except ValueError:
        return False
    if own is None:
        return False
    return page == own or not _has_ambient_credentials(request)


def _own_origins(request: Request) -> list[Origin]:
    # No page can set a WebSocket's headers, so this one is safe to believe for this purpose.
    forwarded, *_later = request.headers.get("X-Forwarded-Proto", "").split(",")
    is_secure = request.is_secure() or forwarded.strip().lower() in ("https", "wss")
    scheme = "https" if is_secure else "http"
    urls = [get_settings().PUBLIC_URL, f"{scheme}://{request.get_host()}"]
    return [Origin.of(url) for url in urls if url]


def _has_ambient_credentials(request: Request) -> bool:
    """Whether the browser may have supplied what the page itself does not hold."""
    if "ticket" in request.query_params:
        return False
    return "Cookie" in request.headers or bool(request.successful_authenticator)
