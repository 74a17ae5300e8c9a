"""The example, behind ASGI middleware that raises the error which a request's X-Fail header names."""

from django.core.asgi import get_asgi_application

from django_fieldspace.asgi import LiveMiddleware

ERRORS = {b"thread": RuntimeError("can't start new thread"), b"socket": TimeoutError("a service is away")}
DOWNLOADS = {"/chunked": [], "/file": [(b"Content-Length", b"1000")]}

django_application = get_asgi_application()
opened = set()


async def failing(scope, receive, send):
    """A stream opens, and its recheck fails. A download fails after its first part."""
    error = ERRORS.get(dict(scope["headers"]).get(b"x-fail"))
    client = tuple(scope["client"])
    if error and scope["path"] in DOWNLOADS:
        await send({"type": "http.response.start", "status": 200, "headers": DOWNLOADS[scope["path"]]})
        await send({"type": "http.response.body", "body": b"[1,", "more_body": True})
        raise error
    if error and client in opened:
        raise error
    if error:
        opened.add(client)
    await django_application(scope, receive, send)


application = LiveMiddleware(failing)
