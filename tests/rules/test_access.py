"""What rules and declared scopes let a caller read and write, on each way in."""

import uuid

import pytest
from django.contrib.auth.models import Group, User
from django.core.exceptions import ImproperlyConfigured
from django.core.management import call_command
from django.db import transaction
from rest_framework import permissions

from django_fieldspace.checks.database import check_triggers
from django_fieldspace.feed import ALL_SCOPES, Audience, Feed
from django_fieldspace.models.tables import Grant, Tombstone
from django_fieldspace.testing import Replica
from tests.rules.api import VIEWSETS, viewset_for
from tests.rules.models import Berth, Chart, Club, Crew, Log, Member, Permit, Route
from tests.support.callers import Caller, ids, refusal
from tests.support.stamping import replaced, sql

pytestmark = pytest.mark.django_db


def club_of(caller, role="officer"):
    club = Club.objects.create()
    Member.objects.create(club=club, user=caller.user, role=role)
    return club


def crewed(caller, role, **fields):
    route = Route.objects.create(**fields)
    Crew.objects.create(route=route, user=caller.user, role=role)
    return route


def patch(caller, row, body):
    return caller.send("PATCH", f"/api/{row._meta.model_name}s/{row.pk}", body=body)


def founding(role="officer"):
    def perform_create(self, serializer):
        Member.objects.create(club=serializer.save(), user=self.request.user, role=role)

    return viewset_for(Club, perform_create=perform_create)


# Reading


def test_mine_or_public_or_shared_with_me_arrive_and_nothing_else(ann, bob):
    replica = Replica(ann, "/api/routes")
    replica.poll()
    seen = [Route.objects.create(skipper=ann.user), Route.objects.create(published=True), crewed(ann, "")]
    Route.objects.create(skipper=bob.user).delete()
    Route.objects.create(skipper=bob.user)
    assert sorted(ids(replica.poll())) == sorted(str(route.pk) for route in seen)
    assert sorted(ids(ann.data("/v1/buckets/default/collections/routes/records"))) == sorted(replica.records)


def test_tombstone_comes_only_when_the_last_way_in_goes(ann):
    route = crewed(ann, "", published=True)
    replica = Replica(ann, "/api/routes")
    replica.poll()
    sql("DELETE FROM rules_crew")
    assert [change.get("deleted") for change in replica.poll()] == [None]
    sql("UPDATE rules_route SET published = %s", False)
    assert [(change["id"], change["deleted"]) for change in replica.poll()] == [(str(route.pk), True)]


def test_bulk_update_of_a_catalogue_is_one_change_for_whoever_uses_one_row(ann):
    charts = Chart.objects.bulk_create(Chart() for _ in range(300))
    Route.objects.create(skipper=ann.user).charts.add(charts[7])
    replica = Replica(ann, "/api/charts")
    replica.poll()
    Chart.objects.update(name="revised")
    assert ids(replica.poll()) == [str(charts[7].pk)]
    Chart.objects.exclude(pk=charts[7].pk).update(name="again")
    assert ann.get("/api/charts", headers={"If-None-Match": replica.cursor}).status_code == 304


def test_only_a_rule_for_everyone_reaches_someone_who_is_logged_out(mount_all):
    anyone = {"permission_classes": [permissions.AllowAny]}
    mount_all(**{name: type(name, (viewset,), anyone) for name, viewset in VIEWSETS.items()})
    Member.objects.create(club=Club.objects.create(is_open=True))
    Chart.objects.bulk_create(Chart(name=name) for name in ("100% {free}'s chart", "1000 {free}'s", "demo"))
    assert {chart["name"] for chart in Caller().data("/api/charts")} == {"100% {free}'s chart", "demo"}
    assert Caller().data("/api/clubs") == Caller().data("/api/members") == []


def test_generic_key_that_names_another_model_or_no_row_gives_nothing(ann):
    berth = Berth.objects.create(pk=1)
    Permit.objects.create(target=Club.objects.create(pk=1), user=ann.user)
    permit = Permit.objects.create(target=berth, user=ann.user)
    assert ids(ann.data("/api/berths")) == [str(berth.uid)]
    Permit.objects.filter(pk=permit.pk).update(object_pk="1 is no number")
    assert ann.data("/api/berths") == []


def test_change_that_no_rule_looks_at_restamps_nothing(ann):
    stamp = Club.objects.get(pk=club_of(ann).pk).last_modified
    User.objects.update(first_name="Ann", last_login="2030-01-01T00:00Z")
    assert Feed(Club, Audience(ALL_SCOPES)).head().position == stamp


def test_feed_of_a_model_with_rules_needs_an_audience():
    with pytest.raises(TypeError, match="is scoped"):
        Feed(Club)


def test_own_principal_that_only_looks_like_a_user_gives_nothing(ann, bob, mount):
    club = club_of(bob)
    url = mount(viewset_for(Member, get_principals=lambda self: ["user:me", f"user:0{bob.user.pk}"]))
    assert ann.data(url) == []
    url = mount(viewset_for(Member, get_principals=lambda self: [f"user:{bob.user.pk}"]))
    assert [member["club"] for member in ann.data(url)] == [club.pk]


