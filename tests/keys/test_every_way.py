"""Public ids, paths, dependencies, sharing and soft deletion together, under every way to write and to follow."""

import os
import random
import uuid

import pytest
from django.db import transaction

from django_fieldspace.models import stamp_now
from django_fieldspace.testing import Replica, SyncReplica
from tests.keys.api import VIEWSETS
from tests.keys.models import Board, Card, Cover, Label
from tests.support.stamping import sql

pytestmark = pytest.mark.slow

SEEDS = range(int(os.environ.get("SEEDS", 2)))
STEPS = 40
IDS = {
    "boards": [str(uuid.UUID(int=number)) for number in (1, 2, 3)],
    "labels": ["red", "blue", "7"],
    "cards": ["1", "2", "3", "4"],
}
KINTO = "/buckets/default/collections/{}/records"


class Writes:
    """Random requests, as a method, a collection, an id or None, and a body."""

    def __init__(self, chance, users):
        self.chance = chance
        self.users = users

    def one(self):
        name = self.chance.choice(["boards", "boards", "cards", "cards", "cards", "labels", "covers"])
        method = self.chance.choice(["POST", "PUT", "PUT", "PATCH", "PATCH", "DELETE"])
        record_id = self.id_of(name)
        if method == "DELETE":
            return method, name, record_id, None
        body = {"data": self.data_of(name)}
        if name in ("boards", "cards") and self.chance.random() < 0.3:
            principals = self.chance.sample([f"user:{user.pk}" for user in self.users], self.chance.randint(0, 1))
            body["permissions"] = {self.chance.choice(["read", "write"]): principals}
        if method != "POST":
            return method, name, record_id, body
        if name != "covers":
            body["data"]["id"] = record_id
        return method, name, None, body

    def id_of(self, name):
        known = IDS.get(name) or [*map(str, Cover.objects.order_by("pk").values_list("pk", flat=True)), "0"]
        return self.chance.choice(known)

    def data_of(self, name):
        chance = self.chance
        if name == "covers":
            return {"card": int(self.id_of("cards")), "label": chance.choice([None, self.id_of("labels")])}
        if name != "cards":
            return {"name": chance.choice("abcd")}
        labels = sorted(Label.objects.values_list("slug", flat=True))
        return {
            "board": self.id_of("boards"),
            "title": chance.choice("ab"),
            "after": chance.choice([None, None, int(self.id_of("cards"))]),
            "labels": chance.sample(labels, chance.randint(0, len(labels))),
        }


def alone(caller, write, mount="/api", **headers):
    method, name, record_id, body = write
    collection = f"/api/{name}" if mount == "/api" else mount + KINTO.format(name)
    response = caller.send(method, f"{collection}/{record_id}" if record_id else collection, body=body, **headers)
    return response.status_code, response.json()


def batched(caller, write, atomic=False, **headers):
    method, name, record_id, body = write
    call = {"method": method, "path": f"/{name}/{record_id}" if record_id else f"/{name}", "body": body}
    response = caller.send("POST", "/api/batch", body={"requests": [call], "atomic": atomic}, **headers)
    if response.status_code != 200:
        return response.status_code, response.json()
    [answer] = response.json()["responses"]
    return answer["status"], answer["body"]


def repeated(way):
    def send_twice(caller, write):
        key = str(uuid.uuid4())
        status, first = way(caller, write, Idempotency_Key=key)
        before = tables()
        again_status, again = way(caller, write, Idempotency_Key=key)
        assert (again_status, tables()) == (status, before), write
        if status < 300 and caller.get(f"/api/{write[1]}/{first['data']['id']}").status_code == 200:
            assert again == first, write
        return status, first

    return send_twice


WAYS = {
    "alone": alone,
    "on the Kinto mount": lambda caller, write: alone(caller, write, "/v1"),
    "in a batch": batched,
    "in an atomic batch": lambda caller, write: batched(caller, write, atomic=True),
    "twice with a key": repeated(alone),
    "twice in a batch with a key": repeated(lambda *args, **headers: batched(*args, atomic=True, **headers)),
}


