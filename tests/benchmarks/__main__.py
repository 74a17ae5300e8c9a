"""`make bench [OUT=file.json]`. It needs PostgreSQL, at DATABASE_URL or on this host."""

import contextlib
import json
import os
import shutil
import sys
import tempfile
from importlib import metadata
from pathlib import Path

from tests.benchmarks import audiences, commits, growth, requests, serializers, streams, sync, sync_streams
from tests.benchmarks.rig import Rig, allow_many_sockets
from tests.support.servers import free_port, redis_server, scratch_database

PROGRAMS = ("pgbench", "pgbouncer", "redis-server", "node")
TARGETS = {
    "page_20": 2,
    "page_1000": 2,
    "full_sync": 3.5,
    "poll_304": 3.5,
    "sync_10_idle": 9,
    "create": 1.5,
    "batch_25": 2.5,
    "batch_25_atomic": 2.5,
    "batch_25_put": 2.5,
    "fanout": 4.4,
}


def measure(folder, stack):
    small, large = (Rig(folder, stack.enter_context(scratch_database(folder))) for _ in range(2))
    yield "serializers_ms", serializers.on_both_databases(folder)
    small.seed()
    with small.django("gunicorn") as django, small.kinto() as kinto, small.django("daphne") as daphne:
        on_gunicorn, on_daphne = requests.collections(django, kinto), requests.collections(daphne)
        reads, daphne_reads = requests.reads(on_gunicorn), requests.reads(on_daphne, 0.3)
        reads["sync_10_idle"] = sync.idle(small, django, kinto)
        yield "shared_reader_ms", requests.shared_reader(django)
        yield "gunicorn_ms", reads | requests.writes(on_gunicorn)
        yield "daphne_ms", daphne_reads | requests.writes(on_daphne, 0.3)
        yield "first_count_ms", requests.first_count(django)
        yield "keyed_create_ms", sync.keyed_writes(small, django)
        writers = {name: on_gunicorn[name] for name in ("ours", "kinto", "drf")} | {"ours_daphne": on_daphne["ours"]}
        yield "creates_a_second_from_8_writers", requests.concurrent_creates(writers)
    port = free_port()
    with (
        redis_server(port, folder),
        small.django("daphne") as ours,
        small.django("daphne", REDIS_URL=f"redis://127.0.0.1:{port}/0") as stock,
    ):
        yield "deliveries_a_second", streams.fanout(ours, stock)
    with small.django("daphne") as ours:
        yield "streams", streams.idle(small, ours)
    yield "stream_latency_ms", streams.latencies(small)
    yield "sync_streams", sync_streams.measure(folder)
    yield "commits_a_second", commits.ceiling(small)
    yield "slow_commits_a_second", commits.slow_commits(folder)
    yield "audiences", audiences.measure(folder)
    growth.grow(large)
    small.sql("DELETE FROM site_record WHERE title = %s", requests.NEW["title"])
    small.sql("TRUNCATE fieldspace_tombstone")
    small.sql("VACUUM ANALYZE site_record, site_owned")
    with small.django("gunicorn") as one, large.django("gunicorn") as other:
        yield "growth", growth.compare(one, other)
    with large.django("gunicorn") as fresh:
        yield "first_sync_megabytes", sync.first_sync_memory(fresh, growth.LARGE)


def save(results):
    if sys.argv[1:]:
        Path(sys.argv[1]).write_text(json.dumps(results, indent=2) + "\n")


def main():
    if missing := [name for name in PROGRAMS if not shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin")]:
        sys.exit(f"The benchmark needs {' and '.join(missing)}. Install them, and run it again.")
    os.environ.setdefault("DATABASE_URL", "postgres://postgres@127.0.0.1:5432/postgres")
    allow_many_sockets()
    results = {"versions": {name: metadata.version(name) for name in ("django", "djangorestframework", "kinto")}}
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        for name, found in measure(Path(folder), stack):
            results[name] = found
            print(name, json.dumps(found), flush=True)
            save(results)
    rows, deliveries = results["gunicorn_ms"], results["deliveries_a_second"]
    for key, peer in (("ratios", "kinto"), ("ratios_to_drf", "drf")):
        results[key] = {name: round(row[peer] / row["ours"], 2) for name, row in rows.items() if peer in row}
    results["cold_ratios"] = {name: round(row["kinto_cold"] / row["ours_cold"], 2) for name, row in rows.items()}
    results["ratios"]["fanout"] = round(deliveries["ours"] / deliveries["channels"], 2)
    results["other_ratios"] = {name: results["ratios"].pop(name) for name in set(results["ratios"]) - set(TARGETS)}
    for name, ratio in results["ratios"].items():
        print(f"{name:<12} {ratio:>6}x  target {TARGETS[name]}x  {'met' if ratio >= TARGETS[name] else 'MISSED'}")
    print(serializers.verdict(results["serializers_ms"]))
    print(audiences.verdict(results["audiences"]))
    print(sync_streams.verdict(results["sync_streams"]))
    print(commits.verdict(results["slow_commits_a_second"]))
    for name in ("cold_ratios", "other_ratios", "ratios_to_drf"):
        print(name, json.dumps(results[name]))
    save(results)


main()
