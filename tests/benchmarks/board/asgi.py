import json
import time
from collections import Counter

from django.core.signals import request_started
from django.db.backends.signals import connection_created

from example_project.asgi import application as example

counts = Counter(statements=0, requests=0)


def count_statement(execute, *arguments):
    counts["statements"] += 1
    return execute(*arguments)


def count_statements(connection, **kwargs):
    if count_statement not in connection.execute_wrappers:
        connection.execute_wrappers.insert(0, count_statement)


async def count_request(**kwargs):
    counts["requests"] += 1


connection_created.connect(count_statements)
request_started.connect(count_request)


async def application(scope, receive, send):
    if scope["path"] != "/counts":
        return await example(scope, receive, send)
    body = json.dumps({**counts, "cpu_ms": time.process_time() * 1000}).encode()
    await send({"type": "http.response.start", "status": 200})
    return await send({"type": "http.response.body", "body": body})
