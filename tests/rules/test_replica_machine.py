"""Whatever changes along a rule, and however, each replica ends as what the ORM's own joins give its user."""

import json
import uuid
from collections import defaultdict

import pytest
from django.contrib.auth.models import Group, User
from django.contrib.contenttypes.models import ContentType
from django.db import connection, transaction
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule, run_state_machine_as_test

from django_fieldspace.models.tables import Tombstone
from django_fieldspace.testing import Replica, SyncReplica
from tests.rules.api import MODELS, readable, stamps, stamps_in, writable
from tests.rules.models import Berth, Chart, Club, Crew, Fee, Log, Member, Permit, Route
from tests.support.callers import Caller
from tests.support.stamping import sql

pytestmark = pytest.mark.slow

SLOTS = (1, 2, 3)
#: The way from each collection's rows to the groups or scopes that people can join.
AUDIENCES = {
    "clubs": (Group, "groups"),
    "routes": (Group, "club__groups"),
    "members": (Club, "club"),
    "berths": (Club, "club"),
    "fees": (Club, "member__club"),
    "logs": (Berth, "berth"),
}

users = st.integers(0, 1)
slots = st.sampled_from(SLOTS)
optional = slots | slots | st.none()
#: The third user has no client.
people = st.integers(0, 2) | st.none()
roles = st.sampled_from(["", "officer", "mate"])
ways = st.sampled_from(["save", "update", "sql"])
changes = st.one_of(
    st.tuples(st.just(Club), slots, st.just("is_open"), st.booleans()),
    st.tuples(st.just(Route), slots, st.just("published"), st.booleans()),
    st.tuples(st.sampled_from([Route, Berth]), slots, st.just("club"), optional),
    st.tuples(st.just(Member), slots, st.just("club"), slots),
    st.tuples(st.sampled_from([Member, Crew]), slots, st.just("role"), roles),
    st.tuples(st.sampled_from([Member, Crew]), slots, st.just("user"), people),
    st.tuples(st.just(Crew), slots, st.just("route"), slots),
    st.tuples(st.just(Route), slots, st.just("skipper"), people),
    st.tuples(st.just(Berth), slots, st.just("tenant"), people),
    st.tuples(st.just(Berth), slots, st.just("inner"), optional),
    st.tuples(st.just(Fee), slots, st.just("member"), slots),
    st.tuples(st.just(Chart), slots, st.just("name"), st.sampled_from(["", "demo", "100% {free}'s", "1000 {free}'s"])),
)


def key_of(model, slot):
    return uuid.UUID(int=slot) if model is Chart else slot


def exists(model, slot):
    return model._base_manager.filter(pk=key_of(model, slot)).exists()


