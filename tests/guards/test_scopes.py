"""Who may write where, who stays a writer, and what they may share."""

import time

import pytest
from django.contrib.auth.models import Group
from rest_framework.decorators import action
from rest_framework.response import Response

from django_fieldspace.models import principal_of
from django_fieldspace.testing import Replica
from tests.guards.models import Card
from tests.support.callers import ids, refusal
from tests.testapp.api import viewset_for
from tests.testapp.models import Doc, Memo, Note


class Cards(viewset_for(Card, ["team", "title"], allow_collection_delete=True)):
    def get_scopes(self):
        return self.request.user.groups.values_list("name", flat=True)

    def get_writable_scopes(self):
        return [*(team for team in self.get_scopes() if not team.startswith("read")), "not theirs"]

    @action(detail=True, methods=["post"])
    def clear(self, request, pk):
        card = self.get_writable_object()
        card.title = ""
        card.save()
        return Response({})


@pytest.fixture
def url(mount, bob):
    bob.join("read", "write")
    return mount(Cards)


def test_read_only_member_reads_and_writes_nothing(url, bob):
    card = Card.objects.create(team="read", title="kept")
    at = f"{url}/{card.pk}"
    assert (bob.data(at)["title"], bob.get(at).json()["permissions"]) == ("kept", {})
    for method, target in (("PUT", at), ("PATCH", at), ("DELETE", at), ("POST", f"{at}/clear")):
        assert "only read" in refusal(bob.send(method, target, {}), 403)["message"]
    assert bob.send("DELETE", url).json()["data"] == []
    card.delete()
    refusal(bob.send("PUT", at, {"team": "write"}), 400)
    assert list(Card.all_objects.values_list("title", "deleted")) == [("kept", True)]


@pytest.mark.parametrize("team", ["read", "not theirs"])
def test_record_is_placed_only_in_a_scope_that_is_both_visible_and_writable(url, bob, team):
    refusal(bob.send("POST", url, {"team": team}), 403)
    card = bob.create(url, title="x")
    assert card["team"] == "write"
    refusal(bob.send("PATCH", f"{url}/{card['id']}", {"team": team}), 403)
    assert bob.send("POST", f"{url}/{card['id']}/clear").status_code == 200


def test_read_only_member_can_be_granted_one_record(url, bob):
    card = Card.objects.create(team="read")
    card.grant("write", bob.user)
    assert bob.send("PATCH", f"{url}/{card.pk}", {"title": "x"}).json()["data"]["team"] == "read"
    assert ids(bob.send("DELETE", url).json()["data"]) == [str(card.pk)]


def test_change_of_writable_scopes_leaves_cursors_alone(url, bob, monkeypatch):
    replica = Replica(bob, url)
    replica.poll()
    monkeypatch.setattr(Cards, "get_writable_scopes", lambda self: [])
    replica.poll()
    assert replica.resyncs == 0


def test_editor_who_leaves_the_team_keeps_nothing(url, bob):
    at = f"{url}/{bob.create(url)['id']}"
    edited = bob.send("PATCH", at, {"title": "x"}).json()
    assert edited["permissions"] == {"write": [principal_of(bob.user)]}
    assert bob.send("PUT", at, body=edited).status_code == 200
    bob.join()
    for method in ("GET", "PATCH", "DELETE"):
        refusal(bob.send(method, at, body={"permissions": {"read": ["a"]}}), 404)


def test_editor_who_leaves_the_group_that_it_is_shared_with_keeps_nothing(ann, bob):
    bob.join("editors")
    Doc.objects.create(pk="d", owner=ann.user).grant("write", Group.objects.get())
    assert bob.send("PUT", "/api/docs/d", body=bob.get("/api/docs/d").json()).status_code == 200
    bob.join()
    refusal(bob.get("/api/docs/d"), 404)


def test_editors_own_grant_outlives_their_edit(url, bob):
    card = Card.objects.create(team="write")
    card.grant("write", bob.user)
    bob.send("PUT", f"{url}/{card.pk}", body=bob.get(f"{url}/{card.pk}").json())
    bob.join()
    assert bob.get(f"{url}/{card.pk}").status_code == 200


def test_each_added_principal_is_asked_about(ann, mount):
    asked = []

    def can_share_with(self, principal):
        asked.append(principal)
        return not principal.startswith("system.")

    url = mount(viewset_for(Doc, can_share_with=can_share_with))
    everyone = {"data": {}, "permissions": {"read": ["system.Everyone"]}}
    assert refusal(ann.send("POST", url, body=everyone), 403)["details"] == {"principal": "system.Everyone"}
    Doc.objects.create(pk="d", owner=ann.user).grant("read", "system.Everyone")
    asked.clear()
    lists = {"read": ["system.Everyone", "a"], "write": [principal_of(ann.user)]}
    assert ann.send("PATCH", f"{url}/d", body={"permissions": lists}).status_code == 200
    assert asked == ["a"]
    upgrade = [{"op": "add", "path": "/permissions/write/system.Everyone"}]
    refusal(ann.send("PATCH", f"{url}/d", body=upgrade, content_type="application/json-patch+json"), 403)


def test_made_up_principals_leave_a_bounded_number_of_tombstones(ann, settings):
    settings.FIELDSPACE = {"MAX_PRINCIPALS_PER_RECORD": 25}
    url = f"/api/memos/{ann.create('/api/memos')['id']}"

    def share(round):
        return ann.send("PATCH", url, body={"permissions": {"read": [f"{round}.{n}" for n in range(10)]}})

    assert [share(round).status_code for round in (1, 2)] == [200, 200]
    assert "MAX_PRINCIPALS_PER_RECORD" in refusal(share(3), 400)["message"]
    assert share(1).status_code == 200
    assert ann.send("PATCH", url, body={"permissions": {"read": []}}).status_code == 200
    assert Memo.objects.get().sync_permissions == {"write": [principal_of(ann.user)]}


@pytest.mark.parametrize("ahead", [-(10**9), 10**6, 10**12])
def test_forced_stamps_can_be_turned_off(ann, mount, ahead):
    url = mount(viewset_for(Note, ["text"], allow_forced_stamps=False))
    forced = int(time.time() * 1000) + ahead
    record = ann.create(url, last_modified=forced)
    at = f"{url}/{record['id']}"
    written = [
        record,
        ann.send("PUT", at, {"last_modified": forced}).json()["data"],
        ann.send("DELETE", f"{at}?last_modified={forced}").json()["data"],
    ]
    assert all(abs(item["last_modified"] - time.time() * 1000) < 10**5 for item in written)