def tables():
    """All but stamps and primary keys, which a rollback does not give back."""
    stamp_now()
    columns = {
        Board: ["code", "owner", "name", "deleted", "sync_permissions"],
        Label: ["slug", "name"],
        Card: ["number", "board__code", "after__number", "labels__slug", "title", "deleted", "sync_permissions"],
        Cover: ["card__number", "label__slug"],
    }
    return [sorted(map(repr, model._base_manager.values_list(*names))) for model, names in columns.items()]


def effect_of(way, caller, write):
    with transaction.atomic():
        status, body = way(caller, write)
        unassigned = ("last_modified", "id") if write[1] == "covers" else ("last_modified",)
        shown = {name: value for name, value in body.get("data", {}).items() if name not in unassigned}
        effect = status, shown, tables()
        transaction.set_rollback(True)
    return effect


def change_behind_the_api(chance, users):
    board, card = chance.choice(IDS["boards"]), chance.choice(IDS["cards"])
    free_number = next(iter(set(map(int, IDS["cards"])) - set(Card.all_objects.values_list("number", flat=True))), None)
    changes = [
        lambda: Board.all_objects.filter(code=board).update(owner=chance.choice(users), name=board),
        lambda: free_number and sql("UPDATE keys_card SET number = %s WHERE number = %s", free_number, int(card)),
        lambda: Board.all_objects.filter(code=board).hard_delete(),
        lambda: Card.all_objects.filter(number=card, board__deleted=False).restore(),
    ]
    chance.choice(changes)()


def ids_by_the_orm(user):
    def sees(row, owner):
        return owner == user.pk or any(f"user:{user.pk}" in listed for listed in row.sync_permissions.values())

    return {
        "boards": {str(row.code) for row in Board.objects.all() if sees(row, row.owner_id)},
        "labels": set(Label.objects.values_list("slug", flat=True)),
        "cards": {str(row.number) for row in Card.objects.all() if sees(row, row.board.owner_id)},
        "covers": {str(row.pk) for row in Cover.objects.filter(card__board__owner=user)},
    }


class Follower:
    def __init__(self, caller):
        self.user = caller.user
        self.whole = SyncReplica(caller, "/api/sync", VIEWSETS, {"limit": 2})
        self.each = [(name, Replica(caller, f"/api/{name}", {"_limit": 2})) for name in VIEWSETS]
        self.each += [(name, Replica(caller, "/v1" + KINTO.format(name))) for name in VIEWSETS]

    def assert_exact(self):
        expected = ids_by_the_orm(self.user)
        self.whole.assert_exact()
        assert {name: set(records) for name, records in self.whole.records.items()} == expected
        for name, replica in self.each:
            replica.poll()
            assert replica.records == self.whole.records[name]


@pytest.mark.parametrize("seed", SEEDS)
def test_each_way_has_the_same_effect_and_each_follower_ends_exact(mode, ann, bob, seed):
    chance = random.Random(seed)
    users = [ann.user, bob.user]
    writes = Writes(chance, users)
    followers = [Follower(ann), Follower(bob)]
    applied = 0
    for _ in range(STEPS):
        caller = chance.choice([ann, ann, bob])
        write = writes.one()
        before = tables()
        effects = {name: effect_of(way, caller, write) for name, way in WAYS.items()}
        status, _, after = effects["alone"]
        assert effects == dict.fromkeys(WAYS, effects["alone"]), write
        assert status < 300 or (status < 500 and after == before), write

        assert chance.choice(list(WAYS.values()))(caller, write)[0] == status
        assert tables() == after, write
        applied += after != before
        if chance.random() < 0.2:
            change_behind_the_api(chance, users)
        chance.choice(followers).whole.step()
        if chance.random() < 0.3:
            chance.choice(followers).assert_exact()
    for follower in followers:
        follower.assert_exact()
    assert applied > STEPS / 10
