"""The replica state machine, with streams that follow it as it runs and share their reads."""

import pytest
from django.contrib.auth.models import Group, User
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import rule, run_state_machine_as_test

from tests.paths import test_replica_machine as polled
from tests.paths.boards import VIEWSETS, joined
from tests.paths.models import Alarm, Board, Card, Reply, Sticker
from tests.support.callers import Caller
from tests.support.stamping import MODES, stamping

pytestmark = pytest.mark.slow

SHARED = {name: type(viewset.__name__, (viewset,), {"same_for_everyone": True}) for name, viewset in VIEWSETS.items()}
WHOLE = {name: {"collection": name} for name in VIEWSETS}
#: With a part of a collection, and one that each stream reads for itself.
MIXED = {
    "first": {"collection": "cards", "params": {"board": 1}},
    "replies": {"collection": "replies"},
    "boards": {"collection": "own-boards"},
}


def expected(name, user):
    if name == "first":
        return {key: card for key, card in joined("cards", user).items() if card["board"] == 1}
    return joined("cards" if name == "own" else name, user)


class Machine(polled.Machine):
    """No step waits for the streams, so writes and changes of membership race with their reads."""

    def __init__(self, callers, streams):
        super().__init__(callers)
        self.streams = streams
        #: The users whose teams have changed, which no write need tell their streams of.
        self.movers = set()
        self.copies = []
        for caller in callers:
            for body in ({"subscriptions": WHOLE, "limit": 3}, {"subscriptions": MIXED}):
                self.copies.append((streams.open(caller, "/api/sync/stream", body), body))
            self.copies.append((streams.open(caller, "/api/cards/stream"), None))

    @rule(user=polled.users, teams=st.sets(polled.slots))
    def change_teams(self, user, teams):
        self.movers.add(user)
        super().change_teams(user, teams)

    @rule(user=polled.users, team=polled.slots)
    def join_a_team(self, user, team):
        self.movers.add(user)
        super().join_a_team(user, team)

    @rule(user=polled.users)
    def catch_up(self, user):
        caller = self.callers[user]
        if user in self.movers:
            self.movers.remove(user)
            self.streams.recheck(caller)
        self.streams.settle()
        for copy, body in self.copies:
            if copy.caller is not caller:
                continue
            copy.drain()
            assert not copy.has_more
            assert copy.records == {name: expected(name, caller.user) for name in copy.records}
            if body:
                page = caller.send("POST", "/api/sync", body=body | {"cursor": copy.cursor}).json()
                assert (page["data"], page["meta"]["cursor"]) == ({}, copy.cursor)
        super().catch_up(user)

    def teardown(self):
        try:
            super().teardown()
        finally:
            self.streams.close()


@pytest.mark.parametrize("stamps_on", MODES)
def test_each_stream_equals_what_the_joins_give(streams, mount_all, stamps_on):
    mount_all(**SHARED, **{"own-boards": type("OwnBoards", (VIEWSETS["boards"],), {})})
    Group.objects.bulk_create(Group(pk=slot, name=slot) for slot in polled.SLOTS)
    callers = [Caller(User.objects.create(username=name)) for name in ("ann", "bob")]
    length = settings(max_examples=8, stateful_step_count=40, phases=["generate"])
    with stamping(stamps_on, Sticker, Board, Card, Reply, Alarm):
        run_state_machine_as_test(lambda: Machine(callers, streams), settings=length)
    assert streams.routed > 20
