"""`make bench-fast-paths`: how much longer a row of the benchmark takes without each fast path."""

import functools
import os
import sys
import tempfile
from pathlib import Path

from tests.benchmarks import requests
from tests.benchmarks.rig import RECORDS, Rig
from tests.support.servers import scratch_database


def page_20(peer):
    return functools.partial(requests.page, peer, "/api/records?_limit=20", 20, RECORDS)


def page_1000(peer):
    since = peer.send("GET", "/api/records?_limit=5000").json()["data"][-1]["last_modified"]
    return functools.partial(requests.page, peer, f"/api/records?_limit=1000&_since={since}", 1000)


def poll_304(peer, path="/api/records"):
    return functools.partial(requests.unchanged, peer, path, peer.send("GET", path).headers["ETag"])


def shareable_poll_304(peer):
    return poll_304(peer, "/api/shared")


def shared_page_20(peer):
    return functools.partial(requests.page, peer, "/api/shared", 20, 1100, "few")


def batch_25(peer):
    return functools.partial(requests.batch, peer, "/api/records")


#: Each fast path, the row that it helps most, and how many turns that takes.
ROWS = {
    "plans": (page_1000, 8),
    "printing": (page_1000, 12),
    "counts": (page_20, 12),
    "heads": (shareable_poll_304, 80),
    "newest": (shared_page_20, 20),
    "groups": (shareable_poll_304, 80),
    "prepared": (page_20, 100),
    "creates": (batch_25, 8),
}


def main():
    os.environ.setdefault("DATABASE_URL", "postgres://postgres@127.0.0.1:5432/postgres")
    with tempfile.TemporaryDirectory() as folder, scratch_database(Path(folder)) as url:
        rig = Rig(Path(folder), url)
        rig.seed()
        with rig.django("gunicorn") as whole:
            for name in sys.argv[1:] or ROWS:
                row, turns = ROWS[name]
                with rig.django("gunicorn", WITHOUT=name) as without:
                    times = requests.interleaved({"with": row(whole), "without": row(without)}, turns)
                ratio = times["without"] / times["with"]
                print(f"{name:<12} {row.__name__:<20} {times}  {ratio:.2f}x", flush=True)


main()
