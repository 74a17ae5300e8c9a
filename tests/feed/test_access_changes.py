"""What gaining or losing a scope or a principal sends, and when it is a resync after all."""

import datetime
import re

import pytest
from asgiref.sync import sync_to_async
from django.contrib.auth.models import Group, User
from django.db import connections
from rest_framework.permissions import AllowAny

from django_fieldspace import feed
from django_fieldspace.feed import Audience, Feed, ResyncRequired, changes, readers
from django_fieldspace.models.tables import Reader
from django_fieldspace.testing import Replica
from tests.keys import api as keys_api
from tests.keys import models as keys
from tests.paths import api as paths_api
from tests.paths import models as paths
from tests.support.callers import Caller, refusal
from tests.support.consumers import event_source, on_event_loop
from tests.testapp.api import TaskViewSet, viewset_for
from tests.testapp.models import Doc, Task

pytestmark = pytest.mark.django_db
TASKS = "/api/tasks"


class Ranked(TaskViewSet):
    def get_queryset(self):
        rows = super().get_queryset()
        return rows if "b" in self.get_scopes() else rows.exclude(title="a secret")


def make(*titles):
    """Each task's team is the first letter of its title."""
    return [str(Task.objects.create(team=title[0], title=title).pk) for title in titles]


def following(caller, *teams, url=TASKS):
    caller.join(*teams)
    replica = Replica(caller, url)
    replica.poll()
    return replica


def split(records):
    """The ids of the records, and those of the tombstones."""
    kept = sorted(record["id"] for record in records if not record.get("deleted"))
    return kept, sorted(record["id"] for record in records if record.get("deleted"))


def test_gaining_a_scope_sends_its_rows_and_none_of_its_past(ann):
    gained, *_ = make("b1", "a1", "c1")
    replica = following(ann, "a")
    Task.objects.create(team="b").delete()
    feed.purge(Task, datetime.timedelta(0))
    Task.objects.create(team="b").delete()
    ann.join("a", "b")
    assert split(replica.poll()) == ([gained], [])
    assert (replica.poll(), replica.resyncs) == ([], 0)


def test_losing_a_scope_sends_tombstones_to_each_device(ann):
    phone, laptop = following(ann, "a", "b"), following(ann, "a", "b")
    lost, _ = make("b1", "a1")
    phone.poll()
    laptop.poll()
    [newer] = make("b2")
    phone.poll()
    ann.join("a")
    for replica in (phone, laptop):
        assert (split(replica.poll()), replica.resyncs) == (([], [lost, newer]), 0)


@pytest.mark.parametrize("is_deleted", [False, True])
def test_row_made_after_the_loss_is_never_named_whatever_the_cursor(ann, is_deleted):
    make("b1")
    replica = following(ann, "a", "b")
    ann.join("a")
    secret = Task.objects.create(team="b")
    if is_deleted:
        secret.delete()
    assert refusal(ann.get(f"{TASKS}?_since={replica.cursor}"), 410)["details"] == {"reason": "access_changed"}
    made_up = ann.get(f"{TASKS}?_since={Reader.objects.get().position - 1}")
    assert made_up.status_code == 410 or split(made_up.json()["data"]) == ([], sorted(replica.records))


def test_lost_row_that_changes_during_the_read_is_not_left_behind(ann, monkeypatch):
    make("b1")
    cursor = Feed(Task, Audience(["b"], "ann")).changes().cursor
    first_page = changes._first_page

    def after_an_edit(*args):
        Task.objects.update(title="edited")
        feed.status(Task)  # Takes the stamp.
        return first_page(*args)

    monkeypatch.setattr(changes, "_first_page", after_an_edit)
    with pytest.raises(ResyncRequired):
        Feed(Task, Audience([], "ann")).changes(cursor)


def test_making_filling_and_deleting_ones_own_scope_is_no_resync(ann, mount):
    url = mount(paths_api.viewset_for(paths.Project))
    phone, laptop = following(ann, url=url), following(ann, url=url)
    team = ann.user.groups.create(name="own")
    first = ann.create(url)["id"]
    assert split(phone.poll()) == ([first], [])
    second = ann.create(url)["id"]
    team.delete()
    for replica in (phone, laptop):
        assert (split(replica.poll()), replica.resyncs) == (([], sorted([first, second])), 0)


