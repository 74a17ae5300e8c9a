"""Real servers that exchange with each other, and with this process."""

import contextlib
import json
import random
import signal
import uuid

import pytest

from django_fieldspace.contrib.icar.models import Resource
from django_fieldspace.models import stamp_now
from tests.support.icar import BACKINGS, CONTEXT, Follower, deletion, pushed, resource, run, stored
from tests.support.servers import Server, scratch_database
from tests.testapp.models import Note

pytestmark = pytest.mark.slow

ADMIN = ("--user", "admin:fieldspace")
HERD = {"herd": "990000001", "scheme": "fi.herd-id"}

# Dies in the second page's transaction, with its rows written and its token not.
KILLED_PULL = """
import os, signal
from django.core.management import call_command
from django.db import connection

def die(execute, sql, params, many, context):
    result = execute(sql, params, many, context)
    if sql.startswith('INSERT INTO "fieldspace_icar_resource"') and "cow-1500" in repr(params):
        os.kill(os.getpid(), signal.SIGKILL)
    return result

with connection.execute_wrapper(die):
    call_command("icar_pull", {url!r}, "inbox", token={token!r})
"""


@pytest.fixture(scope="module")
def servers(tmp_path_factory):
    folder = tmp_path_factory.mktemp("chain")
    with contextlib.ExitStack() as stack:
        urls = [stack.enter_context(scratch_database(folder)) for _ in range(3)]
        yield [stack.enter_context(Server(url, folder)) for url in urls]


def post(server, *items):
    with server.client("admin") as client:
        response = client.post("/datasets/inbox/resources", json=[CONTEXT, *items])
    assert response.status_code == 200, response.text


def content(server, dataset="inbox", user="demo"):
    with server.client(user) as client:
        return Follower(client, dataset).caught_up().held


def test_a_chain_converges_despite_a_killed_puller_and_a_full_sync(servers):
    farm, first, second = servers
    inbox = f"{first.url}/datasets/inbox"
    post(farm, *(resource(f"cow-{n}", **HERD, n=n) for n in range(2200)))
    sending = ["icar_push", "everything", inbox, "--token", first.token, "--location", "fi.herd-id/990000001"]
    assert "2210 sent" in farm.manage(*sending).stdout

    killed = second.manage("shell", "-c", KILLED_PULL.format(url=inbox, token=first.token), check=False)
    assert killed.returncode == -signal.SIGKILL, killed.stderr
    assert len(content(second)) == 1000

    post(farm, deletion("cow-1", **HERD), resource("cow-2", **HERD, n="changed"))
    farm.manage(*sending)
    first.run(
        "from django.core.management import call_command as call\n"
        "call('fieldspace', 'purge', '--older-than', '0'); call('icar_resync', 'inbox')"
    )
    assert "asks for a full sync" in second.manage("icar_pull", inbox, "inbox", "--token", first.token).stdout

    expected = content(farm, "everything")
    assert (len(expected), expected["cow-2"]["n"]) == (2209, "changed")
    assert content(first) == content(second) == expected
    assert content(second, user="demo2") == {}


def test_the_example_gives_each_account_its_own_herd(servers):
    for user, herd in (("demo", "990000001"), ("demo2", "990000002")):
        animals = content(servers[0], "animals", user).values()
        assert {(item["resourceType"], item["location"]["id"]) for item in animals} == {
            ("icarAnimalCoreResource", herd)
        }


@pytest.mark.sqlite
def test_the_example_follows_the_published_schemas(servers, root, configure, third_party_data):
    configure(SCHEMAS=third_party_data / "icar")
    assert pushed(root, *content(servers[0], "everything", "demo2").values()) == {"stored": 6}


def test_a_large_push_can_be_sent_in_chunks(servers):
    item = resource("large", "elsewhere", text="x" * 3_000_000)
    with servers[2].client("admin", headers={"Content-Type": "application/json"}) as client:
        response = client.post("/datasets/inbox/resources", content=iter([json.dumps([item]).encode()]))
    assert response.request.headers["Transfer-Encoding"] == "chunked"
    assert response.json()["stored"] == 1


