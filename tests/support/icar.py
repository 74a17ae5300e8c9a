"""ICAR resources, a client that follows a dataset, and a scripted remote server."""

import contextlib
import io
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from unittest.mock import ANY

from django.core.management import call_command

from django_fieldspace.contrib.icar.models import Grant, Resource

BACKINGS = "tests.contrib.icar.backings"
CONTEXT = {"id": "@context"}
DATASETS = {
    "inbox": {"PUSH": True},
    "second": {"PUSH": True},
    "drop": {"PUSH": True, "PULL": False, "TYPES": ["icarWeightEventResource"]},
    "own": {"PUSH": True, "MODELS": [f"{BACKINGS}.{name}" for name in ("Tags", "Notes", "Tasks", "Folders")]},
    "everything": {"MODELS": [f"{BACKINGS}.Tasks"], "STORES": ["inbox", "second"]},
}


def resource(source_id, herd="1", *, kind="icarAnimalCoreResource", scheme="herd", source="farm", **content):
    meta = {"source": source, "sourceId": source_id}
    return {"resourceType": kind, "location": {"id": str(herd), "scheme": scheme}, "meta": meta, **content}


def deletion(*args, **kwargs):
    item = resource(*args, **kwargs)
    item["meta"]["isDeleted"] = True
    return item


def sent_deletion(*args, **kwargs):
    """As we send it, with its time."""
    item = deletion(*args, **kwargs)
    item["meta"]["modified"] = ANY
    return item


def push(caller, *items, dataset="inbox", context=CONTEXT, **headers):
    return caller.send("POST", f"/datasets/{dataset}/resources", body=[context, *items], **headers)


def pushed(*args, **kwargs):
    response = push(*args, **kwargs)
    assert response.status_code == 200, response.content
    return {outcome: count for outcome, count in response.json().items() if count}


def grant(caller, *herds, dataset="*", scheme="herd", **rights):
    for herd in herds:
        place = {"location_scheme": scheme, "location_id": herd}
        Grant.objects.create(user=caller.user, dataset=dataset, **place, **{"can_push": True, **rights})


def stored(store="inbox"):
    return {row.source_id: json.loads(row.body) for row in Resource.objects.filter(store=store)}


def run(*arguments):
    output = io.StringIO()
    call_command(*map(str, arguments), stdout=output, stderr=output)
    return output.getvalue()


class Follower:
    """A client that does what the protocol says, and no more."""

    def __init__(self, client, dataset="inbox", **params):
        self.client = client
        self.url = f"/datasets/{dataset}/changes"
        self.params = params
        self.token = None
        self.held = {}
        self.full_syncs = 0

    def step(self):
        params = dict(self.params)
        if self.token:
            params["since"] = self.token
        response = self.client.get(self.url + "?" + "&".join(f"{key}={value}" for key, value in params.items()))
        assert response.status_code == 200, response.content
        if response.headers.get("icar-full-sync") == "true":
            assert self.token, "A client without a token was told to start again."
            self.token = None
            self.held = {}
            self.full_syncs += 1
            return self.step()
        context, *items, continuation = response.json()
        assert (context, continuation["id"]) == (CONTEXT, "@continuation")
        for item in items:
            if item["meta"].get("isDeleted"):
                self.held.pop(item["meta"]["sourceId"], None)
            else:
                self.held[item["meta"]["sourceId"]] = item
        self.token = continuation["token"]
        return items

    def poll(self):
        return [item for page in iter(self.step, []) for item in page]

    def caught_up(self):
        self.poll()
        return self


class Scripted(ThreadingHTTPServer):
    """Another vendor's server, on loopback. It gives the replies that a test lines up, in order."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.origin = f"http://127.0.0.1:{self.server_port}"
        self.url = f"{self.origin}/datasets/cows"
        self.changes = "/datasets/cows/changes"
        self.replies = []
        self.requests = []

    def reply(self, body=b"", status=200, **headers):
        self.replies.append((status, body, {name.replace("_", "-"): value for name, value in headers.items()}))

    def page(self, token, *items, **headers):
        self.reply([CONTEXT, *items, {"id": "@continuation", "token": token}], **headers)

    @property
    def paths(self):
        return [request.path for request in self.requests]

    def sent(self):
        """The resources pushed since the last call."""
        items = [item for request in self.requests for item in json.loads(request.body)[1:]]
        self.requests.clear()
        return items


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if self.path == "/datasets/cows":
            status, body, headers = 200, {"name": "cows", "url": self.path, "changes": self.server.changes}, {}
        else:
            self.server.requests.append(self)
            status, body, headers = self.server.replies.pop(0) if self.server.replies else (200, b"", {})
        body = body() if callable(body) else body
        raw = body if isinstance(body, bytes) else json.dumps(body).encode()
        self.send_response(status)
        for name, value in ({"Content-Length": len(raw)} | headers).items():
            self.send_header(name, str(value))
        self.end_headers()
        with contextlib.suppress(ConnectionError):  # The client has timed out.
            self.wfile.write(raw)

    do_POST = do_CONNECT = do_GET

    def log_message(self, *args):
        pass


@contextlib.contextmanager
def serving(server):
    with server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
