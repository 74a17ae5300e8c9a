"""An alarm belongs to its board's lead, while its card and board belong to a team."""

import pytest
from django.contrib.auth.models import Group

from django_fieldspace.feed import ALL_SCOPES
from tests.paths.boards import VIEWSETS, Boards
from tests.paths.models import Alarm, Board, Card
from tests.support.callers import refusal

#: Each is the key of a board in one team, and of its card, which has an alarm.
ANNS, BOBS, ANNS_OTHER = 1, 2, 3


@pytest.fixture(autouse=True)
def tree(urls, mount_all, ann, bob):
    mount_all(**VIEWSETS)
    ann.join("ours")
    for key, lead in ((ANNS, ann), (BOBS, bob), (ANNS_OTHER, ann)):
        board = Board.objects.create(pk=key, team=Group.objects.get(), lead=lead.user)
        Alarm.objects.create(card=Card.objects.create(pk=key, board=board))


def leads():
    return list(Alarm.objects.order_by("card").values_list("sync_scope_lead__username", flat=True))


def change_lead(caller, board, lead):
    return caller.send("PATCH", f"/api/boards/{board}", {"lead": lead and lead.user.pk})


@pytest.mark.parametrize("has_viewset", [True, False])
def test_a_parent_cannot_give_its_descendants_away_or_take_anothers(ann, bob, mount_all, has_viewset):
    if not has_viewset:
        mount_all(boards=Boards, cards=VIEWSETS["cards"])
    error = refusal(change_lead(ann, ANNS, bob), 403)
    assert error["message"] == "This would move its alarms to or from a lead whose alarms you may not write."
    assert error["details"]["field"] == "lead"
    refusal(change_lead(ann, ANNS, None), 403)
    refusal(change_lead(ann, BOBS, ann), 403)
    assert refusal(ann.send("PATCH", f"/api/cards/{ANNS}", {"board": BOBS}), 403)["details"]["field"] == "board"
    assert ann.send("PATCH", f"/api/cards/{ANNS}", {"board": ANNS_OTHER}).status_code == 200
    assert ann.send("PATCH", f"/api/boards/{BOBS}", {"name": "x"}).status_code == 200
    assert leads() == ["ann", "bob", "ann"]


def test_a_parent_with_nothing_below_it_moves_freely(ann, bob):
    Alarm.objects.filter(card=ANNS).delete()
    assert change_lead(ann, ANNS, bob).status_code == 200


def test_descendants_that_have_no_scope_can_be_taken(ann):
    Board.objects.filter(pk=BOBS).update(lead=None)
    assert change_lead(ann, BOBS, ann).status_code == 200
    assert leads() == ["ann", "ann", "ann"]


def test_a_hook_and_a_batch_are_held_to_it(ann, bob, mount_all):
    class Handing(Boards):
        def perform_update(self, serializer):
            serializer.save()
            Board.objects.filter(pk=serializer.instance.pk).update(lead=bob.user)

    mount_all(**VIEWSETS | {"boards": Handing})
    requests = [{"method": "PATCH", "path": f"/boards/{ANNS}", "body": {"data": {"name": "x"}}}]
    assert ann.send("POST", "/api/batch", body={"requests": requests}).json()["responses"][0]["status"] == 403
    assert leads() == ["ann", "bob", "ann"]


def test_a_record_made_over_a_deleted_one_cannot_move_what_was_left_below_it(ann):
    Card.objects.filter(pk=ANNS).delete()
    error = refusal(ann.send("PUT", f"/api/cards/{ANNS}", {"board": BOBS}), 403)
    assert "alarms" in error["message"]
    assert ann.send("PUT", f"/api/cards/{ANNS}", {"board": ANNS}).status_code == 201
    Card.objects.filter(pk=BOBS).delete()
    refusal(ann.send("PUT", f"/api/cards/{BOBS}", {"board": ANNS}), 403)
    assert leads() == ["ann", "bob", "ann"]


@pytest.mark.parametrize(("writes_all", "status"), [(True, 200), (False, 403)])
def test_the_descendants_viewset_says_where_they_may_go(ann, bob, mount_all, writes_all, status):
    class Alarms(VIEWSETS["alarms"]):
        def get_scopes(self):
            return ALL_SCOPES

        def get_writable_scopes(self):
            return ALL_SCOPES if writes_all else [self.request.user]

    mount_all(**VIEWSETS | {"alarms": Alarms})
    assert change_lead(ann, ANNS, bob).status_code == status


def test_a_viewset_can_allow_handing_over(ann, bob, mount_all):
    mount_all(**VIEWSETS | {"boards": type("Handing", (Boards,), {"unscoped_relations": ["lead"]})})
    assert change_lead(ann, ANNS, bob).status_code == 200
    assert leads() == ["bob", "bob", "ann"]
