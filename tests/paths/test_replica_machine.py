"""Whatever is moved, renamed, shared or deleted, each replica ends as what the ORM's own joins give its user."""

import itertools
import json

import pytest
from django.contrib.auth.models import Group, User
from django.db import transaction
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule, run_state_machine_as_test

from django_fieldspace.testing import Replica
from tests.paths.boards import VIEWSETS, joined
from tests.paths.models import Alarm, Board, Card, Reply, Sticker
from tests.support.callers import Caller
from tests.support.stamping import MODES, sql, stamping

pytestmark = pytest.mark.slow

KEYS = {Board: "team", Card: "board", Reply: "card"}
URLS = {Board: "/api/boards", Card: "/api/cards", Reply: "/api/replies"}
SLOTS = (1, 2, 3)

users = st.integers(0, 1)
slots = st.sampled_from(SLOTS)
parents = slots | slots | st.none()
levels = st.sampled_from([Board, Card, Reply])
shareable = st.sampled_from([Card, Reply])
deletable = st.sampled_from([Board, Card, Reply, Sticker])
followers = st.integers(0, 2 * len(VIEWSETS) - 1)
#: The two users, then the three teams.
grantees = st.integers(0, 4)


def existing(model, key):
    return key if model._base_manager.filter(pk=key).exists() else None


def existing_parent(model, key):
    return existing(model._meta.get_field(KEYS[model]).related_model, key)