def test_a_pull_can_write_to_models(servers):
    source, target = servers[0], servers[1]
    command = ["icar_pull", f"{source.url}/datasets/animals", "animals", "--user", "demo2:fieldspace"]
    assert "3 stored" in target.manage(*command).stdout
    assert "3 unchanged" in target.manage(*command, "--full-sync").stdout
    copies = content(target, "animals", "demo2")
    for source_id, original in content(source, "animals", "demo2").items():
        assert copies[source_id] | {"meta": None} == original | {"meta": None}


class Peer:
    """One location on a real server. Its name is new, so tests do not see each other's resources."""

    def __init__(self, server):
        self.server, self.url, self.herd = server, f"{server.url}/datasets/inbox", uuid.uuid4().hex

    def item(self, name, make=resource, **more):
        return make(self.herd + name, self.herd, **more)

    def own(self, held):
        return {key: item for key, item in held.items() if item["location"]["id"] == self.herd}

    def content(self):
        return self.own(content(self.server, user="admin"))

    def pull(self, *options):
        return run("icar_pull", self.url, "inbox", *ADMIN, *options)

    def push(self, *options):
        return run("icar_push", "inbox", self.url, *ADMIN, *options)

    def assert_settled(self, expected):
        for _ in range(2):
            self.pull()
            self.push()
        assert ("nothing new" in self.pull(), "nothing new" in self.push()) == (True, True)
        assert self.own(stored()) == self.content() == {item["meta"]["sourceId"]: item for item in expected}


@pytest.fixture(scope="module")
def emptied(servers):
    servers[0].run(
        "from django.core.management import call_command as call\n"
        "from django_fieldspace.contrib.icar.models import Resource\n"
        "Resource.objects.all().delete(); call('fieldspace', 'purge', '--older-than', '0')"
    )
    return servers[0]


@pytest.fixture
def peer(emptied, db):
    return Peer(emptied)


def test_an_echo_does_not_undo_a_later_edit_or_deletion(peer, root):
    pushed(root, *(peer.item(name) for name in ("edited", "deleted", "removed", "back")))
    peer.push()
    pushed(root, peer.item("back", deletion))
    peer.push()
    expected = [peer.item("edited", n=2), peer.item("back", n=2)]
    pushed(root, *expected, peer.item("deleted", deletion))
    Resource.objects.filter(source_id=peer.herd + "removed").delete()
    peer.assert_settled(expected)


def test_a_full_sync_deletes_nothing_that_began_here(peer, root):
    pushed(root, mine := peer.item("mine"))
    post(peer.server, theirs := peer.item("theirs"))
    peer.assert_settled([mine, theirs])
    peer.pull("--full-sync")
    peer.push("--full-sync")
    peer.assert_settled([mine, theirs])


@pytest.mark.parametrize("seed", range(2))
def test_edits_on_both_sides_settle_on_the_latest(peer, root, seed):
    chance, latest = random.Random(seed), {}
    pushed(root, *(peer.item(name) for name in "abc"))
    peer.push()
    for step in range(20):
        name = chance.choice("abc")
        latest[name] = item = peer.item(name, step=step)
        pushed(root, item) if chance.random() < 0.5 else post(peer.server, item)
        chance.choice([peer.pull, peer.push, lambda: None])()
    peer.assert_settled(latest.values())


def test_rows_of_our_own_models_do_not_come_back_as_copies(peer, root, configure):
    configure(DATASETS={"inbox": {}, "notes": {"MODELS": [f"{BACKINGS}.Notes"]}})
    kept, gone = (Note.objects.create(owner=root.user) for _ in range(2))
    run("icar_push", "notes", peer.url, *ADMIN)
    keys = {str(kept.pk), str(gone.pk)}
    gone.hard_delete()
    stamp_now()  # In place of the commit.
    assert "1 skipped as part of another dataset" in peer.pull()
    assert not keys & set(stored())
    run("icar_push", "notes", peer.url, *ADMIN)
    assert keys & set(content(peer.server, user="admin")) == {str(kept.pk)}