# Writing


def test_reader_by_rule_cannot_write_and_writer_cannot_change_the_scope(ann, bob):
    read, written = crewed(ann, "", skipper=bob.user), crewed(ann, "mate", skipper=bob.user)
    refusal(patch(ann, read, {"data": {"name": "x"}}), 403)
    refusal(ann.delete(f"/api/routes/{read.pk}"), 403)
    assert patch(ann, written, {"data": {"name": "x"}}).status_code == 200
    assert refusal(patch(ann, written, {"data": {"skipper": ann.user.pk}}), 403)["details"]["field"] == "skipper"
    assert list(Route.objects.filter(name="x").values_list("skipper", flat=True)) == [bob.user.pk]


def test_deleting_a_collection_takes_only_what_rules_let_write(ann, mount):
    read, written = crewed(ann, ""), crewed(ann, "mate")
    url = mount(viewset_for(Route, allow_collection_delete=True))
    assert ids(ann.delete(url).json()["data"]) == [str(written.pk)]
    assert list(Route.objects.all()) == [read]


def test_permissions_cannot_revoke_a_rule_and_do_not_outlive_it(ann, bob):
    route = crewed(ann, "mate")
    Crew.objects.create(route=route, user=bob.user)
    assert patch(ann, route, {"data": {"name": "x"}, "permissions": {"read": [], "write": []}}).status_code == 200
    assert Route.objects.get().sync_permissions == {}
    assert len(bob.data("/api/routes")) == 1
    Crew.objects.filter(user=ann.user).delete()
    assert ann.data("/api/routes") == []


def test_creator_must_be_able_to_read_a_row_that_has_only_rules(ann, mount):
    assert "could not read" in refusal(ann.send("POST", "/api/clubs", {"name": "x"}), 403)["message"]
    assert not Club.all_objects.exists()
    ann.create("/api/clubs", is_open=True)
    url = mount(founding())
    assert ann.data(f"{url}/{ann.create(url)['id']}")["is_open"] is False


def test_deleted_row_can_be_made_anew_only_by_its_writer(ann, bob, mount):
    club = Club.objects.create(is_open=True)
    Member.objects.create(club=club, user=ann.user, role="officer")
    Club.objects.update(deleted=True)
    url = f"{mount(founding())}/{club.pk}"
    assert bob.send("PUT", url, {"name": "taken"}).status_code == 400
    assert ann.send("PUT", url, {"name": "again"}).status_code == 201


def test_relation_can_point_only_at_rows_that_rules_show(ann, mount_all):
    own, hidden = club_of(ann, role=""), Club.objects.create()
    for viewsets in (VIEWSETS, {"routes": VIEWSETS["routes"]}):
        mount_all(**viewsets)
        ann.create("/api/routes", club=own.pk)
        assert "does not exist" in refusal(ann.send("POST", "/api/routes", {"club": hidden.pk}), 400)["message"]


def test_relation_to_a_model_with_declared_scopes_needs_no_viewset(ann, mount_all):
    mount_all(logs=VIEWSETS["logs"])
    own, hidden = Berth.objects.create(club=club_of(ann)), Berth.objects.create(club=Club.objects.create())
    ann.create("/api/logs", berth=str(own.uid))
    refusal(ann.send("POST", "/api/logs", {"berth": str(hidden.uid)}), 400)


# Declared scopes


def test_caller_writes_only_in_the_scopes_whose_rows_they_may_write(ann):
    led, joined = club_of(ann), club_of(ann, role="")
    assert {member["club"] for member in ann.data("/api/members")} == {led.pk, joined.pk}
    assert ann.create("/api/berths", club=led.pk)["club"] == led.pk
    refusal(ann.send("POST", "/api/berths", {"club": joined.pk}), 403)
    refusal(patch(ann, joined.members.get(), {"data": {"role": "officer"}}), 403)


def test_scopes_are_inherited_through_a_model_that_has_both_kinds(ann):
    by_club, by_rule = Berth.objects.create(club=club_of(ann, role="")), Berth.objects.create(tenant=ann.user)
    logs = [Log.objects.create(berth=berth) for berth in (by_club, by_rule, Berth.objects.create())]
    assert sorted(ids(ann.data("/api/logs"))) == sorted(str(log.pk) for log in logs[:2])
    assert [ann.delete(f"/api/logs/{log.pk}").status_code for log in logs] == [403, 200, 404]


def test_get_scopes_that_builds_on_ours_keeps_readers_from_writing(ann, root, mount):
    def get_scopes(self):
        return ALL_SCOPES if self.request.user.is_superuser else super(viewset, self).get_scopes()

    viewset = viewset_for(Member, get_scopes=get_scopes)
    url = f"{mount(viewset)}/{club_of(ann, role='').members.get().pk}"
    assert ann.data(url)["role"] == ""
    refusal(ann.send("PATCH", url, {"role": "officer"}), 403)
    assert root.send("PATCH", url, {"role": "officer"}).status_code == 200


