"""What many scopes, many shared rows and many users' streams cost, each beside the least of its kind.

`make bench` has these rows. `python -m tests.benchmarks.audiences [scopes] [shared] [streams]` runs them alone.
"""

import contextlib
import functools
import json
import os
import resource
import statistics
import sys
import tempfile
from pathlib import Path

from tests.benchmarks.requests import interleaved, page, unchanged
from tests.benchmarks.rig import RECORDS, Rig
from tests.benchmarks.streams import Crowd
from tests.support.servers import scratch_database

SCOPES = 1000
USERS = 2000
#: The most that each ratio may be. The streams' time has no figure: it is to be about the same.
TARGETS = {"scopes_quiet": 4, "scopes_busy": 4, "shared_page_20": 2, "stream_queries": 1}

ADD_USERS = f"""
INSERT INTO auth_user
    (id, username, password, first_name, last_name, email, is_superuser, is_staff, is_active, date_joined)
SELECT n, coalesce((ARRAY['many', 'few'])[n], 'user' || n), '', '', '', '', false, false, true, now()
FROM generate_series(1, {USERS + 1}) AS n"""


def compared(times, least, most):
    return times | {"ratio": round(times[most] / times[least], 2)}


def scopes(rig):
    """An unchanged poll. "many" is in 1,000 teams of ten rows, "few" in one, and neither in the last."""
    rig.sql(f"INSERT INTO site_team (id, name) SELECT n, n FROM generate_series(1, {SCOPES + 1}) AS n")
    rig.sql(f"INSERT INTO site_team_members (team_id, user_id) SELECT n, 1 FROM generate_series(1, {SCOPES}) AS n")
    rig.sql("INSERT INTO site_team_members (team_id, user_id) VALUES (1, 2)")
    rig.fill("site_article", 1, 10 * (SCOPES + 1), team_id=f"1 + n % {SCOPES + 1}", created_at="now()")
    rig.sql("ANALYZE site_team, site_team_members")
    path = "/api/articles_columns"

    def after_a_strangers_write(poll):
        rig.sql("UPDATE site_article SET duration = duration + 1 WHERE team_id = %s", SCOPES + 1)
        return poll()

    with rig.django("gunicorn") as peer:
        quiet = {}
        for name, user in (("one", "few"), ("thousand", "many")):
            etag = peer.send("GET", path, user=user).headers["ETag"]
            quiet[name] = functools.partial(unchanged, peer, path, etag, user)
        busy = {name: functools.partial(after_a_strangers_write, poll) for name, poll in quiet.items()}
        yield "scopes_quiet", compared(interleaved(quiet, 30), "one", "thousand")
        yield "scopes_busy", compared(interleaved(busy, 12), "one", "thousand")


def shared(rig):
    """A first page. "many" owns every row but 100. "few" owns those, and has 1,000 shared with them."""
    owner = "CASE WHEN n % 1000 = 0 THEN 2 ELSE 1 END"
    grants = """CASE WHEN n % 100 = 1 THEN '{"read": ["user:2"]}'::jsonb ELSE '{}' END"""
    rig.fill("site_shared", 1, RECORDS, owner_id=owner, sync_permissions=grants)
    with rig.django("gunicorn") as peer:
        works = {
            "owner": functools.partial(page, peer, "/api/shared", 20, RECORDS - 100),
            "reader": functools.partial(page, peer, "/api/shared", 20, 1100, "few"),
        }
        yield "shared_page_20", compared(interleaved(works, 30), "owner", "reader")


def streams(rig):
    """One user's write, from its request to their own stream, while each other user has a stream too."""

    def user_of(number):
        return f"user{number + 2}" if number else "many"

    queries, times = {}, {}
    with rig.django("daphne") as peer, contextlib.closing(Crowd(peer, "/api/owned/stream")) as crowd:
        for size in (10, USERS):
            crowd.grow_to(size, user_of)
            counts, seconds = [], []
            for _ in range(100):
                before = int(peer.send("GET", "/queries").raw)
                seconds.append(crowd.deliver("/api/owned", crowd.sockets[:1]))
                counts.append(int(peer.send("GET", "/queries").raw) - before)
            queries[size] = statistics.median(counts)
            times[size] = round(statistics.median(seconds) * 1000, 2)
    yield "stream_queries", compared(queries, 10, USERS)
    yield "stream_ms", compared(times, 10, USERS)


def measure(folder, parts=(scopes, shared, streams)):
    with scratch_database(folder) as url:
        rig = Rig(folder, url)
        rig.sql(ADD_USERS)
        return {name: found for part in parts for name, found in part(rig)}


def verdict(results):
    lines = []
    for name, found in results.items():
        line = f"{name:<14} {found['ratio']:>5}x"
        if name in TARGETS:
            line += f"  at most {TARGETS[name]}x  {'met' if found['ratio'] <= TARGETS[name] else 'MISSED'}"
        lines.append(line)
    return "\n".join(lines)


def main():
    os.environ.setdefault("DATABASE_URL", "postgres://postgres@127.0.0.1:5432/postgres")
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 20_000), most))
    parts = [part for part in (scopes, shared, streams) if part.__name__ in sys.argv[1:] or not sys.argv[1:]]
    with tempfile.TemporaryDirectory() as folder:
        results = measure(Path(folder), parts)
    print(json.dumps(results))
    print(verdict(results))


if __name__ == "__main__":
    main()
