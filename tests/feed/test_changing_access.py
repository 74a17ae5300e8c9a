"""Followers who page while rows and memberships change end up with what the ORM says that they may see."""

import datetime
import random

import pytest
from django.contrib.auth.models import Group

from django_fieldspace import feed
from django_fieldspace.feed import Audience, Feed, ResyncRequired
from django_fieldspace.models.tables import Tombstone
from django_fieldspace.testing import Replica, SyncReplica
from tests.paths.api import viewset_for
from tests.paths.models import Comment, Project, Task

pytestmark = [pytest.mark.django_db, pytest.mark.slow]
STEPS = 100


class World:
    """Comments that a user sees through a team, through a grant to a team, or through one to themselves."""

    def __init__(self, user, chance):
        self.user = user
        self.chance = chance
        self.tasks = {}
        #: Each id that a poll from the start could have shown at some moment.
        self.revealable = set()
        for _ in range(4):
            self.found_team()

    def teams(self):
        return list(self.user.groups.values_list("pk", flat=True))

    def principals(self):
        return [f"user:{self.user.pk}", *(f"group:{team}" for team in self.teams())]

    def visible(self):
        teams = set(self.teams())
        principals = set(self.principals())
        rows = Comment.objects.values_list("pk", "text", "task__project__team", "sync_permissions")
        return {
            str(key): text
            for key, text, team, permissions in rows
            if team in teams or principals & set(permissions.get("read", ()))
        }

    def change(self):
        weights = {self.create: 6, self.edit: 2, self.move: 2, self.share: 3, self.delete: 1}
        weights |= {self.join: 3, self.leave: 3, self.found_team: 0.4, self.close_team: 0.4, self.purge: 0.2}
        [action] = self.chance.choices(list(weights), list(weights.values()))
        action()
        audiences = [f"scope:{team}" for team in self.teams()] + [f"principal:{name}" for name in self.principals()]
        tombstones = Tombstone.objects.filter(model="paths.comment", audience__in=audiences)
        self.revealable |= {*self.visible(), *tombstones.values_list("record_id", flat=True)}

    def any_team(self):
        return self.chance.choice(list(self.tasks))

    def any_comment(self):
        keys = list(Comment.objects.order_by("pk").values_list("pk", flat=True))
        return Comment.objects.filter(pk=self.chance.choice(keys or [0]))

    def create(self):
        Comment.objects.create(task=self.tasks[self.any_team()])

    def edit(self):
        self.any_comment().update(text=str(self.chance.random()))

    def move(self):
        self.any_comment().update(task=self.tasks[self.any_team()])

    def share(self):
        names = [f"user:{self.user.pk}", *(f"group:{team}" for team in self.tasks)]
        readers = self.chance.sample(names, self.chance.randrange(3))
        self.any_comment().update(sync_permissions={"read": readers})

    def delete(self):
        self.any_comment().delete()

    def join(self):
        self.user.groups.add(self.any_team())

    def leave(self):
        self.user.groups.remove(self.any_team())

    def found_team(self):
        team = Group.objects.create(name=str(self.chance.random()))
        self.tasks[team.pk] = Task.objects.create(project=Project.objects.create(team=team))
        self.user.groups.add(team)

    def close_team(self):
        if self.teams() and len(self.tasks) > 2:
            team = self.chance.choice(sorted(self.teams()))
            Group.objects.filter(pk=team).delete()
            del self.tasks[team]

    def purge(self):
        feed.purge(Comment, datetime.timedelta(0))


class Poller:
    """It sometimes forgets a walk that it has begun, and keeps what that gave it."""

    def __init__(self, caller, url, chance, **params):
        self.replica = Replica(caller, url, params)
        self.chance = chance

    def step(self):
        old = self.replica
        if old.cursor != "0" and self.chance.random() < 0.1:
            self.replica = Replica(old.client, old.url, old.params)
            vars(self.replica).update(records=old.records, cursor=old.cursor, resyncs=old.resyncs)
        return [record["id"] for record in self.replica.step()]

    def finish(self):
        sent = [record["id"] for record in self.replica.poll()]
        return sent, {key: record["text"] for key, record in self.replica.records.items()}


class Syncer:
    def __init__(self, caller):
        self.replica = SyncReplica(caller, "/api/sync", ["comments"], {"limit": 1})

    def step(self):
        return [record["id"] for record in self.replica.step().get("comments", ())]

    def finish(self):
        sent = [record["id"] for record in self.replica.poll().get("comments", ())]
        return sent, {key: record["text"] for key, record in self.replica.records["comments"].items()}


class Follower:
    """Reads in order of position. With ``by_number`` it sometimes resumes as a stream's client does."""

    def __init__(self, world, limit, by_number=False):
        self.world = world
        self.limit = limit
        self.by_number = by_number
        self.records = {}
        self.cursor = 0
        self.has_more = False

    def step(self):
        audience = Audience(self.world.teams(), "follower", self.world.principals())
        if self.by_number and self.cursor and self.world.chance.random() < 0.2:
            self.cursor = int(str(self.cursor).split(".")[1])
        try:
            page = Feed(Comment, audience).changes(self.cursor, limit=self.limit)
        except ResyncRequired:
            self.records = {}
            page = Feed(Comment, audience).changes(limit=self.limit)
        for change in page.changes:
            self.records.pop(str(change.id), None)
            if change.row:
                self.records[str(change.id)] = change.row.text
        self.cursor = page.cursor
        self.has_more = page.has_more
        sent = [str(change.id) for change in page.changes]
        assert len(sent) == len(set(sent))
        return sent

    def finish(self):
        sent = self.step()
        while self.has_more:
            sent += self.step()
        return sent, self.records


@pytest.mark.parametrize("seed", range(2))
def test_followers_are_exact_and_learn_no_id_that_was_never_theirs(ann, mount_all, seed):
    chance = random.Random(seed)
    world = World(ann.user, chance)
    mount_all(comments=viewset_for(Comment))
    url = "/api/comments"
    followers = [
        Poller(ann, url, chance, _limit=2),
        Poller(ann, url, chance, _limit=3, _sort="id", _evict="true"),
        Syncer(ann),
        Follower(world, 1),
        Follower(world, 2, by_number=True),
    ]
    for step in range(STEPS):
        world.change()
        for follower in followers:
            if chance.random() < 0.4:
                assert set(follower.step()) <= world.revealable
            if chance.random() < 0.1 or step == STEPS - 1:
                sent, held = follower.finish()
                assert held == world.visible()
                assert set(sent) <= world.revealable
