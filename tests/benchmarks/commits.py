"""Commits a second. Those to one model pass its clock one at a time, and those to two do not wait for each other.

`python -m tests.benchmarks.commits` runs the parts that start a PostgreSQL of their own.
"""

import json
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psycopg

from tests.benchmarks.rig import SEED, Rig
from tests.support.servers import required
from tests.support.services import own_postgresql

#: What two models must reach, as a multiple of one.
TARGET = 1.8
SLOW_COMMIT_MICROSECONDS = 10_000


def rate(rig, table, *options, columns="", values=""):
    """Single-row inserts a second. The options are pgbench's."""
    insert = SEED.format(table=table, first=1, last=1, columns=columns, values=values)
    script = rig.folder / f"{table}.sql"
    script.write_text(insert.replace("md5(n::text)::uuid", "gen_random_uuid()"))
    command = [required("pgbench"), "-n", *options, "-M", "prepared", "-f", script, rig.database_url]
    report = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return round(float(re.search(r"tps = ([\d.]+)", report)[1]))


def ceiling(rig):
    options = ("-c", "8", "-T", "5")
    return {
        "untracked": rate(rig, "site_plain", *options, columns=", last_modified", values=", -1"),
        "tracked": rate(rig, "site_live", *options),
    }


def slow_commits(folder):
    """Eight writers in all, where making a commit durable takes 10 ms, as with a distant synchronous standby."""
    with own_postgresql() as database:
        rig = Rig(folder, database.url)
        rig.sql(f"ALTER DATABASE postgres SET commit_delay = {SLOW_COMMIT_MICROSECONDS}")
        rig.sql("ALTER DATABASE postgres SET commit_siblings = 0")
        one = rate(rig, "site_live", "-c", "8", "-T", "5")
        with ThreadPoolExecutor() as pool:
            two = sum(pool.map(lambda table: rate(rig, table, "-c", "4", "-T", "5"), ["site_live", "site_record"]))
    return {"one_model": one, "two_models": two, "ratio": round(two / one, 2)}


def under_an_open_snapshot(folder, rounds=4, commits=3000):
    """Commits a second from one writer, round by round. A snapshot keeps every version of the clock's row."""
    with own_postgresql() as database:
        rig = Rig(folder, database.url)
        rig.sql("ALTER DATABASE postgres SET synchronous_commit = off")
        options = ("-t", str(commits))
        before = rate(rig, "site_live", *options)
        with psycopg.connect(database.url) as reader:
            reader.isolation_level = psycopg.IsolationLevel.REPEATABLE_READ
            reader.execute("SELECT 1")
            during = [rate(rig, "site_live", *options) for _ in range(rounds)]
        after = rate(rig, "site_live", *options)
    return {"commits_a_round": commits, "before": before, "during": during, "after": after}


def verdict(rates):
    outcome = "met" if rates["ratio"] >= TARGET else "MISSED"
    return f"two_models {rates['ratio']:>6}x  target {TARGET}x  {outcome}"


def main():
    with tempfile.TemporaryDirectory() as folder:
        rates = slow_commits(Path(folder))
        print("slow_commits_a_second", json.dumps(rates))
        print(verdict(rates), flush=True)
        print("under_an_open_snapshot", json.dumps(under_an_open_snapshot(Path(folder))))
    sys.exit(rates["ratio"] < TARGET)


if __name__ == "__main__":
    main()
