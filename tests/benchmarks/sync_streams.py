"""Streams of `sync` on the example's board. Each user shares one team with the others, and has another alone."""

import contextlib
import itertools
import json
import socket
import statistics
import subprocess
import sys
import tempfile
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psycopg

from tests.benchmarks.rig import Peer, allow_many_sockets
from tests.benchmarks.streams import Crowd
from tests.support.servers import ROOT, example_environment, free_port, manage, running, scratch_database

TEAM_SIZE = 500
IDLE = 5000
RETURNING = 400
STRANGER = IDLE + 1
BOARD = "teams,labels,projects,tasks,comments"
#: Team, project and task 0 are shared. Each user's own, and their token, have the user's number.
SEED = f"""
INSERT INTO auth_user (id, username, password, first_name, last_name, email, is_superuser, is_staff, is_active,
    date_joined) SELECT n, n, '', '', '', '', false, n = 1, true, now() FROM generate_series(1, {STRANGER}) AS n;
INSERT INTO authtoken_token (key, created, user_id) SELECT id, now(), id FROM auth_user;
CREATE TEMPORARY VIEW numbers AS
    SELECT n, lpad(to_hex(n), 32, '0')::uuid AS id FROM generate_series(0, {STRANGER}) AS n;
INSERT INTO board_team (id, name) SELECT id, n FROM numbers;
INSERT INTO board_project (id, team_id, name) SELECT id, id, n FROM numbers;
INSERT INTO board_task (id, project_id, title, status, "order", attachment)
    SELECT id, id, n, 'todo', 0, '' FROM numbers;
INSERT INTO board_membership (team_id, user_id, can_write) SELECT id, n, true FROM numbers WHERE n > 0;
INSERT INTO board_membership (team_id, user_id, can_write)
    SELECT '{uuid.UUID(int=0)}', n, true FROM numbers WHERE n BETWEEN 1 AND {TEAM_SIZE};
ANALYZE"""
#: The most that each figure may be.
TARGETS = {
    "statements_for_each_stream": 0,
    "cpu_ratio": 5,
    "statements_for_each_asked_stream": 1,
    "cpu_ratio_with_query": 25,
    "cpu_ratio_without_query": 5,
    "stranger_ratio": 2,
    "joining_ratio": 1,
    "joining_a_crowd_ratio": 1,
}


@contextlib.contextmanager
def serving(folder, database_url, recheck_seconds=10**6, port=None):
    port = port or free_port()
    command = [sys.executable, "-m", "daphne", "-v", "0", "-p", str(port), "tests.benchmarks.board.asgi:application"]
    environment = example_environment(
        database_url,
        DJANGO_SETTINGS_MODULE="tests.benchmarks.board.settings",
        FIELDSPACE=json.dumps({"STREAM_RECHECK_SECONDS": recheck_seconds}),
    )
    with running(command, port, folder / "board.log", cwd=ROOT, env=environment) as process:
        yield Peer(port, process)


class Team(Crowd):
    """A stream for each of the users."""

    def __init__(self, peer, path, users):
        super().__init__(peer, path)
        for start in range(0, len(users), 20):
            added = [self.open(user) for user in users[start : start + 20]]
            self.wait_for(b'"has_more":false}\n', added)
            self.sockets += added

    def open(self, user):
        one = socket.create_connection(("127.0.0.1", self.peer.port))
        # As a browser's EventSource does, it waits for its turn.
        headers = f"Host: 127.0.0.1\r\nCache-Control: no-cache\r\nAuthorization: Bearer {user}"
        one.sendall(f"GET {self.path} HTTP/1.1\r\n{headers}\r\n\r\n".encode())
        self.listen_to(one)
        return one


def following(peer, users, path=f"/api/sync/stream?collections={BOARD}"):
    return contextlib.closing(Team(peer, path, users))


def rename(peer, task=0):
    """Write to a task through the API, and return what its streams will get."""
    title = uuid.uuid4().hex
    path = f"/api/tasks/{uuid.UUID(int=task)}"
    assert peer.send("PATCH", path, {"data": {"title": title}}, Authorization=f"Bearer {task or 1}").status == 200
    return title.encode()


def add_video(peer):
    """Videos have no scopes, so all their streams have one audience, and nothing is asked about any."""
    title = uuid.uuid4().hex
    assert peer.send("POST", "/api/videos", {"data": {"title": title}}, Authorization="Bearer 1").status == 201
    return title.encode()


