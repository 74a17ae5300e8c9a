"""Whatever happens in whatever order, each user's replica ends as exactly what they may see."""

import datetime

import pytest
from django.contrib.auth.models import Group, User
from django.db import transaction
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, rule, run_state_machine_as_test

from django_fieldspace import feed
from django_fieldspace.models import principal_of
from django_fieldspace.testing import Replica
from tests.support.callers import Caller
from tests.support.stamping import MODES, stamping
from tests.testapp.models import Doc, Folder, Memo, Note, Tag, Task

pytestmark = pytest.mark.slow

users, slots = st.integers(0, 1), st.integers(0, 3)
teams = st.sampled_from("abc")


def note_id(slot):
    return f"00000000-0000-4000-8000-{slot:012}"


class Shared:
    """What a user may see of a shareable model, worked out from each row's own permissions."""

    def __init__(self, model, user):
        self.model, self.user = model, user

    def values_list(self, *names):
        mine = {"system.Everyone", "system.Authenticated", *map(principal_of, [self.user, *self.user.groups.all()])}
        return [
            (row.pk, row.last_modified)
            for row in self.model.objects.all()
            if getattr(row, "owner", None) == self.user or any(mine & set(x) for x in row.sync_permissions.values())
        ]


class Machine(RuleBasedStateMachine):
    def __init__(self, callers):
        super().__init__()
        for model in (Doc, Memo, Note, Task, Tag, Folder):
            model._base_manager.all().delete()
        self.callers, self.tag, self.folder = callers, Tag.objects.create(code="t"), Folder.objects.create()
        self.replicas = []
        for number, caller in enumerate(callers):
            caller.join("ab"[number])
            for slot in (number, number + 2):
                Note.objects.create(pk=note_id(slot), owner=caller.user, folder=self.folder).tags.add(self.tag)
                Task.objects.create(pk=slot + 1, team="ab"[number])
            Doc.objects.create(pk=number, owner=caller.user).grant("read", "system.Authenticated")
            Memo.objects.create(pk=number).grant("write", caller.user)
            notes = Note.objects.filter(owner=caller.user)
            tasks = Task.objects.filter(team__in=caller.user.groups.values("name"))
            self.replicas += [
                (Replica(caller, "/api/notes", {"_limit": 1}), notes),
                (Replica(caller, "/api/current-notes", {"_limit": 2, "_sort": "stars"}), notes.filter(archived=False)),
                (Replica(caller, "/api/notes", {"_limit": 1, "min_stars": 3, "_evict": 1}), notes.filter(stars__gte=3)),
                (Replica(caller, "/api/tasks", {"_limit": 1, "_sort": "last_modified"}), tasks),
                (Replica(caller, "/api/docs", {"_limit": 1}), Shared(Doc, caller.user)),
                (Replica(caller, "/api/memos", {"_limit": 1}), Shared(Memo, caller.user)),
            ]
        for replica, _ in self.replicas:
            replica.poll()

    @rule(
        user=users,
        slot=slots,
        method=st.sampled_from(["PUT", "PATCH", "DELETE"]),
        stars=st.integers(1, 5),
        forced=st.sampled_from([None, 1000]),
    )
    def request(self, user, slot, method, stars, forced):
        data = None if method == "DELETE" else {"stars": stars, "last_modified": forced}
        assert self.callers[user].send(method, f"/api/notes/{note_id(slot)}", data).status_code in (200, 201, 403, 404)

    @rule(slot=slots, action=st.sampled_from(["delete", "restore", "hard_delete", "touch"]))
    def change_note(self, slot, action):
        getattr(Note.all_objects.filter(pk=note_id(slot)), action)()

    @rule(chosen=st.sets(slots), user=users, archived=st.booleans(), commit=st.booleans())
    def move_notes(self, chosen, user, archived, commit):
        with transaction.atomic():
            notes = Note.all_objects.filter(pk__in=map(note_id, chosen))
            notes.update(owner=self.callers[user].user)
            notes.update(archived=archived)
            transaction.set_rollback(not commit)

    @rule(which=st.sampled_from(["tag", "folder"]), action=st.sampled_from(["delete", "restore"]))
    def change_related(self, which, action):
        getattr(getattr(self, which), action)()

    @rule(slot=slots, team=st.none() | teams)
    def put_task(self, slot, team):
        Task.objects.update_or_create(pk=slot + 1, defaults={"team": team})

    @rule(slot=slots)
    def delete_task(self, slot):
        Task.objects.filter(pk=slot + 1).delete()

    @rule(user=users, joined=st.sets(teams))
    def change_teams(self, user, joined):
        self.callers[user].join(*joined)

    @rule(user=users, joined=st.sets(teams))
    def change_teams_while_up_to_date(self, user, joined):
        own = range(user * 6 + 3, user * 6 + 6)
        for number in own:
            self.catch_up(number)
        resyncs = [replica.resyncs for replica, _ in self.replicas]
        self.change_teams(user, joined)
        for number in own:
            self.catch_up(number)
        assert [replica.resyncs for replica, _ in self.replicas] == resyncs

    @rule(
        model=st.sampled_from([Doc, Memo]),
        key=users,
        action=st.sampled_from(["grant", "revoke"]),
        permission=st.sampled_from(["read", "write"]),
        subject=st.sampled_from([0, 1, "a", "b", "system.Authenticated"]),
    )
    def share(self, model, key, action, permission, subject):
        if subject in (0, 1):
            subject = self.callers[subject].user
        elif subject in "ab":
            subject = Group.objects.get(name=subject)
        for row in model._base_manager.filter(pk=key):
            getattr(row, action)(permission, subject)

    @rule(key=users, user=users, action=st.sampled_from(["delete", "restore", "hard_delete", "give", "put", "memo"]))
    def change_shared(self, key, user, action):
        docs, caller = Doc.all_objects.filter(pk=key), self.callers[user]
        if action == "give":
            docs.update(owner=caller.user)
        elif action == "put":
            assert caller.send("PUT", f"/api/docs/{key}", {"title": "x"}).status_code in (200, 201, 403)
        elif action == "memo":
            assert caller.send("DELETE", f"/api/memos/{key}").status_code in (200, 403, 404)
        else:
            getattr(docs, action)()

    @rule(model=st.sampled_from([Note, Task, Doc, Memo]))
    def purge(self, model):
        feed.purge(model, datetime.timedelta(0))

    @rule(user=users)
    def fetch_one_page(self, user):
        for replica, _ in self.replicas[user * 6 : user * 6 + 6]:
            replica.step()

    @rule(number=st.integers(0, 11))
    def catch_up(self, number):
        replica, visible = self.replicas[number]
        replica.assert_exact()
        assert {key: record["last_modified"] for key, record in replica.records.items()} == {
            str(key): stamp for key, stamp in visible.values_list("pk", "last_modified")
        }

    def teardown(self):
        for number in range(len(self.replicas)):
            self.catch_up(number)


@pytest.mark.django_db(transaction=True)
@pytest.mark.parametrize("mode", MODES)
def test_each_replica_equals_what_its_user_may_see(mode):
    callers = [Caller(User.objects.create(username=name)) for name in ("ann", "bob")]
    length = settings(max_examples=15, stateful_step_count=35)
    with stamping(mode, Doc, Memo, Note, Task, Tag, Folder):
        run_state_machine_as_test(lambda: Machine(callers), settings=length)
