"""Memberships, flags and parents change while rows are inserted, on PostgreSQL."""

import functools
import random
import time

import pytest
from django.contrib.auth.models import Group, User
from django.db import OperationalError, transaction

from django_fieldspace.backends.sql import DEADLOCK, sqlstate
from django_fieldspace.feed import Audience, Feed
from django_fieldspace.models import stamp_now
from django_fieldspace.models.tables import Grant
from tests.rules.models import Club, Crew, Member, Route
from tests.support.servers import wait_until
from tests.support.stamping import sql
from tests.support.threads import Session, in_parallel, someone_waits

pytestmark = [pytest.mark.postgresql, pytest.mark.django_db(transaction=True)]

KEYS = (1, 2, 3, 4)


@pytest.fixture(autouse=True)
def clubs(transactional_db):
    for key in KEYS:
        user = User.objects.create(pk=key, username=key)
        Group.objects.create(pk=key, name=key)
        Member.objects.create(pk=key, club=Club.objects.create(pk=key), user=user)
        Crew.objects.create(pk=-key, route=Route.objects.create(pk=-key, club_id=key), user=user)


def joined_grants():
    """Whether each principal may write each row, from the ORM's own joins."""
    wanted = {}

    def give(model, rows, principal, can_write=False):
        for row in rows:
            key = (model, str(row[0]), "principal:" + principal.format(*row))
            wanted[key] = can_write or wanted.get(key, False)

    members = Member.objects.values_list("club", "user")
    give("rules.club", members, "user:{1}")
    give("rules.club", members.filter(role="officer"), "user:{1}", True)
    give("rules.club", Club.groups.through.objects.values_list("club", "group"), "group:{1}")
    give("rules.club", Club.objects.filter(is_open=True).values_list("pk"), "system.Authenticated")
    crew = Crew.objects.values_list("route", "user")
    give("rules.route", crew, "user:{1}")
    give("rules.route", crew.filter(role="mate").exclude(route__club__is_open=True), "user:{1}", True)
    of_clubs = Route.objects.filter(club__groups__isnull=False).values_list("pk", "club__groups")
    give("rules.route", of_clubs, "group:{1}")
    give("rules.route", Route.objects.filter(published=True).values_list("pk"), "system.Authenticated")
    return wanted


def assert_granted():
    grants = Grant.objects.filter(model__in=["rules.club", "rules.route"])
    assert {(item.model, item.record_id, item.audience): item.can_write for item in grants} == joined_grants()
    positions = dict(Route.objects.values_list("pk", "sync_position"))
    assert all(item.position == positions[int(item.record_id)] for item in grants.filter(model="rules.route"))


def insert(pick):
    route = Route.objects.create(club_id=pick(KEYS), published=pick([False, False, True]))
    Crew.objects.create(route=route, user_id=pick(KEYS), role=pick(["", "mate"]))


def link(pick):
    into = "INSERT INTO rules_club_groups (club_id, group_id) VALUES (%s, %s) ON CONFLICT DO NOTHING"
    unlink = "DELETE FROM rules_club_groups WHERE club_id = %s AND group_id = %s"
    sql(pick([into, unlink]), pick(KEYS), pick(KEYS))


CHANGES = [
    insert,
    insert,
    link,
    link,
    lambda pick: Member.objects.filter(pk=pick(KEYS)).update(club=pick(KEYS), role=pick(["", "officer"])),
    lambda pick: Club.objects.filter(pk=pick(KEYS)).update(is_open=pick([True, False])),
    lambda pick: Route.objects.filter(pk=-pick(KEYS)).update(club=pick(KEYS), published=pick([True, False])),
    lambda pick: Crew.objects.filter(pk=-pick(KEYS)).update(route=-pick(KEYS), role=pick(["", "mate"])),
]


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1])
def test_every_grant_ends_right_after_eight_connections_race(mode, seed):
    """In short rounds, since a later write to a row would mend what an earlier race had left."""

    def work(number):
        pick = random.Random(f"{seed} {number}").choice
        committed = 0
        for _ in range(2):
            try:
                with transaction.atomic():
                    pick(CHANGES)(pick)
                    if pick([True, False]):  # A slow commit, whose grants are made and not yet seen.
                        stamp_now()
                        time.sleep(0.01)
                committed += 1
            except OperationalError as error:  # The manual says which transactions can deadlock.
                if sqlstate(error) != DEADLOCK:
                    raise
        return committed

    followers = {f"group:{key}": ({}, [0]) for key in KEYS}
    committed = 0
    for turn in range(15):
        committed += sum(in_parallel(*(functools.partial(work, f"{turn} {number}") for number in range(8))))
        assert_granted()
        for principal, (held, cursor) in followers.items():
            page = Feed(Route, Audience([], principals=[principal])).changes(cursor[0])
            cursor[0] = page.cursor
            held |= {change.id: not change.deleted for change in page.changes}
            of_group = Route.objects.filter(club__groups=principal.partition(":")[2])
            assert {key for key in held if held[key]} == set(of_group.values_list("pk", flat=True))
    assert committed > 200


WRITES = {
    "insert": lambda: Route.objects.create(club_id=1),
    "move in": lambda: Route.objects.filter(pk=-2).update(club=1),
}


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("write", WRITES)
def test_write_and_change_of_access_that_cannot_see_each_other_both_count(write, first):
    with Session() as writer, Session() as sharer:
        sessions = [writer, sharer]
        for session in sessions:
            session.begin()
        writer.run(WRITES[write])
        sharer.run(lambda: Club.objects.get(pk=1).groups.add(3))
        sessions[first].commit().result(20)
        sessions[1 - first].commit().result(20)
    assert_granted()
    assert Grant.objects.filter(model="rules.route", audience="principal:group:3").count() == 2


def test_change_of_access_waits_for_an_insert_that_has_had_its_grants(mode):
    with Session() as writer, Session() as sharer:
        writer.begin()
        writer.run(WRITES["insert"])
        writer.run(stamp_now)
        sharing = sharer.start(lambda: Club.objects.get(pk=1).groups.add(3))
        wait_until(someone_waits)
        writer.commit().result(20)
        sharing.result(20)
    assert_granted()


def test_writer_with_an_old_snapshot_fails_rather_than_grant_to_someone_who_has_left(mode):
    club = Club.objects.create(pk=9)
    club.groups.add(1)
    with Session() as writer:
        writer.begin()
        writer.run(lambda: sql("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ; SELECT 1 FROM rules_route"))
        club.groups.clear()
        with pytest.raises(OperationalError, match="serialize"):  # noqa: PT012 (the modes fail at either step)
            writer.run(lambda: Route.objects.create(club=club))
            writer.commit().result(20)
    assert_granted()
