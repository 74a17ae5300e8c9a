"""The HTTP rows. Each work is a function that does it once, checks the response, and returns its time."""

import functools
import statistics
import uuid
from concurrent.futures import ThreadPoolExecutor
from time import perf_counter
from urllib.parse import urlsplit

from tests.benchmarks.rig import KINTO, NEW, RECORDS, TASKS, TEAM

#: Requests in a row for each contestant. The first finds the processor's caches full of whoever went before.
#: Taken singly, that would fall on the first of the contestants that share a process, and not on the others.
TURN = 5


def interleaved(works, rounds, turn=TURN):
    """Each work's median, in milliseconds. With Kinto among them, also those of the first request of each turn."""
    warm_up = int(rounds > 2)
    times = [{name: [work() for _ in range(turn)] for name, work in works.items()} for _ in range(warm_up + rounds)]
    samples = {name: [time for one in times[warm_up:] for time in one[name]] for name in works}
    if "kinto" in works:
        samples |= {f"{name}_cold": samples[name][::turn] for name in ("ours", "kinto")}
    return {name: round(statistics.median(found), 2) for name, found in samples.items()}


def records_of(reply, count):
    assert reply.status == 200, reply.raw[:300]
    body = reply.json()
    records = body.get("data", body.get("results"))
    assert len(records) == count, len(records)
    assert set(records[0]) == set(records[-1]) == {"id", "last_modified", *NEW}
    return records


def page(peer, path, count, total=None, user="many"):
    reply = peer.send("GET", path, user=user)
    records_of(reply, count)
    assert total is None or reply.headers["Total-Records"] == str(total)
    return reply.milliseconds


def following(reply):
    url = reply.headers["Next-Page"] or reply.json().get("next")
    return url and "{0.path}?{0.query}".format(urlsplit(url))


def full_sync(peer, path, expected=RECORDS, each=None):
    seen, times, first = set(), [], path
    while path and len(seen) < expected:
        reply = peer.send("GET", path)
        records = records_of(reply, 10_000)
        seen.update(record["id"] for record in records)
        times.append(reply.milliseconds)
        path = f"{first}&_before={records[-1]['last_modified']}" if first.startswith("/floor") else following(reply)
        if each:
            each()
    assert len(seen) == expected
    return statistics.median(times)


def unchanged(peer, path, etag, user="many"):
    reply = peer.send("GET", f"{path}?_since={etag[1:-1]}", user=user, **{"If-None-Match": etag})
    assert reply.status == 304
    return reply.milliseconds


def new_for(path):
    return NEW | {"team": TEAM} if path == TASKS else NEW


def create(peer, path):
    plain = path.startswith("/drf")
    reply = peer.send("POST", path, NEW if plain else {"data": new_for(path)})
    assert reply.status == 201, reply.raw
    assert (reply.json() if plain else reply.json()["data"]).items() >= NEW.items()
    return reply.milliseconds


def batch(peer, path, put=False, atomic=False):
    """``put`` creates as kinto.js does, under ids of the client's own. Kinto has no ``atomic``."""
    if path.startswith("/drf"):
        reply = peer.send("POST", f"{path}/many", [NEW] * 25)
        assert (reply.status, len({record["id"] for record in reply.json()})) == (201, 25)
        return reply.milliseconds
    mount, _, collection = path[1:].partition("/")
    calls = [{"method": "POST", "path": f"/{collection}", "body": {"data": new_for(path)}}] * 25
    if put:
        fresh = {"method": "PUT", "headers": {"If-None-Match": "*"}}
        calls = [call | fresh | {"path": f"/{collection}/{uuid.uuid4()}"} for call in calls]
    options = {"atomic": True} if atomic and path != KINTO else {}
    reply = peer.send("POST", f"/{mount}/batch", {"requests": calls, **options})
    assert (
        len({part["body"]["data"]["last_modified"] for part in reply.json()["responses"] if part["status"] == 201})
        == 25
    )
    return reply.milliseconds


def collections(django, kinto=None):
    found = {"ours": (django, "/api/records"), "drf": (django, "/drf/records"), "floor": (django, "/floor")}
    found |= {"scoped": (django, "/api/owned"), "shared": (django, "/api/shared")}
    return found | ({"kinto": (kinto, KINTO)} if kinto else {})


def reads(peers, scale=1.0):
    def works(build, leave_out=()):
        return {name: functools.partial(*build(name, *where)) for name, where in peers.items() if name not in leave_out}

    def oldest_of(peer, path, count):
        return records_of(peer.send("GET", f"{path}?_limit={count}"), count)[-1]["last_modified"]

    def etag(name, peer, path):
        return peer.send("GET", f"{'/api/records' if name == 'floor' else path}?_limit=1").headers["ETag"]

    def rounds(count):
        return max(int(count * scale), 1)

    owned = {"ours": RECORDS, "scoped": RECORDS - 100, "shared": RECORDS - 100}
    return {
        "page_20": interleaved(
            works(lambda name, peer, path: (page, peer, f"{path}?_limit=20", 20, owned.get(name))), rounds(60)
        ),
        "page_1000": interleaved(
            works(lambda _, peer, path: (page, peer, f"{path}?_limit=1000&_since={oldest_of(peer, path, 5000)}", 1000)),
            rounds(12),
        ),
        "full_sync": interleaved(
            works(
                lambda name, peer, path: (
                    full_sync,
                    peer,
                    f"{path}?_since=0&_limit=10000",
                    owned.get(name, RECORDS) // 10_000 * 10_000,
                )
            ),
            rounds(2),
            turn=1,
        ),
        "poll_304": interleaved(
            works(lambda name, peer, path: (unchanged, peer, path, etag(name, peer, path)), ["drf"]), rounds(60)
        ),
    }


def writes(peers, scale=1.0):
    """In the batch rows, ours is a team-scoped viewset with a ``perform_create()``."""
    peers = {name: where for name, where in peers.items() if name != "floor"}
    tasks = (peers["ours"][0], TASKS)
    batching = peers | {"ours": tasks, "unscoped": peers["ours"]}

    def works(work, among, leave_out=None):
        return {name: functools.partial(work, *where) for name, where in among.items() if name != leave_out}

    return {
        "create": interleaved(works(create, peers | {"team": tasks}), int(50 * scale)),
        "batch_25": interleaved(works(batch, batching), int(8 * scale)),
        "batch_25_atomic": interleaved(works(functools.partial(batch, atomic=True), batching), int(8 * scale)),
        "batch_25_put": interleaved(works(functools.partial(batch, put=True), batching, "drf"), int(4 * scale)),
    }


def shared_reader(django):
    """A user who owns 100 rows and has 1,000 shared with them."""
    etag = django.send("GET", "/api/shared", user="few").headers["ETag"]
    works = {
        "page_20": functools.partial(page, django, "/api/shared", 20, 1100, "few"),
        "poll_304": functools.partial(unchanged, django, "/api/shared", etag, "few"),
    }
    return interleaved(works, 20)


def first_count(django):
    """A page of 20 right after a write, which the remembered total does not survive."""
    return interleaved({"page_20": lambda: create(django, "/api/records") and page(django, "/api/records", 20)}, 4)


def concurrent_creates(peers):
    rates = {}
    for name, where in peers.items():
        with ThreadPoolExecutor(8) as pool:
            start = perf_counter()
            list(pool.map(lambda _, where=where: create(*where), range(240)))
            rates[name] = round(240 / (perf_counter() - start))
    return rates