def counts(*peers):
    found = [peer.send("GET", "/counts").json() for peer in peers]
    return {name: sum(each[name] for each in found) for name in found[0]}


def cost_of_a_write(*teams, write=rename, times=11):
    """The medians. They include the write's own request."""
    peers = [team.peer for team in teams]
    runs = []
    for _ in range(times):
        before = counts(*peers)
        start = time.perf_counter()
        title = write(peers[0])
        for team in teams:
            team.wait_for(title, team.sockets)
        milliseconds = (time.perf_counter() - start) * 1000
        time.sleep(0.2)  # For any work that follows the last delivery.
        runs.append({name: now - before[name] for name, now in counts(*peers).items()} | {"last_ms": milliseconds})
    return {name: round(statistics.median(run[name] for run in runs)) for name in ("statements", "cpu_ms", "last_ms")}


def delay_of_a_stranger(team, times=21):
    """Median milliseconds from an unrelated team's write to its delivery: alone, and just after the team's."""

    def deliver():
        start = time.perf_counter()
        stranger.wait_for(rename(team.peer, STRANGER), stranger.sockets)
        return (time.perf_counter() - start) * 1000

    usual = []
    after = []
    with following(team.peer, [STRANGER]) as stranger:
        for _ in range(times):
            time.sleep(0.2)
            usual.append(deliver())
            time.sleep(0.2)
            title = rename(team.peer)
            after.append(deliver())
            team.wait_for(title, team.sockets)
    return {"usual_ms": round(statistics.median(usual), 1), "after_ms": round(statistics.median(after), 1)}


def delay_of_joining(peer, team, crowd=None, times=11):
    """Median milliseconds until a stream has a team that its user joins, and until it has a write there."""

    def until(marker, start):
        stranger.wait_for(marker, stranger.sockets)
        return (time.perf_counter() - start) * 1000

    def settle():
        """Wait until the streams have dealt with the last change."""
        before = None
        while before != (before := counts(peer)["statements"]):
            time.sleep(0.5)

    path = f"/join/{uuid.UUID(int=team)}"
    joins = []
    writes = []
    title = rename(peer, team)
    with following(peer, [STRANGER]) as stranger:
        for _ in range(times):
            settle()
            start = time.perf_counter()
            assert peer.send("PUT", path, Authorization=f"Bearer {STRANGER}").status == 200
            joins.append(until(title, start))
            settle()
            start = time.perf_counter()
            title = rename(peer, team)
            writes.append(until(title, start))
            if crowd:
                crowd.wait_for(title, crowd.sockets)
            assert peer.send("DELETE", path, Authorization=f"Bearer {STRANGER}").status == 200
    return {"join_ms": round(statistics.median(joins), 1), "write_ms": round(statistics.median(writes), 1)}


def fan_out(folder, url):
    users = range(1, TEAM_SIZE + 1)
    half = TEAM_SIZE // 2
    found = {}
    with serving(folder, url) as peer:
        with following(peer, [1] * TEAM_SIZE, "/api/videos/stream") as team:
            found["one_audience"] = cost_of_a_write(team, write=add_video)
        with following(peer, users, "/api/tasks/stream") as team:
            found["tasks_alone"] = cost_of_a_write(team)
        with following(peer, users, f"/known/sync/stream?collections={BOARD}") as team:
            found["without_query"] = cost_of_a_write(team)
        asked = f"/asked/sync/stream?collections={BOARD}"
        with following(peer, users[:half], asked) as team:
            found["half_with_query"] = cost_of_a_write(team)
        with following(peer, users, asked) as team:
            found["with_query"] = cost_of_a_write(team)
        found["joining"] = delay_of_joining(peer, IDLE)
        with following(peer, users[:half]) as team, serving(folder, url) as other:
            found["half"] = cost_of_a_write(team)
            with following(other, users[half:]) as others:
                found["two_processes"] = cost_of_a_write(team, others)
        with following(peer, users) as team:
            found["sync"] = cost_of_a_write(team)
            found["stranger"] = delay_of_a_stranger(team)
            found["joining_a_crowd"] = delay_of_joining(peer, 0, team)
    baseline = found["one_audience"]["cpu_ms"]
    asked_more = found["with_query"]["statements"] - found["half_with_query"]["statements"]
    joining = {
        f"{name}_ratio": round(found[name]["join_ms"] / found[name]["write_ms"], 2)
        for name in ("joining", "joining_a_crowd")
    }
    return (
        found
        | joining
        | {
            "statements_for_each_stream": round((found["sync"]["statements"] - found["half"]["statements"]) / half, 2),
            "cpu_ratio": round(found["sync"]["cpu_ms"] / baseline, 1),
            "statements_for_each_asked_stream": round(asked_more / half, 2),
            "cpu_ratio_with_query": round(found["with_query"]["cpu_ms"] / baseline, 1),
            "cpu_ratio_without_query": round(found["without_query"]["cpu_ms"] / baseline, 1),
            "stranger_ratio": round(found["stranger"]["after_ms"] / found["stranger"]["usual_ms"], 2),
        }
    )


