"""A sync gets to a checkpoint although rows or memberships change faster than it reads."""

import itertools

import pytest
from django.db.models import F

from django_fieldspace.feed import Audience, Feed, head
from django_fieldspace.testing import SyncReplica
from tests.testapp.api import TaskViewSet, viewset_for
from tests.testapp.models import Folder, Item, Tag, Task

pytestmark = pytest.mark.django_db(transaction=True)


@pytest.mark.parametrize("order", [["items", "tags"], ["tags", "items"]])
@pytest.mark.parametrize(("limit", "rewritten"), [(1000, 1100), (100, 99), (1, 50)])
def test_sync_ends_while_rows_are_rewritten_faster_than_a_page_holds(ann, mount_all, order, limit, rewritten):
    mount_all(items=viewset_for(Item, ["age"]), tags=viewset_for(Tag))
    Item.objects.bulk_create(Item(order=number) for number in range(rewritten + 2 * limit))
    Tag.objects.bulk_create(Tag(code=number) for number in range(3 * limit))
    replica = SyncReplica(ann, "/api/sync", order, {"limit": limit})
    for _checkpoint in range(2):
        for pages in itertools.count():
            assert pages < 80
            Item.objects.filter(order__lt=rewritten).update(age=F("age") + 1)
            replica.step()
            if not replica.has_more:
                break
        assert {key: item["age"] for key, item in replica.records["items"].items()} == {
            str(key): age for key, age in Item.objects.values_list("pk", "age")
        }
        assert (len(replica.records["tags"]), replica.resyncs) == (3 * limit, 0)


def test_page_keeps_its_limit_while_the_client_gains(ann):
    Tag.objects.bulk_create(Tag(code=number) for number in range(200))
    replica = SyncReplica(ann, "/api/sync", ["folders", "tags"], {"limit": 10})
    while replica.has_more:
        Folder.objects.bulk_create(Folder() for _ in range(3))
        assert sum(map(len, replica.step().values())) <= 10


@pytest.fixture
def restless():
    """A viewset that gives another team each time that it is asked."""
    teams = itertools.cycle("abcdefg")
    Task.objects.bulk_create(Task(team=team) for team in "abcdefg")
    return type("Restless", (TaskViewSet,), {"get_scopes": lambda view: [next(teams)]})


def test_caller_whose_memberships_never_hold_still_gets_checkpoints(ann, mount_all, restless):
    mount_all(tasks=restless)
    replica = SyncReplica(ann, "/api/sync", ["tasks"])
    for _ in range(5):
        replica.step()
        assert (replica.has_more, len(replica.records["tasks"])) == (False, 1)


def test_no_write_after_the_last_answer_is_sent_under_it(ann, mount_all, restless, monkeypatch):
    """Each team is written to just as the caller's membership of it is noted, which is after it may have ended."""
    remember = head.remember

    def remember_and_write(visibility):
        remember(visibility)
        Task.objects.filter(team__in=visibility.values).update(title="later")

    monkeypatch.setattr(head, "remember", remember_and_write)
    mount_all(tasks=restless)
    replica = SyncReplica(ann, "/api/sync", ["tasks"])
    assert (replica.step(), replica.has_more) == ({}, True)
    mount_all(tasks=TaskViewSet)
    replica.assert_exact()


def test_poll_gets_its_head_although_the_readers_other_requests_keep_noting_other_scopes(monkeypatch, db):
    task = Task.objects.create(team="a")
    remember = head.remember
    rival = Feed(Task, Audience(["b"], reader="ann")).visibility

    def remember_and_be_overtaken(visibility):
        remember(visibility)
        if not head.connections["default"].in_atomic_block:  # Otherwise the reader's row is still locked.
            remember(rival)

    monkeypatch.setattr(head, "remember", remember_and_be_overtaken)
    assert [change.id for change in Feed(Task, Audience(["a"], reader="ann")).changes().changes] == [task.pk]
