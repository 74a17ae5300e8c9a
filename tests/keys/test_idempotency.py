"""Idempotency-Key on records whose id is not their primary key."""

import uuid

import pytest

from tests.keys.api import serializer_for, viewset_for
from tests.keys.models import Board, Card, Label


def twice(caller, method, url, data=None, **options):
    first, again = (caller.send(method, url, data, Idempotency_Key="once", **options) for _ in range(2))
    assert first.status_code < 300, first.content
    assert (again.status_code, again["Idempotent-Replayed"]) == (first.status_code, "true")
    return first.json(), again.json()


@pytest.mark.parametrize("name", ["boards", "labels", "cards"])
def test_repeated_create_gives_the_record_whatever_the_type_of_its_id(ann, board, name):
    data = {
        "boards": {"id": str(uuid.uuid4()), "name": "New"},
        "labels": {"id": "red", "name": "Red"},
        "cards": {"id": 900_007, "board": str(board.code)},
    }[name]
    first, again = twice(ann, "POST", f"/api/{name}", data)
    assert again == first
    assert again["data"] == ann.data(f"/api/{name}/{data['id']}")


def test_repeated_atomic_batch_gives_the_records(ann):
    code = str(uuid.uuid4())
    requests = [
        {"method": "POST", "path": "/boards", "body": {"data": {"id": code}}},
        {"method": "PUT", "path": "/labels/red", "body": {"data": {}}},
        {"method": "POST", "path": "/cards", "body": {"data": {"id": 900_007, "board": code, "labels": ["red"]}}},
    ]
    first, again = twice(ann, "POST", "/api/batch", body={"atomic": True, "requests": requests})
    assert again == first
    assert (Board.objects.count(), Label.objects.count(), Card.objects.count()) == (1, 1, 1)


@pytest.fixture
def titled_cards(mount_all):
    """Shows only cards with a title, so a write can hide its own record."""
    narrowed = {"queryset": Card.objects.exclude(title="")}
    mount_all(cards=viewset_for(serializer_for(Card, ["title"]), **narrowed))


@pytest.mark.parametrize("title", ["shown", ""])
def test_repeat_withholds_a_lost_record_though_the_caller_has_the_row_with_that_primary_key(
    ann, bob, cards, titled_cards, title
):
    lost, _ = cards
    first, again = twice(ann, "PATCH", f"/api/cards/{lost.number}", {"title": title})
    assert again == first

    Card.objects.filter(pk=lost.pk).update(board=Board.objects.create(owner=bob.user))
    later = ann.send("PATCH", f"/api/cards/{lost.number}", {"title": title}, Idempotency_Key="once")
    assert later.json()["data"] == {"id": "900002", "last_modified": first["data"]["last_modified"], "deleted": True}
