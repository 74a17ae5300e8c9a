"""Models whose `sync_key` is not their primary key."""

import pytest

from django_fieldspace.testing import SyncReplica
from tests.keys.api import VIEWSETS
from tests.keys.models import Board, Card, Label


@pytest.fixture(autouse=True)
def urls(mount_all):
    mount_all(**VIEWSETS)


def test_records_relations_and_tombstones_have_public_ids(ann):
    board = Board.objects.create(owner=ann.user)
    card = Card.objects.create(pk=900_001, number=7, board=board, title="a")
    card.labels.add(Label.objects.create(slug="red"))
    replica = SyncReplica(ann, "/api/sync", ["cards", "boards", "labels"], {"limit": 1, "cards.title": "a"})
    replica.assert_exact()
    assert [list(records) for records in replica.records.values()] == [["7"], [str(board.code)], ["red"]]
    assert replica.records["cards"]["7"]["board"] == str(board.code)

    Label.objects.update(slug="blue")
    replica.assert_exact()
    assert (list(replica.records["labels"]), replica.records["cards"]["7"]["labels"]) == (["blue"], ["blue"])

    Card.objects.update(title="b")
    [evicted] = replica.poll()["cards"]
    assert (evicted["id"], evicted["deleted"], replica.resyncs) == ("7", True, 0)


def test_kind_of_id_is_that_of_the_key(ann):
    described = ann.data("/api/sync/collections?collections=boards,labels,cards")
    assert [collection["id"] for collection in described.values()] == ["uuid", "client", "client"]