def test_principal_gives_and_takes_only_what_nothing_else_shows(ann, bob):
    club = Group.objects.create(name="club")
    Doc.objects.create(id="only", owner=bob.user).grant("read", club)
    Doc.objects.create(id="also", owner=bob.user).grant("read", club, ann.user)
    Doc.objects.create(id="own", owner=ann.user).grant("read", club)
    replica = following(ann, url="/api/docs")
    ann.join("club")
    assert split(replica.poll()) == (["only"], [])
    ann.join()
    Doc.objects.filter(id="own").update(title="edited")
    assert (split(replica.poll()), replica.resyncs) == ((["own"], ["only"]), 0)


@pytest.mark.parametrize("url", ["/api/cards", "/v1/buckets/default/collections/cards/records"])
def test_rows_gained_and_lost_go_by_their_sync_key_and_leave_out_the_deleted(ann, bob, mount_all, url):
    owners = [ann.user]
    serializer = keys_api.serializer_for(keys.Card, ["title"])
    mount_all(cards=keys_api.viewset_for(serializer, get_scopes=lambda view: owners))
    board = keys.Board.objects.create(owner=bob.user)
    cards = [keys.Card.objects.create(pk=number, number=5 - number, board=board) for number in range(1, 5)]
    cards[0].delete()
    cards[1].grant("read", ann.user)
    replica = following(ann, url=url)
    replica.params = {"_limit": 1}
    owners.append(bob.user)
    assert split(replica.poll()) == (["1", "2"], [])
    cards[0].restore()
    assert split(replica.poll()) == (["4"], [])
    owners.pop()
    assert split(replica.poll()) == ([], ["1", "2", "4"])
    assert (list(replica.records), replica.resyncs) == (["3"], 0)


def test_viewset_whose_records_depend_on_access_can_ask_for_a_resync(ann, mount):
    url = mount(type("Asking", (Ranked,), {"resync_on_access_change": True}))
    make("a secret")
    replica = following(ann, "a", url=url)
    for count, teams in enumerate(("ab", "a"), 1):
        ann.join(*teams)
        replica.assert_exact()
        assert (len(replica.records), replica.resyncs) == (len(teams) - 1, count)


def test_gaining_every_scope_sends_the_rest_and_losing_them_is_a_resync(ann):
    _, other = make("a1", "b1")
    nowhere = str(Task.objects.create(team=None).pk)
    replica = following(ann, "a")
    User.objects.update(is_superuser=True)
    assert (split(replica.poll()), replica.resyncs) == ((sorted([other, nowhere]), []), 0)
    User.objects.update(is_superuser=False)
    replica.assert_exact()
    assert replica.resyncs == 1


def test_anonymous_callers_are_told_nothing_of_each_others_rows(mount):
    def by_header(view):
        return [view.request.headers["Team"]]

    url = mount(viewset_for(Task, ["title"], get_scopes=by_header, permission_classes=[AllowAny]))
    make("a1")
    etag = Caller(headers={"Team": "a"}).get(url)["ETag"]
    refusal(Caller(headers={"Team": "b"}).get(f"{url}?_since={etag}"), 410)


def test_reader_without_a_history_keeps_its_cursor_and_then_gets_one(ann):
    [gained] = make("b1")
    replica = following(ann, "a")
    Reader.objects.update(seen=-1, history=None)
    assert replica.poll() == []
    ann.join("a", "b")
    assert (split(replica.poll()), replica.resyncs) == (([gained], []), 0)


def test_change_before_a_reader_has_a_history_is_a_resync(ann):
    make("b1")
    replica = following(ann, "a", "b")
    Reader.objects.update(seen=-1, history=None)
    ann.join("a")
    replica.assert_exact()
    assert replica.resyncs == 1


