"""Write load on a served example, with a replica following it."""

import contextlib
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor

import httpx

from django_fieldspace.testing import Replica
from tests.support.servers import wait_until


class Load:
    """Two writers and a replica. Nothing may hang, and a refusal must be a 503 that says when to retry."""

    def __init__(self, server):
        self.server, self.acknowledged, self.refused, self.stop = server, [], [], threading.Event()
        self.replica = Replica(server.client("demo2"), "/api/articles", {"_limit": 20})

    def __enter__(self):
        self.pool = ThreadPoolExecutor(3)
        self.jobs = [self.pool.submit(self.repeat, step) for step in (self.write, self.write, self.follow)]
        return self.progress()

    def __exit__(self, kind, *details):
        self.stop.set()
        self.pool.shutdown()
        with contextlib.closing(self.replica.client):
            if kind is None:
                assert [job.result() for job in self.jobs] == [None] * 3
                self.replica.assert_exact()
                assert set(self.acknowledged) <= set(self.replica.records)
                assert self.replica.resyncs == 0

    def repeat(self, step):
        with self.server.client("demo2") as client:
            while not self.stop.wait(0.02):
                with contextlib.suppress(httpx.NetworkError, httpx.RemoteProtocolError):
                    step(client)

    def write(self, client):
        response = client.put(f"/api/articles/{(key := str(uuid.uuid4()))}", json={"data": {"title": "x"}})
        assert response.status_code == 201 or (response.status_code, response.headers["Retry-After"]) == (503, "5")
        (self.acknowledged if response.status_code == 201 else self.refused).append(key)

    def follow(self, client):
        try:
            self.replica.step()
        except AssertionError as error:
            if "answered 503" not in str(error):
                raise

    def progress(self):
        count = len(self.acknowledged)
        wait_until(lambda: len(self.acknowledged) > count + 15 or any(job.done() for job in self.jobs), 60, "writes")
        return self
