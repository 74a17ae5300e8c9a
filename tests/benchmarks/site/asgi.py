import json

from channels.generic.websocket import AsyncWebsocketConsumer
from channels.routing import ProtocolTypeRouter
from django.core.asgi import get_asgi_application
from django.db.backends.signals import connection_created

from django_fieldspace.asgi import LiveMiddleware

django_application = get_asgi_application()
queries = [0]


def count(execute, *arguments):
    queries[0] += 1
    return execute(*arguments)


def count_queries(connection, **kwargs):
    if count not in connection.execute_wrappers:
        connection.execute_wrappers.append(count)


connection_created.connect(count_queries)


async def http(scope, receive, send):
    if scope["path"] != "/queries":
        return await django_application(scope, receive, send)
    await send({"type": "http.response.start", "status": 200})
    return await send({"type": "http.response.body", "body": b"%d" % queries[0]})


class Stock(AsyncWebsocketConsumer):
    groups = ["all"]

    async def connect(self):
        await self.accept()
        await self.send('"cursor"')

    async def changed(self, event):
        await self.send(json.dumps(event["record"]))


application = LiveMiddleware(ProtocolTypeRouter({"http": http, "websocket": Stock.as_asgi()}))