def test_own_get_scopes_replaces_the_declared_ones(ann, bob, mount):
    club_of(ann)
    theirs = club_of(bob)
    url = mount(viewset_for(Member, get_scopes=lambda self: [theirs]))
    assert [member["club"] for member in ann.data(url)] == [theirs.pk]
    assert ann.send("PATCH", f"{url}/{theirs.members.get().pk}", {"role": "x"}).status_code == 200


def test_one_batch_founds_a_club_and_fills_it(mode, mount_all):
    ann = Caller(User.objects.create(username="ann"))
    mount_all(**VIEWSETS | {"clubs": founding()})
    club = int(ann.create("/api/clubs")["id"]) + 1
    berth = str(uuid.uuid4())
    writes = [("berths", {"club": club - 1}), ("clubs", {}), ("berths", {"id": berth, "club": club})]
    writes.append(("logs", {"berth": berth}))
    requests = [{"method": "POST", "path": f"/{name}", "body": {"data": data}} for name, data in writes]
    response = ann.send("POST", "/api/batch", body={"atomic": True, "requests": requests})
    assert response.status_code == 200, response.content
    assert len(ann.data("/api/logs")) == 1


# Transactions


def test_row_and_its_rule_written_in_one_transaction_are_granted(mode):
    user = User.objects.create(username="ann")
    with transaction.atomic():
        club = Club.objects.create()
        Member.objects.create(club=club, user=user, role="officer")
    club.refresh_from_db()
    grants = Grant.objects.filter(model="rules.club").values_list("audience", "can_write", "position")
    assert list(grants) == [(f"principal:user:{user.pk}", True, club.sync_position)]
    with transaction.atomic():
        club.delete()
        club.hard_delete()
    assert not grants.all().exists()


@pytest.mark.postgresql
def test_state_that_was_never_committed_leaves_no_tombstone(mode):
    with transaction.atomic():
        Club.objects.create(is_open=True)
        Club.objects.update(is_open=False)
    assert not Tombstone.objects.exists()


@pytest.mark.postgresql
def test_truncating_a_table_along_a_rule_ends_its_grants(mode):
    ann = Caller(User.objects.create(username="ann"))
    crewed(ann, "")
    kept = crewed(ann, "", club=Club.objects.create())
    kept.club.groups.add(ann.user.groups.create(name="all"))
    replica = Replica(ann, "/api/routes")
    replica.poll()
    sql("TRUNCATE rules_crew")
    replica.poll()
    assert list(replica.records) == [str(kept.pk)]
    sql("TRUNCATE rules_route CASCADE")
    assert not Grant.objects.filter(model="rules.route").exists()


@pytest.mark.postgresql
def test_partition_of_a_table_along_a_rule_gives_rows_only_while_it_is_attached(mode):
    ann = Caller(User.objects.create(username="ann"))
    route = Route.objects.create()
    by_role = "CREATE TABLE rules_crew (LIKE aside INCLUDING DEFAULTS) PARTITION BY LIST (role)"
    with replaced("rules_crew", by_role):
        call_command("migrate", verbosity=0)
        sql("CREATE TABLE mates (LIKE aside)")
        sql("INSERT INTO mates (id, route_id, user_id, role) VALUES (1, %s, %s, 'mate')", route.pk, ann.user.pk)
        sql("ALTER TABLE rules_crew ATTACH PARTITION mates FOR VALUES IN ('mate')")
        assert len(ann.data("/api/routes")) == 1
        sql("DROP TABLE mates")
        assert ann.data("/api/routes") == []


@pytest.mark.postgresql
def test_forced_row_level_security_along_a_rule_is_reported():
    sql("ALTER TABLE rules_crew ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY")
    assert [(message.id, message.obj) for message in check_triggers(["default"])] == [("fieldspace.W211", Route)]


@pytest.mark.django_db(databases=["default", "other"])
def test_declared_scopes_are_not_taken_to_another_database(ann, mount):
    url = mount(viewset_for(Member, get_queryset=lambda self: Member.objects.using("other")))
    with pytest.raises(ImproperlyConfigured, match="another database"):
        ann.get(url)


@pytest.mark.sqlite
def test_row_that_insert_or_replace_displaces_stops_granting(ann):
    first, second = crewed(ann, ""), Route.objects.create()
    crew = first.crewing.get().pk
    sql("INSERT OR REPLACE INTO rules_crew (id, route_id, user_id) VALUES (%s, %s, %s)", crew, second.pk, ann.user.pk)
    assert ids(ann.data("/api/routes")) == [str(second.pk)]
    assert not Grant.objects.filter(model="").exists()


def test_deleting_a_group_takes_what_it_gave(ann):
    club = Club.objects.create()
    club.groups.add(ann.user.groups.create(name="all"))
    assert len(ann.data("/api/clubs")) == 1
    Group.objects.all().delete()
    assert ann.data("/api/clubs") == []
    assert not Grant.objects.exists()
