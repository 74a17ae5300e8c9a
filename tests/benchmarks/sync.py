"""The rows of `sync`. Alone: `python -m tests.benchmarks.sync [RECORDS]`, with so many in the first sync."""

import functools
import json
import os
import sys
import tempfile
import uuid
from pathlib import Path

from tests.benchmarks.requests import interleaved, unchanged
from tests.benchmarks.rig import NEW, Rig
from tests.support.servers import scratch_database

PARTS = [f"part{number}" for number in range(10)]
ROWS_EACH = 1000
RECEIPTS = 99_000
#: The last five models have an owner.
OWNED = PARTS[5:]


def seed_parts(rig, kinto):
    """Ten collections on each side, with the same records."""
    for name in PARTS:
        rig.fill(f"site_{name}", 1, ROWS_EACH, **({"owner_id": "1"} if name in OWNED else {}))
        assert kinto.send("PUT", f"/v1/buckets/b/collections/{name}").status == 201
        rig.sql(
            "ALTER TABLE objects DISABLE TRIGGER USER;"
            "INSERT INTO objects (id, parent_id, resource_name, last_modified, data, deleted)"
            f" SELECT id, '/buckets/b/collections/{name}', 'record', from_epoch(last_modified),"
            f" jsonb_build_object({', '.join(f'{field!r}, {field}' for field in NEW)}), false FROM site_{name};"
            "ALTER TABLE objects ENABLE TRIGGER USER"
        )
    rig.sql("ANALYZE objects")


def pages(peer, query):
    """Each page's records by collection, and the cursor after it, up to a checkpoint."""
    meta = {"cursor": "", "has_more": True}
    while meta["has_more"]:
        reply = peer.send("GET", f"/api/sync?{query}&cursor={meta['cursor']}")
        assert reply.status == 200, reply.raw[:300]
        body = reply.json()
        meta = body["meta"]
        yield {name: part["changes"] for name, part in body["data"].items()}, meta["cursor"]


def idle_sync(peer, query, cursor):
    reply = peer.send("GET", f"/api/sync?{query}&cursor={cursor}")
    body = reply.json()
    assert (body["data"], body["meta"]["cursor"], body["meta"]["has_more"]) == ({}, cursor, False)
    return reply.milliseconds


def polling(peer, paths):
    """A work that polls each path, and finds it unchanged."""
    etags = {path: peer.send("GET", f"{path}?_limit=1").headers["ETag"] for path in paths}
    return lambda: sum(unchanged(peer, path, etag) for path, etag in etags.items())


def idle(rig, django, kinto):
    """One sync of ten unchanged collections, against ten polls."""
    seed_parts(rig, kinto)
    query = f"collections={','.join(PARTS)}"
    found = list(pages(django, query))
    assert sum(len(records) for page, _ in found for records in page.values()) == len(PARTS) * ROWS_EACH
    works = {
        "ours": functools.partial(idle_sync, django, query, found[-1][1]),
        "our_polls": polling(django, [f"/api/{name}" for name in PARTS]),
        "kinto": polling(kinto, [f"/v1/buckets/b/collections/{name}/records" for name in PARTS]),
    }
    return interleaved(works, 20)


def keyed_create(peer, user):
    reply = peer.send("POST", "/api/records", {"data": NEW}, user=user, **{"Idempotency-Key": str(uuid.uuid4())})
    assert reply.status == 201, reply.raw
    return reply.milliseconds


def keyed_writes(rig, peer):
    """A create with a key, by a user who has almost as many receipts as one may, and by one who has few."""
    keyed_create(peer, "many")
    rig.sql(
        "INSERT INTO fieldspace_receipt (caller, key, request, answers, size, created)"
        " SELECT caller, md5(n::text), request, answers, size, created"
        f" FROM fieldspace_receipt, generate_series(1, {RECEIPTS}) AS n"
    )
    rig.sql("ANALYZE fieldspace_receipt")
    times = interleaved({user: functools.partial(keyed_create, peer, user) for user in ("many", "few")}, 20)
    return times | {"ratio": round(times["many"] / times["few"], 2)}


def first_sync_memory(peer, expected):
    """The worker's megabytes after so many of the records, in pages of the default size."""
    seen = set()
    megabytes = []
    for page, _ in pages(peer, "collections=records"):
        seen.update(record["id"] for record in page["records"])
        megabytes.append(peer.kilobytes() // 1024)
    assert len(seen) == expected
    found = {f"{share}%": megabytes[(len(megabytes) - 1) * share // 100] for share in (5, 50, 100)}
    return found | {"most": max(megabytes), "pages": len(megabytes)}


def main(records=100_000):
    os.environ.setdefault("DATABASE_URL", "postgres://postgres@127.0.0.1:5432/postgres")
    with tempfile.TemporaryDirectory() as folder, scratch_database(Path(folder)) as url:
        rig = Rig(Path(folder), url)
        rig.add_users()
        rig.fill("site_record", 1, records)
        with rig.django("gunicorn") as django, rig.kinto() as kinto:
            times = idle(rig, django, kinto)
            print("sync_10_idle", json.dumps(times), f"{times['kinto'] / times['ours']:.2f}x", flush=True)
            print("first_sync_megabytes", json.dumps(first_sync_memory(django, records)))
            print("keyed_create_ms", json.dumps(keyed_writes(rig, django)))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