class Machine(RuleBasedStateMachine):
    def __init__(self, callers):
        super().__init__()
        self.callers = callers
        self.people = list(User.objects.order_by("pk"))
        for model in (Permit, Chart, Log, Berth, Fee, Member, Crew, Route, Club, Tombstone):
            (Tombstone.objects if model is Tombstone else model._base_manager).all().delete()
        for caller in callers:
            caller.user.groups.clear()
        for slot in SLOTS:
            self.create_rows(slot)
        #: The ids that each user could read at some moment, by user and collection.
        self.could_see = defaultdict(set)
        #: A group's or a scope's past is open to its members. So these hold who has had each, and what it has had.
        self.has_had = defaultdict(set)
        self.has_held = defaultdict(set)
        self.note_access()
        self.replicas = [
            (user, name, Replica(caller, f"/api/{name}", {"_limit": 2}))
            for user, caller in enumerate(callers)
            for name in MODELS
        ]
        self.syncs = [SyncReplica(caller, "/api/sync", MODELS, {"limit": 5}) for caller in callers]
        for user in range(len(callers)):
            self.catch_up(user)

    def create_rows(self, slot):
        user = self.people[slot - 1]
        club = Club.objects.create(pk=slot)
        Fee.objects.create(pk=slot, member=Member.objects.create(pk=slot, club=club, user=user, role="officer"))
        route = Route.objects.create(pk=slot, club=club, skipper=user)
        Crew.objects.create(pk=slot, route=route)
        Log.objects.create(pk=slot, berth=Berth.objects.create(pk=slot, club=club))
        Chart.objects.create(pk=key_of(Chart, slot)).routes.add(route)

    @invariant()
    def note_access(self):
        for user, caller in enumerate(self.callers):
            for name, model in MODELS.items():
                self.could_see[user, name].update(stamps(model, caller.user))
            self.has_had[user].update((Group, group.pk) for group in caller.user.groups.all())
            self.has_had[user].update((model, key) for model in (Club, Berth) for key in readable(model, caller.user))
        for name, (kind, path) in AUDIENCES.items():
            for key, audience in MODELS[name].objects.values_list(MODELS[name].sync_key or "pk", path):
                self.has_held[name, (kind, audience)].add(str(key))

    # Columns along rules

    @rule(batch=st.lists(changes, min_size=1, max_size=3), way=ways, commit=st.sampled_from([True, True, False]))
    def change(self, batch, way, commit):
        with transaction.atomic():
            for model, slot, name, value in batch:
                self.write(model, slot, model._meta.get_field(name), value, way)
                if commit and connection.vendor == "sqlite":  # There each statement is stamped at once.
                    self.note_access()
            transaction.set_rollback(not commit)

    def write(self, model, slot, field, value, way):
        if field.related_model is User:
            value = None if value is None else self.people[value].pk
        elif field.is_relation and value is not None and not exists(field.related_model, value):
            return
        rows = model._base_manager.filter(pk=key_of(model, slot))
        if way == "update":
            rows.update(**{field.attname: value})
        elif way == "sql":
            key = model._meta.pk.get_db_prep_value(key_of(model, slot), connection)
            sql(f"UPDATE {model._meta.db_table} SET {field.column} = %s WHERE id = %s", value, key)
        else:
            for row in rows:
                setattr(row, field.attname, value)
                row.save()

    @rule(slot=slots, route=slots, user=users, role=roles)
    def put_crew_by_sql(self, slot, route, user, role):
        if not exists(Route, route):
            return
        into = "INTO rules_crew (id, route_id, user_id, role) VALUES (%s, %s, %s, %s)"
        columns = ", ".join(f"{name} = excluded.{name}" for name in ("route_id", "user_id", "role"))
        upsert = f"INSERT {into} ON CONFLICT (id) DO UPDATE SET {columns}"
        replaces = connection.vendor == "sqlite" and role
        sql(f"INSERT OR REPLACE {into}" if replaces else upsert, slot, route, self.people[user].pk, role)

    # Links

    @rule(slot=slots, group=slots, action=st.sampled_from(["add", "add", "remove"]))
    def link_a_group(self, slot, group, action):
        for club in Club.all_objects.filter(pk=slot):
            getattr(club.groups, action)(group)

    @rule(slot=slots, chart=slots, action=st.sampled_from(["add", "add", "remove"]))
    def link_a_chart(self, slot, chart, action):
        if exists(Route, slot) and exists(Chart, chart):
            getattr(Route.all_objects.get(pk=slot).charts, action)(key_of(Chart, chart))

    @rule(model=st.sampled_from([Berth, Chart]), slot=slots, user=users)
    def permit(self, model, slot, user):
        kind = ContentType.objects.get_for_model(model)
        Permit.objects.create(content_type=kind, object_pk=key_of(model, slot), user=self.people[user])

    @rule(table=st.sampled_from(["rules_permit", "rules_crew", "rules_club_groups", "rules_chart_routes"]))
    def empty_by_sql(self, table):
        sql(f"DELETE FROM {table}")

    @rule(user=users, groups=st.sets(slots))
    def change_groups(self, user, groups):
        self.people[user].groups.set(groups)

    @rule(slot=slots, reader=users, name=st.sampled_from(["read", "write", "none"]))
    def share_by_sql(self, slot, reader, name):
        permissions = json.dumps({name: [f"user:{self.people[reader].pk}"]})
        sql("UPDATE rules_route SET sync_permissions = %s WHERE id = %s", permissions, slot)

    # Deletion

    @rule(model=st.sampled_from([Club, Member, Route]), slot=slots, action=st.sampled_from(["delete", "restore"]))
    def hide_or_restore(self, model, slot, action):
        getattr(model.all_objects.filter(pk=slot), action)()

    @rule(model=st.sampled_from([Club, Member, Route, Berth, Chart]), slot=slots)
    def remove(self, model, slot):
        model._base_manager.filter(pk=key_of(model, slot)).delete()

    # Requests

    @rule(user=users, name=st.sampled_from(list(MODELS)), slot=slots)
    def try_to_read_and_write(self, user, name, slot):
        caller, model = self.callers[user], MODELS[name]
        for row in model.objects.filter(pk=key_of(model, slot)):
            key = str(getattr(row, model.sync_key or "pk"))
            can_read = key in stamps(model, caller.user)
            expected = 200 if row.pk in writable(model, caller.user) else 403 if can_read else 404
            assert caller.get(f"/api/{name}/{key}").status_code == (200 if can_read else 404)
            assert caller.send("PATCH", f"/api/{name}/{key}", body={"data": {}}).status_code == expected

    # Following

    @rule(number=st.integers(0, 2 * len(MODELS) - 1))
    def fetch_one_page(self, number):
        user, name, replica = self.replicas[number]
        self.assert_no_secret(user, name, replica.step())

    @rule(user=users)
    def catch_up(self, user):
        for name, changes in self.syncs[user].poll().items():
            self.assert_no_secret(user, name, changes)
        for owner, name, replica in self.replicas:
            if owner == user:
                self.assert_no_secret(user, name, replica.poll())
                expected = stamps(MODELS[name], self.callers[user].user)
                assert stamps_in(replica.records) == expected, name
                assert self.syncs[user].records[name] == replica.records, name

    def assert_no_secret(self, user, name, changes):
        of_audiences = {key for audience in self.has_had[user] for key in self.has_held[name, audience]}
        for change in changes:
            is_open = change.get("deleted") and change["id"] in of_audiences
            assert is_open or change["id"] in self.could_see[user, name], (name, change)

    def teardown(self):
        self.note_access()
        for user in range(len(self.callers)):
            self.catch_up(user)


def make_callers():
    Group.objects.bulk_create(Group(pk=slot, name=slot) for slot in SLOTS)
    return [Caller(User.objects.create(username=name)) for name in ("ann", "bob", "cy")][:2]


def test_each_replica_equals_what_the_joins_give_and_has_no_strangers_id(mode):
    callers = make_callers()
    length = settings(max_examples=10, stateful_step_count=40, phases=["generate"])
    run_state_machine_as_test(lambda: Machine(callers), settings=length)
