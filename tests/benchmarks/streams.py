"""Fan-out, idle streams and latency, with raw sockets so that the client costs little."""

import contextlib
import random
import selectors
import socket
import statistics
import time
import uuid

import psycopg

from tests.benchmarks.rig import NEW, authorization
from tests.support.services import pgbouncer

UPGRADE = "Upgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Version: 13\r\n"
UPGRADE += "Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n"


class Crowd:
    def __init__(self, peer, path):
        self.peer, self.path, self.selector, self.sockets = peer, path, selectors.DefaultSelector(), []

    def grow_to(self, size, user_of=lambda number: "many"):
        upgrade = "" if self.path.split("?")[0].endswith("/stream") else UPGRADE
        request = f"GET {self.path} HTTP/1.1\r\nHost: 127.0.0.1\r\n{upgrade}"
        while len(self.sockets) < size:
            added = [
                socket.create_connection(("127.0.0.1", self.peer.port))
                for _ in range(min(20, size - len(self.sockets)))
            ]
            for number, one in enumerate(added, len(self.sockets)):
                one.sendall(f"{request}Authorization: {authorization(user_of(number))}\r\n\r\n".encode())
                self.listen_to(one)
            self.wait_for(b'"cursor"', added)
            self.sockets += added

    def listen_to(self, one):
        self.selector.register(one, selectors.EVENT_READ)

    def wait_for(self, marker, sockets):
        waiting, deadline = dict.fromkeys(sockets, b""), time.monotonic() + 90
        while waiting:
            assert time.monotonic() < deadline, f"{len(waiting)} streams never got {marker}."
            for key, _ in self.selector.select(1):
                chunk = key.fileobj.recv(65536)
                assert chunk, "A stream was closed."
                if key.fileobj in waiting:
                    waiting[key.fileobj] += chunk
                    if marker in waiting[key.fileobj]:
                        del waiting[key.fileobj]

    def deliver(self, path, to=None):
        """Seconds from sending one write until every stream has it, or those in ``to``."""
        data = NEW | {"title": uuid.uuid4().hex}
        start = time.perf_counter()
        assert self.peer.send("POST", path, data if path.startswith("/drf") else {"data": data}).status == 201
        self.wait_for(data["title"].encode(), to or self.sockets)
        return time.perf_counter() - start

    def close(self):
        for one in self.sockets:
            one.close()


def crowd(peer, path):
    if path.startswith("/api"):
        path += f"?_since={peer.send('GET', '/api/live').headers['ETag'][1:-1]}"
    return contextlib.closing(Crowd(peer, path))


def fanout(ours, stock):
    """Deliveries a second to 2,000 WebSockets. Each write waits for the last, so nothing is coalesced."""
    with crowd(ours, "/api/live/ws") as one, crowd(stock, "/stock") as other:
        one.grow_to(2000)
        other.grow_to(2000)
        times = [(one.deliver("/api/live"), other.deliver("/drf/broadcast")) for _ in range(11)][1:]
    return {
        name: round(2000 / statistics.median(side))
        for name, side in zip(("ours", "channels"), zip(*times, strict=True), strict=True)
    }


def latency(rig, peer, writer, count=60):
    """Median milliseconds from starting a write until a stream in another process has it.

    Spaced writes find the watcher at rest. The pauses are uneven, so as not to keep step with its poll.
    """
    pauses = random.Random(0)

    def through_django(title):
        assert writer.send("POST", "/api/live", {"data": NEW | {"title": title}}).status == 201

    def by_another_program(title):
        database.execute("UPDATE site_live SET title = %s WHERE id = (SELECT id FROM site_live LIMIT 1)", [title])

    def median(write, longest_pause):
        times = []
        for _ in range(count):
            time.sleep(longest_pause * pauses.uniform(0.5, 1))
            title = uuid.uuid4().hex
            start = time.perf_counter()
            write(title)
            streams.wait_for(title.encode(), streams.sockets)
            times.append(time.perf_counter() - start)
        return round(statistics.median(times) * 1000, 1)

    with crowd(peer, "/api/live/stream") as streams, psycopg.connect(rig.database_url, autocommit=True) as database:
        streams.grow_to(1)
        return {
            "django_back_to_back": median(through_django, 0.01),
            "django_spaced": median(through_django, 0.4),
            "other_program": median(by_another_program, 0.4),
        }


def latencies(rig, count=60):
    with rig.django("daphne") as peer, rig.django("gunicorn") as writer:
        direct = latency(rig, peer, writer, count)
    with (
        pgbouncer(rig.database_url) as pooled,
        rig.django("daphne", DATABASE_URL=pooled) as peer,
        rig.django("gunicorn", DATABASE_URL=pooled) as writer,
    ):
        return {"direct": direct, "pgbouncer": latency(rig, peer, writer, count)}


def idle(rig, peer):
    def queries_for_a_write():
        counts = []
        for _ in range(7):  # The least, since a periodic access check can fall within one.
            before = int(peer.send("GET", "/queries").raw)
            streams.deliver("/api/live")
            counts.append(int(peer.send("GET", "/queries").raw) - before)
        return min(counts)

    def connections():
        return rig.sql("SELECT count(*) - 1 FROM pg_stat_activity WHERE datname = current_database()")[0][0]

    with crowd(peer, "/api/live/stream") as streams:
        streams.grow_to(1)
        latencies = sorted(streams.deliver("/api/live") * 1000 for _ in range(300))
        streams.grow_to(10)
        few, kilobytes = {"queries": queries_for_a_write(), "connections": connections()}, peer.kilobytes()
        streams.grow_to(5000)
        each = (peer.kilobytes() - kilobytes) / 4990
        return {
            "write_to_client_ms": {"p50": round(latencies[150], 1), "p99": round(latencies[296], 1)},
            "kilobytes_per_idle_stream": round(each, 1),
            "10_streams": few,
            "5000_streams": {"queries": queries_for_a_write(), "connections": connections()},
        }