def test_losses_beyond_the_limit_cost_only_older_cursors_a_resync(ann, monkeypatch):
    monkeypatch.setattr(readers, "MOST_LOST", 1)
    make("a1", "b1", "c1")
    current, offline = following(ann, *"abc"), following(ann, *"abc")
    for teams in ("ab", "a"):
        ann.join(*teams)
        current.assert_exact()
    offline.assert_exact()
    assert (current.resyncs, offline.resyncs) == (0, 1)


def test_cursor_stays_small_through_a_change_of_a_thousand_scopes():
    Task.objects.bulk_create(Task(team=str(team)) for team in range(2000))
    cursor = Feed(Task, Audience(map(str, range(1000)), "ann")).changes().cursor
    moved = Feed(Task, Audience(map(str, range(1000, 2000)), "ann"))
    pages = [moved.changes(cursor, limit=900)]
    while pages[-1].has_more:
        pages.append(moved.changes(pages[-1].cursor, limit=900))
    assert [change.deleted for page in pages for change in page.changes] == [True] * 1000 + [False] * 1000
    assert all(re.fullmatch(r"[0-9a-f.]{1,80}", page.cursor) for page in pages)


@pytest.mark.django_db(transaction=True)
def test_poll_does_not_wait_to_note_what_it_has_read(ann):
    replica = following(ann, "a")
    [new] = make("a1")
    other = connections.create_connection("default")
    with other.cursor() as cursor:
        cursor.execute("BEGIN")
        cursor.execute("UPDATE fieldspace_reader SET caller = caller")
        assert split(replica.poll()) == ([new], [])
        cursor.execute("ROLLBACK")
    other.close()
    assert Reader.objects.get().seen < int(replica.cursor.strip('"'))
    replica.poll()
    assert Reader.objects.get().seen == int(replica.cursor.strip('"'))


async def until_caught_up(stream):
    records = []
    while True:
        event = await stream.next()
        assert event.name == "changes"
        records += event.data["data"]
        if not event.data["has_more"]:
            return split(records), event.id


@pytest.mark.django_db(transaction=True)
@on_event_loop
async def test_open_stream_is_sent_the_rows_gained_and_lost(ann, settings):
    settings.FIELDSPACE = {"STREAM_RECHECK_SECONDS": 0.1, "POLL_PAGE_SIZE": 2}
    *gained, kept = await sync_to_async(make)("b1", "b2", "b3", "a1")
    await sync_to_async(ann.join)("a")
    async with event_source(f"{TASKS}/stream", ann) as stream:
        assert (await until_caught_up(stream))[0] == ([kept], [])
        await sync_to_async(ann.join)("a", "b")
        assert (await until_caught_up(stream))[0] == (sorted(gained), [])
        gained += await sync_to_async(make)("b4")
        await until_caught_up(stream)
        await sync_to_async(ann.join)("a")
        sent, cursor = await until_caught_up(stream)
    assert sent == ([], sorted(gained))
    assert await sync_to_async(ann.data)(f"{TASKS}?_since={cursor}") == []


@pytest.mark.django_db(transaction=True)
@on_event_loop
async def test_stream_that_resumes_is_sent_the_rows_gained_and_lost(ann):
    gained, lost = await sync_to_async(make)("b1", "a1")
    await sync_to_async(ann.join)("a")
    async with event_source(f"{TASKS}/stream", ann) as stream:
        _, cursor = await until_caught_up(stream)
    await sync_to_async(ann.join)("b")
    async with event_source(f"{TASKS}/stream", ann, Last_Event_ID=cursor) as stream:
        assert (await until_caught_up(stream))[0] == ([gained], [lost])


@pytest.mark.django_db(transaction=True)
@on_event_loop
async def test_stream_resyncs_if_a_new_scope_also_changes_what_it_shows_of_the_others(ann, mount, settings):
    settings.FIELDSPACE = {"STREAM_RECHECK_SECONDS": 0.1}
    [secret] = await sync_to_async(make)("a secret")
    await sync_to_async(ann.join)("a")
    async with event_source(f"{mount(Ranked)}/stream", ann) as stream:
        assert await stream.records() == []
        await sync_to_async(ann.join)("a", "b")
        assert (await stream.next()).name == "resync"
        assert split(await stream.records()) == ([secret], [])
