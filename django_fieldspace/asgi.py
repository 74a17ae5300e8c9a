"""The one line that streams need in a project's ``asgi.py``."""

from __future__ import annotations

from typing import Any

from django.core.handlers.asgi import ASGIHandler

from django_fieldspace.live.servers import paced

__all__ = ["LiveMiddleware"]


class LiveMiddleware:
    """Serves the routers' ``stream`` and ``ws`` URLs, and passes everything else on.

    It also makes any streamed response wait for a slow reader, and cuts off any response that
    fails midway. Daphne alone does neither.

    ``application`` is Django's own, or a ``ProtocolTypeRouter`` whose ``"http"`` is.
    """

    def __init__(self, application: Any) -> None:
        self.application = application

    async def __call__(self, scope: Any, receive: Any, send: Any) -> None:
        # Imported here, so that this module can be imported before Django is set up.
        from django_fieldspace.consumers import EventStreamConsumer, WebSocketConsumer
        from django_fieldspace.live.hub import get_hub
        from django_fieldspace.live.views import is_stream

        # Django itself would answer a WebSocket with a traceback.
        takes_websockets = not isinstance(self.application, ASGIHandler)
        if scope["type"] == "websocket" and (is_stream(scope) or not takes_websockets):
            await WebSocketConsumer(self.application)(scope, receive, send)
        elif scope["type"] != "http":
            await self.application(scope, receive, send)
        elif is_stream(scope):
            await EventStreamConsumer(self.application)(scope, receive, send)
        else:
            with get_hub().router.going_first(), paced(send) as paced_send:
                await self.application(scope, receive, paced_send)
