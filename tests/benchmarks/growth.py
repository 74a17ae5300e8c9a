"""What ten times the rows cost. Both sizes are served in the same run, from databases of their own."""

import functools

from tests.benchmarks.requests import following, full_sync, interleaved, page, records_of, unchanged
from tests.benchmarks.rig import RECORDS

LARGE = 1_000_000


def grow(rig):
    """The extra rows are loaded with their stamps, past the triggers, to save a minute."""
    rig.seed(for_peers=False)
    for table, more in (("record", {}), ("owned", {"owner_id": "1"})):
        [(head,)] = rig.sql(f"SELECT head FROM fieldspace_clock WHERE model = 'site.{table}'")
        rig.sql(f"ALTER TABLE site_{table} DISABLE TRIGGER ALL")
        rig.fill(f"site_{table}", RECORDS + 1, LARGE, last_modified=f"{head} + n", sync_position=f"{head} + n", **more)
        rig.sql(f"ALTER TABLE site_{table} ENABLE TRIGGER ALL")
        rig.sql(f"UPDATE fieldspace_clock SET head = head + {LARGE} WHERE model = 'site.{table}'")


def works_on(peer, size):
    works = {}
    for prefix, path, user, rows in (("", "/api/records", "many", size), ("small_owner_", "/api/owned", "few", 100)):
        deep = following(peer.send("GET", f"{path}?limit=20&offset={rows * 7 // 10}", user=user))
        newest = peer.send("GET", f"{path}?_limit=11", user=user)
        since = records_of(newest, 11)[-1]["last_modified"]
        works |= {
            f"{prefix}deep_page": functools.partial(page, peer, deep, min(20, rows * 3 // 10 - 20), None, user),
            f"{prefix}poll": functools.partial(page, peer, f"{path}?_since={since}", 10, 10, user),
            f"{prefix}304": functools.partial(unchanged, peer, path, newest.headers["ETag"], user),
        }
    return works


def compare(small, large):
    pairs = works_on(small, RECORDS), works_on(large, LARGE)
    found = {name: interleaved({"100k": pairs[0][name], "1M": pairs[1][name]}, 20) for name in pairs[0]}
    memory = []
    full_sync(large, "/api/records?_since=0&_limit=10000", LARGE, lambda: memory.append(large.kilobytes() // 1024))
    found = {name: times | {"ratio": round(times["1M"] / times["100k"], 2)} for name, times in found.items()}
    return found | {"megabytes_after_page": {"5": memory[4], "50": memory[49], "100": memory[99]}}
