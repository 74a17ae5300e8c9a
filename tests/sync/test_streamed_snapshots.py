"""Each checkpoint of a shared stream is one snapshot, while writes and changes of membership race."""

import random
import time

import pytest
from django.contrib.auth.models import Group, User
from django.db import transaction
from django.db.models import F

from tests.paths import api as paths_api
from tests.paths import models as paths
from tests.support.callers import Caller
from tests.support.stamping import MODES, stamping
from tests.support.threads import in_parallel
from tests.sync.test_snapshots import orphans_in
from tests.testapp.api import TaskViewSet, viewset_for
from tests.testapp.models import Item, Task

pytestmark = pytest.mark.slow


def repeating(write, seed, times=60):
    def run():
        chance = random.Random(seed)
        for _ in range(times):
            write(chance)
            time.sleep(chance.random() / 20)

    return run


def members(count, *teams):
    callers = [Caller(User.objects.create(username=str(number))) for number in range(count)]
    for caller in callers:
        caller.join(*teams, f"own {caller.user}")
    return callers


def checkpoints(copy):
    while not copy.events.empty():
        assert copy.step().name == "changes"
        if not copy.has_more:
            yield


@pytest.mark.parametrize("seed", [0])
@pytest.mark.parametrize("mode", MODES)
def test_sum_holds_and_no_child_lacks_its_parent_at_each_checkpoint(streams, mount_all, mode, seed):
    mount_all(**paths_api.VIEWSETS, items=viewset_for(Item), sums=TaskViewSet)
    callers = members(4, "all", "a")
    teams = [Group.objects.get_or_create(name=name)[0] for name in "abc"]
    projects = [paths.Project.objects.create(team=team) for team in teams]
    paths.Task.objects.bulk_create(paths.Task(project=project) for project in projects)
    Task.objects.create(team="all", number=400)
    Item.objects.create(age=400)

    @transaction.atomic
    def transfer(chance):
        amount = chance.randint(-9, 9)
        Task.objects.update(number=F("number") - amount)
        Item.objects.update(age=F("age") + amount)

    def hand_over(chance):
        paths.Project.objects.filter(pk=chance.choice(projects).pk).update(team=chance.choice(teams))

    def join_or_leave(chance):
        if chance.random() < 0.3:
            chance.choice(callers).join("all", *chance.sample("abc", chance.randint(1, 2)))

    with stamping(mode, Task, Item):
        url = "/api/sync/stream?collections=tasks,sums,projects,items&limit="
        copies = [streams.open(caller, url + limit) for caller in callers for limit in ("3", "1000")]
        writers = (transfer, hand_over, join_or_leave)
        streams.measure(lambda: in_parallel(*(repeating(write, seed + n) for n, write in enumerate(writers))))
        for caller in callers:
            streams.recheck(caller)
        streams.settle()
        for copy in copies:
            for _ in checkpoints(copy):
                [task], [item] = copy.records["sums"].values(), copy.records["items"].values()
                assert task["number"] + item["age"] == 800
                assert orphans_in(copy, "tasks", "project", "projects") == []
                assert len(copy.records["tasks"]) == len(copy.records["projects"])
            for name, held in copy.records.items():
                assert held == {record["id"]: record for record in copy.caller.everything(f"/api/{name}")}
        streams.close()
    assert streams.routed >= len(copies), "Too few events were shared to show anything."


@pytest.mark.parametrize("seed", [0])
@pytest.mark.parametrize("url", ["/api/sync/stream?collections=tasks", "/api/tasks/stream"])
def test_member_who_leaves_among_writes_gets_none_from_after_that(streams, url, seed):
    """Each write says who had left before it."""
    callers = members(6, "all")
    task = Task.objects.create(team="all")
    copies = [streams.open(caller, url) for caller in callers]
    left = []

    def write(chance):
        if len(left) < 5 and chance.random() < 0.15:
            caller = callers[len(left)]
            caller.join()
            left.append(f"<{caller.user}>")
        Task.objects.filter(pk=task.pk).update(title="".join(left), number=chance.randrange(10**9))

    streams.measure(repeating(write, seed))
    assert left
    for copy in copies:
        name = f"<{copy.caller.user}>"
        assert name not in str(copy.drain())
        [held] = copy.records.values()
        assert [task["title"] for task in held.values()] == ([] if name in left else ["".join(left)])
