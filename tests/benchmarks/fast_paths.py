"""`make bench-fast-paths`: how much longer a row of the benchmark takes without each fast path.

`python -m tests.benchmarks.fast_paths printing printing:Europe/Paris` measures only those, one in that time zone.
"""

import functools
import os
import sys
import tempfile
from pathlib import Path

from tests.benchmarks import requests
from tests.benchmarks.rig import RECORDS, TASKS, Rig
from tests.support.servers import scratch_database


def page_20(peer):
    return functools.partial(requests.page, peer, "/api/records?_limit=20", 20, RECORDS)


def page_1000(peer):
    since = peer.send("GET", "/api/records?_limit=5000").json()["data"][-1]["last_modified"]
    return functools.partial(requests.page, peer, f"/api/records?_limit=1000&_since={since}", 1000)


def page_10000(peer):
    return functools.partial(requests.page, peer, "/api/records?_limit=10000&_since=0", 10_000)


def poll_304(peer, path="/api/records"):
    return functools.partial(requests.unchanged, peer, path, peer.send("GET", path).headers["ETag"])


def shareable_poll_304(peer):
    return poll_304(peer, "/api/shared")


def shared_page_20(peer):
    return functools.partial(requests.page, peer, "/api/shared", 20, 1100, "few")


def batch_25(peer):
    return functools.partial(requests.batch, peer, TASKS)


#: Each fast path, the row that it helps most, and how many turns that takes.
ROWS = {
    "plans": (page_1000, 8),
    "printing": (page_10000, 8),
    "batches": (batch_25, 8),
    "counts": (page_20, 12),
    "heads": (shareable_poll_304, 80),
    "bounds": (shared_page_20, 20),
    "groups": (shareable_poll_304, 80),
    "prepared": (page_20, 100),
}
#: These need more than the plain records.
SEEDED_ROWS = (batch_25, shareable_poll_304, shared_page_20)


def seed(rig, names):
    if any(ROWS[name.partition(":")[0]][0] in SEEDED_ROWS for name in names):
        rig.seed()
    else:
        rig.add_users()
        rig.fill("site_record", 1, RECORDS)


def measure(rig, name):
    fast_path, _, zone = name.partition(":")
    row, turns = ROWS[fast_path]
    with rig.django("gunicorn", ZONE=zone) as whole, rig.django("gunicorn", ZONE=zone, WITHOUT=fast_path) as without:
        times = requests.interleaved({"with": row(whole), "without": row(without)}, turns)
    print(f"{name:<22} {row.__name__:<20} {times}  {times['without'] / times['with']:.2f}x", flush=True)


def main():
    names = sys.argv[1:] or [*ROWS, "printing:Europe/Paris"]
    os.environ.setdefault("DATABASE_URL", "postgres://postgres@127.0.0.1:5432/postgres")
    with tempfile.TemporaryDirectory() as folder, scratch_database(Path(folder)) as url:
        rig = Rig(Path(folder), url)
        seed(rig, names)
        for name in names:
            measure(rig, name)


main()
