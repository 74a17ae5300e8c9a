"""Which cursors a reader is trusted with, and how many rows clients can make the feed keep."""

import datetime
import sys
import types

import pytest
from django.urls import path

from django_fieldspace import feed
from django_fieldspace.feed import Audience, Feed
from django_fieldspace.feed.activity import audiences_changed
from django_fieldspace.models.tables import Horizon, Reader
from django_fieldspace.testing import Replica
from tests.testapp.api import TaskViewSet
from tests.testapp.models import Task

pytestmark = pytest.mark.django_db
NOW = datetime.timedelta(0)


class Renamed(TaskViewSet):
    pass


class TeamTasks(TaskViewSet):
    def get_scopes(self):
        return super().get_scopes().filter(name=self.kwargs["team"])


@pytest.fixture
def teams(settings, monkeypatch):
    module = types.ModuleType("team_urls")
    module.urlpatterns = [path("<team>/tasks", TeamTasks.as_view({"get": "list"}))]
    monkeypatch.setitem(sys.modules, module.__name__, module)
    settings.ROOT_URLCONF = module.__name__


@pytest.mark.parametrize("left", [["a"], []])
@pytest.mark.parametrize("caller_is_known", [True, False])
def test_scope_lost_while_the_viewset_is_renamed_is_a_resync(ann, mount, left, caller_is_known):
    Task.objects.create(team="b")
    Task.objects.create(team="a")
    ann.join("a", "b")
    phone = Replica(ann, mount(TaskViewSet))
    phone.poll()
    if not caller_is_known:
        Reader.objects.update(caller="")
    ann.join(*left)
    new_laptop = Replica(ann, mount(Renamed))
    for replica in (new_laptop, phone, new_laptop, phone):
        replica.assert_exact()
    assert (len(phone.records), phone.resyncs, new_laptop.resyncs) == (len(left), 1, 0)


def test_rename_alone_costs_nothing_and_hides_no_earlier_change(ann, mount):
    Task.objects.create(team="b")
    ann.join("a", "b")
    url = mount(TaskViewSet)
    offline = Replica(ann, url)
    offline.poll()
    ann.join("a")
    current = Replica(ann, url)
    current.poll()
    mount(Renamed)
    for replica in (current, offline):
        replica.assert_exact()
    assert (current.resyncs, offline.resyncs) == (0, 1)


def test_first_sync_takes_no_stamp(ann, bob):
    bob.join("b")
    bob.get("/api/tasks")
    ann.join("a")
    task = Task.objects.create(team="a")
    assert ann.get("/api/tasks?_since=0")["ETag"].strip('W/"') == str(task.last_modified)


def test_teams_that_a_user_is_not_in_leave_few_rows_and_disturb_nobody(ann, teams):
    ann.join("a")
    Task.objects.create(team="a")
    replica = Replica(ann, "/a/tasks")
    replica.poll()
    source = Feed(Task, Audience([]))
    before = source.head().clock
    for number in range(100):
        assert ann.data(f"/t{number}/tasks") == []
    assert Reader.objects.count() == 1 + 20 + 1  # The last stands for those that were forgotten.
    assert audiences_changed(Task, "default", before, source.head().clock) == set()
    feed.purge(Task, datetime.timedelta(days=90))
    assert Reader.objects.count() == 2
    replica.assert_exact()
    assert replica.resyncs == 0


def test_forgotten_reader_resyncs_rather_than_stay_stale(ann, teams, settings):
    settings.FIELDSPACE = {"MAX_READERS_PER_USER": 2}
    ann.join(*"abc")
    Task.objects.create(team="a")
    replicas = [Replica(ann, f"/{team}/tasks") for team in "abc"]
    for replica in replicas:
        replica.poll()
    assert Reader.objects.exclude(audience="forgotten").count() == 2
    ann.join(*"bc")
    for replica in replicas:
        replica.assert_exact()
    assert [replica.resyncs for replica in replicas] == [1, 0, 0]


def test_purged_reader_does_not_trust_a_cursor_from_before_it_lost_everything(ann):
    ann.join("a")
    Task.objects.create(team="a")
    offline = Replica(ann, "/api/tasks")
    offline.poll()
    ann.join()
    ann.get("/api/tasks")
    feed.purge(Task, NOW)
    offline.assert_exact()
    assert (offline.records, offline.resyncs) == ({}, 1)


def test_horizons_beyond_the_limit_cost_a_resync_and_no_deletion(ann, settings):
    settings.FIELDSPACE = {"MAX_HORIZONS": 2}
    ann.join("a")
    Task.objects.create(team="a")
    replica = Replica(ann, "/api/tasks")
    replica.poll()
    Task.objects.all().delete()
    for team in "bcd":
        Task.objects.create(team=team).delete()
    feed.purge(Task, NOW)
    assert sorted(Horizon.objects.values_list("audience", flat=True)) == ["scope:c", "scope:d"]
    replica.assert_exact()
    assert (replica.records, replica.resyncs) == ({}, 1)
