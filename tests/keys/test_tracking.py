"""Triggers follow the sync_key, whoever writes."""

import random
import uuid

import pytest
from django.core.management import call_command
from django.db import transaction

from django_fieldspace.feed import Audience, Feed
from django_fieldspace.models.tables import Grant
from django_fieldspace.testing import Replica
from tests.keys.api import VIEWSETS
from tests.keys.models import Board, Card, Cover, Label
from tests.support.callers import ids
from tests.support.stamping import replaced, sql


def news(replica):
    return sorted((change["id"], change.get("deleted", False)) for change in replica.poll())


def caught_up(caller, name):
    replica = Replica(caller, f"/api/{name}")
    replica.poll()
    return replica


def test_a_changed_key_is_a_tombstone_and_a_new_record_and_restamps_who_refers_to_it(mode, ann, cards):
    first, second = cards
    label = Label.objects.create(slug="old")
    second.labels.add(label)
    cover = Cover.objects.create(card=first, label=label)
    replicas = {name: caught_up(ann, name) for name in VIEWSETS}

    sql("UPDATE keys_label SET name = 'unseen by others'")
    assert [news(replicas[name]) for name in ("labels", "cards", "covers")] == [[("old", False)], [], []]

    sql("UPDATE keys_label SET slug = 'new'")
    assert news(replicas["labels"]) == [("new", False), ("old", True)]
    assert [record["labels"] for record in replicas["cards"].poll()] == [["new"]]
    assert [record["label"] for record in replicas["covers"].poll()] == ["new"]

    sql("UPDATE keys_card SET number = 5 WHERE id = %s", first.pk)
    assert news(replicas["cards"]) == [("5", False), (str(second.number), False), (str(first.number), True)]
    replicas["covers"].poll()
    assert replicas["covers"].records[str(cover.pk)]["card"] == 5


def test_a_changed_primary_key_is_the_same_record(mode, ann):
    Label.objects.create(slug="a")
    replica = caught_up(ann, "labels")
    sql("UPDATE keys_label SET id = id + 1000")
    assert news(replica) == [("a", False)]


def test_a_share_follows_a_changed_key_and_ends_with_a_tombstone(mode, ann, bob, board):
    Board.objects.update(sync_permissions={"read": [f"user:{bob.user.pk}"]})
    replica = caught_up(bob, "boards")
    assert list(replica.records) == [str(board.code)]
    code = uuid.uuid4()
    Board.objects.update(code=code)
    assert news(replica) == sorted([(str(board.code), True), (str(code), False)])
    assert [uuid.UUID(held) for held in Grant.objects.values_list("record_id", flat=True)] == [code]
    Board.objects.update(sync_permissions={})
    assert news(replica) == [(str(code), True)]


def test_the_feed_gives_ids_of_the_keys_type(ann, board):
    feed = Feed(Board, Audience([ann.user]))
    page = feed.changes()
    assert [(change.id, change.row) for change in page.changes] == [(board.code, board)]
    board.hard_delete()
    assert [(change.id, change.deleted) for change in feed.changes(page.cursor).changes] == [(board.code, True)]


@pytest.mark.sqlite
def test_a_row_that_is_replaced_under_its_primary_key_leaves_a_tombstone(ann):
    label = Label.objects.create(slug="old")
    replica = caught_up(ann, "labels")
    sql("INSERT OR REPLACE INTO keys_label (id, slug, name) VALUES (%s, 'new', '')", label.pk)
    assert news(replica) == [("new", False), ("old", True)]


@pytest.mark.postgresql
def test_a_table_that_is_partitioned_by_its_key_is_tracked(mode, ann):
    creation = """
        CREATE TABLE keys_label (LIKE aside INCLUDING DEFAULTS, UNIQUE (slug)) PARTITION BY LIST (slug);
        CREATE TABLE doc_a PARTITION OF keys_label FOR VALUES IN ('a');
        CREATE TABLE doc_rest PARTITION OF keys_label DEFAULT"""
    with replaced("keys_label", creation):
        call_command("migrate", verbosity=0)
        Label.objects.create(pk=1, slug="a")
        replica = caught_up(ann, "labels")
        sql("UPDATE keys_label SET slug = 'b'")
        assert news(replica) == [("a", True), ("b", False)]
        sql("DELETE FROM doc_rest")
        assert (news(replica), replica.resyncs) == ([("b", True)], 0)


@pytest.mark.parametrize("seed", [1, 2])
def test_replicas_stay_exact_through_any_writes(mode, ann, bob, seed):
    chance = random.Random(seed)
    users = [ann.user, bob.user]
    boards = [Board.objects.create(owner=user).pk for user in (*users, ann.user)]
    labels = [Label.objects.create(slug=slug).pk for slug in "ab"]

    def board():
        return Board.all_objects.filter(pk=chance.choice(boards))

    def card():
        return Card.all_objects.filter(number=chance.randrange(6))

    def free_number():
        return chance.choice(sorted(set(range(7)) - set(Card.all_objects.values_list("number", flat=True))))

    def add_card():
        values = {"board": board().get(), "after": card().first()}
        if Card.all_objects.count() < 6:
            Cover.objects.create(card=Card.objects.create(number=free_number(), **values), label_id=labels[0])

    def swap_labels():
        one, other = Label.objects.order_by("pk")
        for row, slug in ((one, "spare"), (other, one.slug), (one, other.slug)):
            Label.objects.filter(pk=row.pk).update(slug=slug)

    def permissions():
        return {"read": [f"user:{user.pk}" for user in users if chance.random() < 0.6]}

    writes = [
        add_card,
        add_card,
        swap_labels,
        lambda: board().update(code=uuid.UUID(int=chance.getrandbits(128))),
        lambda: board().update(owner=chance.choice(users)),
        lambda: board().update(sync_permissions=permissions()),
        lambda: board().delete(),
        lambda: board().restore(),
        lambda: card().update(number=free_number()),
        lambda: card().update(number=free_number(), board=board().get(), sync_permissions=permissions()),
        lambda: card().update(sync_permissions=permissions()),
        lambda: card().delete(),
        lambda: card().restore(),
        lambda: card().hard_delete(),
        lambda: [row.labels.set(chance.sample(labels, 1)) for row in card()],
    ]
    replicas = [Replica(caller, f"/api/{name}", {"_limit": 3}) for caller in (ann, bob) for name in VIEWSETS]
    for _ in range(4):
        add_card()
    for _ in range(20):
        with transaction.atomic():
            for write in chance.choices(writes, k=4):
                write()
        for replica in chance.sample(replicas, 4):
            replica.assert_exact()
        chance.choice(replicas).step()
    for replica in replicas:
        replica.assert_exact()
    owned = Card.objects.filter(board__owner=ann.user).values_list("number", flat=True)
    assert set(map(str, owned)) <= set(ids(ann.everything("/api/cards")))
    assert sum(replica.resyncs for replica in replicas) == 0