def idle(folder, url, streams=IDLE, seconds=60):
    """What streams of different users cost during one period of rechecks."""
    users = range(TEAM_SIZE + 1, STRANGER)[: streams - TEAM_SIZE]
    with serving(folder, url, seconds) as peer, following(peer, range(1, TEAM_SIZE + 1)):
        kilobytes = peer.kilobytes()
        with following(peer, users):
            samples = [counts(peer)]
            for _ in range(seconds // 5):
                time.sleep(5)
                samples.append(counts(peer))
            grown = peer.kilobytes() - kilobytes
    spent = {name: samples[-1][name] - samples[0][name] for name in samples[0]}
    rates = [(later["requests"] - earlier["requests"]) / 5 for earlier, later in itertools.pairwise(samples)]
    return {
        "kilobytes_for_each": round(grown / len(users), 1),
        "share_of_a_core": round(spent["cpu_ms"] / 1000 / seconds, 2),
        "recheck_cpu_ms": round(spent["cpu_ms"] / spent["requests"], 1),
        "recheck_statements": round(spent["statements"] / spent["requests"], 1),
        "rechecks_a_second": [min(rates), max(rates)],
    }


def restart(folder, url, clients=RETURNING):
    """Kill the server under JavaScript clients, and start another in its place."""
    port = free_port()
    command = ["node", Path(__file__).with_name("returning.js"), f"http://127.0.0.1:{port}/api", str(clients)]
    with ThreadPoolExecutor(1) as reader, contextlib.ExitStack() as stack:
        with serving(folder, url, 60, port):
            node = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE))
            stack.callback(node.kill)
            assert json.loads(reader.submit(node.stdout.readline).result(300))["live"] == clients
        assert json.loads(reader.submit(node.stdout.readline).result(60))["live"] == 0
        (folder / "board.log").unlink()
        with serving(folder, url, 60, port) as peer:
            start = time.perf_counter()
            all_live = reader.submit(node.stdout.readline)
            threads = 0
            while not all_live.done():
                assert time.perf_counter() < start + 300, "Some clients never came back."
                threads = max(threads, peer.threads())
                time.sleep(0.01)
            return {
                "seconds_until_all_live": round(time.perf_counter() - start, 1),
                "most_threads": threads,
                "polls": json.loads(all_live.result())["polls"],
                "pool_timeouts": (folder / "board.log").read_text().count("PoolTimeout:"),
            }


@contextlib.contextmanager
def board(folder):
    with scratch_database(folder) as url:
        manage(url, "migrate")
        with psycopg.connect(url) as database:
            database.execute(SEED)
        yield url


def measure(folder, parts=(fan_out, idle, restart)):
    with board(folder) as url:
        return {part.__name__: part(folder, url) for part in parts}


def verdict(found):
    lines = []
    for name, most in TARGETS.items():
        figure = found["fan_out"][name]
        lines.append(f"{name:<32} {figure:>6}  target {most}  {'met' if figure <= most else 'MISSED'}")
    back = found["restart"]
    is_met = back["most_threads"] < 100 and not back["pool_timeouts"]
    return "\n".join([*lines, f"restart {json.dumps(back)}  {'met' if is_met else 'MISSED'}"])


if __name__ == "__main__":
    allow_many_sockets()
    with tempfile.TemporaryDirectory() as scratch:
        results = measure(Path(scratch))
    print(json.dumps(results, indent=2))
    print(verdict(results))
