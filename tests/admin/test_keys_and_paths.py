"""Models with a sync_key and a scope path."""

import pytest

from django_fieldspace.testing import Replica
from tests.admin.sites import Synced, form_of, page_of, refusing, restore
from tests.keys.models import Board, Card, Cover
from tests.testapp.api import viewset_for


@pytest.fixture
def card(ann, serve):
    serve({Board: Synced, Card: Synced, Cover: Synced}, cards=viewset_for(Card))
    first = Card.objects.create(number=0, board=Board.objects.create(owner=ann.user))
    return Card.objects.create(number=700, board=first.board, after=first)


def fields_of(card, **changed):
    return {"number": card.number, "board": card.board_id, "after": card.after_id, **changed}


def test_pages_leave_the_paths_column_out(root, card):
    for url in (page_of(Card), f"{page_of(Card)}add/", form_of(card), form_of(Cover.objects.create(card=card))):
        page = root.get(url)
        assert (page.status_code, "sync_scope" in page.text) == (200, False)


def test_move_to_another_parent_and_sharing_reach_clients_under_the_public_id(root, ann, bob, card):
    anns, bobs = Replica(ann, "/api/cards"), Replica(bob, "/api/cards")
    moved = fields_of(card, board=Board.objects.create(owner=bob.user).pk)
    for fields, expected in [(moved, {"0"}), (moved | {"shared_read": f"user:{ann.user.pk}"}, {"0", "700"})]:
        anns.poll()
        assert root.post(form_of(card), fields).status_code == 302
        anns.poll()
        bobs.poll()
        assert (set(anns.records), set(bobs.records)) == (expected, {"700"})


def test_deleting_and_restoring_a_parent_reaches_clients_and_asks_about_children(root, ann, serve, card):
    replica = Replica(ann, "/api/cards")
    replica.poll()
    root.post(f"{page_of(Board)}{card.board_id}/delete/", {"post": "yes"})
    replica.poll()
    assert replica.records == {}
    assert "Its board is deleted too" in root.get(form_of(card)).text
    serve({Board: Synced, Card: refusing("restore", card)})
    assert restore(root, card.board).status_code == 403
    serve({Board: Synced, Card: Synced}, cards=viewset_for(Card))
    restore(root, card.board)
    replica.poll()
    assert set(replica.records) == {"0", "700"}


def test_deleted_records_public_id_cannot_be_taken(root, card):
    card.delete()
    assert "A deleted card has this number" in root.post(f"{page_of(Card)}add/", fields_of(card)).text


def test_public_id_that_is_not_editable_is_still_shown(root, card, monkeypatch):
    monkeypatch.setattr(Board._meta.get_field("code"), "editable", False)
    assert f'<div class="readonly">{card.board.code}</div>' in root.get(form_of(card.board)).text