class Machine(RuleBasedStateMachine):
    def __init__(self, callers):
        super().__init__()
        self.callers = callers
        self.principals = [*(f"user:{caller.user.pk}" for caller in callers), *(f"group:{slot}" for slot in SLOTS)]
        self.names = (f"name {number}" for number in itertools.count())
        for model in (Alarm, Reply, Card, Board, Sticker):
            model._base_manager.all().delete()
        self.loaded = [row for slot in SLOTS for row in self.create_tree(slot)]
        self.replicas = []
        #: Only they can be told to resync.
        self.leavers = set()
        for team, caller in enumerate(callers, 1):
            caller.user.groups.set([team, 3])
            User.objects.filter(pk=caller.user.pk).update(username=f"user {team}")
            Group.objects.filter(pk=team).update(name=f"team {team}")
            for name in VIEWSETS:
                self.replicas.append((Replica(caller, f"/api/{name}", {"_limit": 2}), name))
        Group.objects.filter(pk=3).update(name="team 3")
        for replica, _ in self.replicas:
            replica.poll()

    def create_tree(self, slot):
        user = self.callers[slot % 2].user
        board = Board.objects.create(pk=slot, team_id=slot, lead=user, name=next(self.names))
        card = Card.objects.create(pk=slot, board=board)
        card.stickers.add(Sticker.objects.create(pk=slot, name=next(self.names)))
        Alarm.objects.create(card=card)
        return board, card, Reply.objects.create(pk=slot, card=card, author=user)

    # Moves

    @rule(moves=st.lists(st.tuples(levels, st.sets(slots), parents), min_size=1, max_size=3), commit=st.booleans())
    def move_in_a_transaction(self, moves, commit):
        with transaction.atomic():
            for model, chosen, parent in moves:
                model.all_objects.filter(pk__in=chosen).update(**{KEYS[model]: existing_parent(model, parent)})
            transaction.set_rollback(not commit)

    @rule(user=users, model=levels, slot=slots, parent=parents)
    def move_by_request(self, user, model, slot, parent):
        self.request(user, "PATCH", model, slot, {"data": {KEYS[model]: parent}})

    @rule(model=levels, slot=slots, parent=parents)
    def upsert_by_sql(self, model, slot, parent):
        column = f"{KEYS[model]}_id"
        sql(
            f"INSERT INTO {model._meta.db_table} (id, {column}) VALUES (%s, %s)"
            f" ON CONFLICT (id) DO UPDATE SET {column} = excluded.{column}",
            slot,
            existing_parent(model, parent),
        )

    @rule(model=levels, slot=slots, parent=parents)
    def delete_and_insert_by_sql(self, model, slot, parent):
        table = model._meta.db_table
        with transaction.atomic():
            sql(f"DELETE FROM {table} WHERE id = %s", slot)
            sql(f"INSERT INTO {table} (id, {KEYS[model]}_id) VALUES (%s, %s)", slot, existing_parent(model, parent))

    @rule(model=shareable, team=parents)
    def forge_the_scope(self, model, team):
        sql(f"UPDATE {model._meta.db_table} SET sync_scope_team_id = %s", team)

    @rule(number=st.integers(0, 8))
    def save_a_stale_instance(self, number):
        row = self.loaded[number]
        if existing_parent(type(row), row.pk):
            row.save()

    @rule(slot=slots, user=users)
    def change_lead(self, slot, user):
        Board.all_objects.filter(pk=slot).update(lead=self.callers[user].user)

    # Related data

    @rule(model=st.sampled_from([Group, Board, Sticker]), slot=slots)
    def rename_by_sql(self, model, slot):
        sql(f"UPDATE {model._meta.db_table} SET name = %s WHERE id = %s", next(self.names), slot)

    @rule(user=users)
    def rename_a_user(self, user):
        User.objects.filter(pk=self.callers[user].user.pk).update(username=next(self.names))

    @rule(user=users, slot=slots)
    def rename_by_request(self, user, slot):
        self.request(user, "PATCH", Board, slot, {"data": {"name": next(self.names)}})

    @rule(slot=slots, team=slots, card=slots)
    def move_and_rename_at_once(self, slot, team, card):
        with transaction.atomic():
            Board.all_objects.filter(pk=slot).update(team=team, name=next(self.names))
            Card.all_objects.filter(pk=card).update(board=existing(Board, slot))
            Sticker.all_objects.update(name=next(self.names))

    @rule(slot=slots, stickers=st.sets(slots))
    def set_stickers(self, slot, stickers):
        for card in Card.all_objects.filter(pk=slot):
            card.stickers.set(Sticker.objects.filter(pk__in=stickers))

    @rule(slot=slots, cards=st.sets(slots))
    def set_cards_of_a_sticker(self, slot, cards):
        sticker, _ = Sticker.objects.get_or_create(pk=slot)
        sticker.cards.set(Card.objects.filter(pk__in=cards))

    @rule(slot=slots)
    def unlink_by_sql(self, slot):
        sql("DELETE FROM paths_card_stickers WHERE sticker_id = %s", slot)

    # Deletion

    @rule(model=deletable, slot=slots, action=st.sampled_from(["delete", "delete", "hard_delete"]))
    def remove(self, model, slot, action):
        getattr(model.all_objects.filter(pk=slot), action)()

    @rule(user=users, model=levels, slot=slots)
    def remove_by_request(self, user, model, slot):
        self.request(user, "DELETE", model, slot, None)

    @rule(model=deletable)
    def restore(self, model):
        model.all_objects.filter(deleted=True).restore()

    # Access

    @rule(model=shareable, slot=slots, grantee=grantees, action=st.sampled_from(["grant", "grant", "revoke"]))
    def share(self, model, slot, grantee, action):
        for row in model.objects.filter(pk=slot):
            getattr(row, action)("write", self.principals[grantee])

    @rule(model=shareable, readers=st.sets(grantees, max_size=2))
    def share_by_sql(self, model, readers):
        permissions = {"read": [self.principals[reader] for reader in sorted(readers)]} if readers else {}
        sql(f"UPDATE {model._meta.db_table} SET sync_permissions = %s", json.dumps(permissions))

    @rule(user=users, model=shareable, slot=slots, grantee=grantees)
    def share_by_request(self, user, model, slot, grantee):
        self.request(user, "PATCH", model, slot, {"permissions": {"read": [self.principals[grantee]]}})

    @rule(user=users, teams=st.sets(slots))
    def change_teams(self, user, teams):
        if self.callers[user].user.groups.exclude(pk__in=teams).exists():
            self.leavers.add(user)
        self.callers[user].user.groups.set(teams)

    @rule(user=users, team=slots)
    def join_a_team(self, user, team):
        self.callers[user].user.groups.add(team)

    @rule(user=users, teams=st.sets(slots))
    def change_teams_while_up_to_date(self, user, teams):
        self.catch_up(user)
        resyncs = [replica.resyncs for replica, _ in self.replicas]
        self.change_teams(user, teams)
        self.catch_up(user)
        assert [replica.resyncs for replica, _ in self.replicas] == resyncs

    def request(self, user, method, model, slot, body):
        response = self.callers[user].send(method, f"{URLS[model]}/{slot}", body=body)
        assert response.status_code in (200, 400, 403, 404), response.content

    # Following

    @rule(number=followers)
    def fetch_one_page(self, number):
        self.replicas[number][0].step()

    @rule(user=users)
    def catch_up(self, user):
        for replica, name in self.replicas:
            if replica.client is self.callers[user]:
                replica.poll()
                assert replica.records == joined(name, replica.client.user), name
                assert user in self.leavers or not replica.resyncs, name

    @invariant()
    def each_row_is_where_its_path_leads(self):
        for model, column in ((Card, "sync_scope_team"), (Reply, "sync_scope_team"), (Alarm, "sync_scope_lead")):
            for stored, reached in model._base_manager.values_list(column, model.sync_scope):
                assert stored == reached

    def teardown(self):
        for user in range(len(self.callers)):
            self.catch_up(user)


@pytest.mark.django_db(transaction=True)
@pytest.mark.parametrize("stamps_on", MODES)
def test_each_replica_equals_what_the_joins_give(mount_all, stamps_on):
    mount_all(**VIEWSETS)
    Group.objects.bulk_create(Group(pk=slot, name=slot) for slot in SLOTS)
    callers = [Caller(User.objects.create(username=name)) for name in ("ann", "bob")]
    length = settings(max_examples=12, stateful_step_count=40)
    with stamping(stamps_on, Sticker, Board, Card, Reply, Alarm):
        run_state_machine_as_test(lambda: Machine(callers), settings=length)
