"""Streams of models with rules and declared scopes. No recheck comes to their aid."""

import pytest
from django.contrib.auth.models import Group, User
from django.db import transaction
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import rule, run_state_machine_as_test

from tests.rules import test_replica_machine as polled
from tests.rules.api import MODELS, stamps, stamps_in
from tests.rules.models import Berth, Club, Crew, Member, Route
from tests.support.callers import Caller

SYNC = "/api/sync/stream?collections=berths,logs,routes"
both_kinds = pytest.mark.parametrize("url", [SYNC, "/api/berths/stream"])


def member_of(club, name):
    caller = Caller(User.objects.create(username=name))
    Member.objects.create(club=club, user=caller.user)
    Member.objects.create(club=Club.objects.create(), user=caller.user)
    return caller


def berths(copy):
    copy.drain()
    return len(copy.records.get("own", copy.records.get("berths")))


@pytest.mark.parametrize("url", ["/api/sync/stream?collections=clubs,members,routes", "/api/members/stream"])
def test_write_takes_the_same_statements_for_any_number_of_streams(streams, url):
    club = Club.objects.create()
    member = Member.objects.create(club=club)
    copies = []
    costs = []
    for first in (0, 10):
        callers = [member_of(club, f"u{number}") for number in range(first, first + 3)]
        copies += [streams.open(caller, url) for caller in callers]
        club.touch()  # So the streams' scopes have to be looked at too.
        streams.measure(member.touch)
        assert streams.requests == 0
        costs.append(len(streams.statements))
    assert costs[0] == costs[1]
    for copy in copies:
        copy.drain()
        held = copy.records.get("own", copy.records.get("members"))
        assert held[str(member.pk)]["last_modified"] == member.last_modified


@both_kinds
def test_joining_and_leaving_reach_a_stream_with_no_other_write(streams, url):
    club = Club.objects.create()
    Berth.objects.create(club=club)
    ann = Caller(User.objects.create(username="ann"))
    copy = streams.open(ann, url)
    member = streams.measure(lambda: Member.objects.create(club=club, user=ann.user))
    assert berths(copy) == 1
    streams.measure(member.delete)
    assert (berths(copy), sum(copy.resets.values())) == (0, 0)


@pytest.mark.parametrize("name", ["sync/stream?collections=members", "members/stream"])
def test_someone_who_joins_costs_the_others_no_request(streams, name):
    club = Club.objects.create()
    for caller in [member_of(club, f"u{number}") for number in range(3)]:
        streams.open(caller, f"/api/{name}")
    newcomer = User.objects.create(username="new")
    streams.measure(lambda: Member.objects.create(club=club, user=newcomer))
    assert streams.requests == 0


@both_kinds
@pytest.mark.parametrize("way", ["member", "group"])
def test_write_that_comes_with_the_loss_of_its_scope_is_not_sent(streams, url, way):
    club = Club.objects.create()
    ann = Caller(User.objects.create(username="ann"))
    if way == "member":
        leave = Member.objects.create(club=club, user=ann.user).delete
    else:
        club.groups.add(ann.user.groups.create(name="all"))
        leave = Group.objects.get().user_set.clear
    Berth.objects.create(club=club)
    copy = streams.open(ann, url)

    def leave_and_write():
        with transaction.atomic():
            leave()
            return Berth.objects.create(club=club)

    secret = streams.measure(leave_and_write)
    assert str(secret.uid) not in str(copy.drain())
    assert berths(copy) == 0


def test_row_that_a_rule_gives_and_takes_is_routed_to_those_users_alone(streams):
    ann, bob = (Caller(User.objects.create(username=name)) for name in ("ann", "bob"))
    route = Route.objects.create()
    hers, his = streams.open(ann, SYNC), streams.open(bob, SYNC)
    crew = streams.measure(lambda: Crew.objects.create(route=route, user=ann.user))
    hers.drain()
    assert (list(hers.records["routes"]), streams.requests, set(streams.woken)) == (
        [str(route.pk)],
        0,
        {str(ann.user.pk)},
    )
    streams.measure(crew.delete)
    hers.drain()
    assert (hers.records["routes"], streams.requests, his.drain()) == ({}, 0, [])


class Machine(polled.Machine):
    """No step waits for the streams, so changes race with their reads."""

    def __init__(self, callers, streams):
        self.streams = streams
        self.copies = []
        super().__init__(callers)
        for caller in callers:
            self.copies.append((streams.open(caller, f"/api/sync/stream?collections={','.join(MODELS)}"), None))
            self.copies += [(streams.open(caller, f"/api/{name}/stream"), name) for name in ("routes", "logs")]

    @rule(user=polled.users, groups=st.sets(polled.slots))
    def change_groups(self, user, groups):
        """No trigger watches a user's groups, so this alone needs a recheck."""
        super().change_groups(user, groups)
        self.streams.recheck(self.callers[user])

    @rule(user=polled.users)
    def catch_up(self, user):
        if not self.copies:
            return
        self.streams.settle()
        for copy, own in self.copies:
            copy.drain()
            for name, records in copy.records.items():
                assert stamps_in(records) == stamps(MODELS[own or name], copy.caller.user), own or name

    def teardown(self):
        try:
            super().teardown()
        finally:
            self.streams.close()


@pytest.mark.slow
def test_each_stream_equals_what_the_joins_give(streams, mode):
    callers = polled.make_callers()
    length = settings(max_examples=5, stateful_step_count=30, phases=["generate"])
    run_state_machine_as_test(lambda: Machine(callers, streams), settings=length)
    assert streams.routed > 5
