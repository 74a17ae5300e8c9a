"""A sync follows changes of access without sending a collection again."""

import random

import pytest
from asgiref.sync import sync_to_async
from django.contrib.auth.models import Group

from django_fieldspace.testing import SyncReplica
from tests.support.callers import ids
from tests.support.consumers import event_source, on_event_loop
from tests.testapp.models import Doc, Tag, Task

pytestmark = pytest.mark.django_db(transaction=True)

TEAMS = ["red", "blue", "green"]


@pytest.fixture
def tasks(ann):
    """The ids of each team's three tasks. She is in the red team."""
    ann.join("red")
    return {team: [str(Task.objects.create(team=team).pk) for _ in range(3)] for team in TEAMS}


@pytest.mark.parametrize("limit", [1, 100])
def test_only_the_rows_gained_and_lost_are_sent(ann, tasks, limit):
    Tag.objects.create(code="a")
    replica = SyncReplica(ann, "/api/sync", ["tags", "tasks"], {"limit": limit})
    replica.poll()
    ann.join("red", "blue")
    assert {name: ids(changes) for name, changes in replica.poll().items()} == {"tasks": tasks["blue"]}
    ann.join("blue")
    assert [(change["id"], change["deleted"]) for change in replica.poll()["tasks"]] == [
        (key, True) for key in tasks["red"]
    ]
    replica.assert_exact()
    assert replica.resyncs == 0


def test_loss_is_a_reset_where_a_tombstone_would_show_a_strangers_id(ann, tasks):
    replica = SyncReplica(ann, "/api/sync", ["tags", "tasks"])
    replica.poll()
    ann.join("blue")
    Task.objects.create(team="red")
    assert {name: ids(changes) for name, changes in replica.poll().items()} == {"tasks": tasks["blue"]}
    assert replica.resyncs == 1


@pytest.mark.parametrize("seed", range(4))
def test_replica_is_exact_though_access_changes_between_its_pages(ann, bob, tasks, seed):
    chance = random.Random(seed)
    groups = [Group.objects.get_or_create(name=team)[0] for team in TEAMS]
    docs = [Doc.objects.create(pk=str(number), owner=bob.user) for number in range(4)]

    def some_tasks():
        return Task.objects.filter(pk=chance.choice(list(Task.objects.order_by("pk"))).pk)

    def share():
        readers = [f"group:{group.pk}" for group in chance.sample(groups, chance.randint(0, 2))]
        body = {"permissions": {"read": readers}}
        assert bob.send("PATCH", f"/api/docs/{chance.choice(docs).pk}", body=body).status_code == 200

    replica = SyncReplica(ann, "/api/sync", ["docs", "tasks"], {"limit": 2, "tasks.title": ""})
    moves = [
        lambda: ann.join(*chance.sample(TEAMS, chance.randint(0, 3))),
        lambda: some_tasks().update(team=chance.choice(TEAMS)),
        lambda: some_tasks().update(title=chance.choice(["", "filtered out"])),
        lambda: some_tasks().delete() and Task.objects.create(team=chance.choice(TEAMS)),
        share,
    ]
    held = set()
    for step in range(500):
        if step >= 50 and len(held) == 2:  # Some seeds take longer to give the caller a doc.
            break
        chance.choice(moves)()
        replica.step()
        if not replica.has_more:
            replica.assert_exact()
            held.update(name for name, records in replica.records.items() if records)
    assert held == {"docs", "tasks"}


@on_event_loop
async def test_stream_catches_up_when_another_request_finds_the_change(ann, tasks):
    async def join(*teams):
        await sync_to_async(ann.join)(*teams)
        await sync_to_async(ann.data)("/api/tasks")

    async with event_source("/api/sync/stream?collections=tasks", ann) as stream:
        await stream.next()
        await join("red", "blue")
        gained = (await stream.records())["tasks"]
        await join("blue")
        lost = (await stream.records())["tasks"]
    assert (gained["reset"], ids(gained["changes"])) == (False, tasks["blue"])
    assert (lost["reset"], ids(lost["changes"])) == (False, tasks["red"])
