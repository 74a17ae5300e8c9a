"""The one line that streams need in a project's ``asgi.py``."""

from __future__ import annotations

from typing import Any

from django.core.handlers.asgi import ASGIHandler, get_script_prefix
from django.urls import Resolver404, resolve

from django_fieldspace.live.backpressure import paced

__all__ = ["LiveMiddleware"]


class LiveMiddleware:
    """Serves the routers' ``stream`` and ``ws`` URLs, and passes everything else on.

    It also makes any streamed response wait for a slow reader, which daphne alone does not.

    ``application`` is Django's own, or a ``ProtocolTypeRouter`` whose ``"http"`` is.
    """

    def __init__(self, application: Any) -> None:
        self.application = application

    async def __call__(self, scope: Any, receive: Any, send: Any) -> None:
        # Imported here, so that this module can be imported before Django is set up.
        if scope["type"] == "http" and scope["method"] == "GET" and _is_stream(scope):
            from django_fieldspace.live.sse import serve_events

            await serve_events(self.application, scope, receive, send)
        elif scope["type"] == "websocket" and (_is_stream(scope) or not self._takes_websockets):
            from django_fieldspace.live.websocket import StreamConsumer, refuse

            await (StreamConsumer(self.application) if _is_stream(scope) else refuse)(scope, receive, send)
        else:
            await self.application(scope, receive, paced(send) if scope["type"] == "http" else send)

    @property
    def _takes_websockets(self) -> bool:
        return not isinstance(self.application, ASGIHandler)


def _is_stream(scope: Any) -> bool:
    if not scope["path"].rstrip("/").endswith(("/stream", "/ws")):
        return False
    try:
        match = resolve(scope["path"].removeprefix(get_script_prefix(scope).rstrip("/")))
    except Resolver404:
        return False
    return hasattr(getattr(match.func, "cls", None), "admit")
