"""A change is read once, and each stream gets of it what its own request would have."""

import contextvars
import logging
import threading
from datetime import timedelta

import pytest
from django.contrib.auth.models import User
from django.db import transaction
from django.utils import timezone
from django.utils.functional import cached_property
from rest_framework import serializers

from django_fieldspace import feed
from django_fieldspace.feed import routing
from django_fieldspace.live import deliveries, outputs, router, stream
from tests.support.callers import Caller, ids
from tests.support.consumers import PATIENCE
from tests.support.servers import wait_until
from tests.testapp.api import TaskViewSet, serializer_for, viewset_for
from tests.testapp.models import Doc, Folder, Note, Tag, Task

SYNC = "/api/sync/stream?collections=tasks,notes,tags"
both_kinds = pytest.mark.parametrize("url", [SYNC, "/api/tasks/stream"])


def teammates(count, first=0):
    """They share the team "all", and each has another."""
    callers = [Caller(User.objects.create(username=f"u{number}")) for number in range(first, first + count)]
    for caller in callers:
        caller.join("all", caller.user.username)
    return callers


def titles(copy):
    copy.drain()
    return sorted(task["title"] for task in copy.records.get("own", copy.records.get("tasks")).values())


def tasks_with(**attributes):
    return type("Tasks", (TaskViewSet,), attributes)


def serve(mount_all, tasks):
    mount_all(tasks=tasks, notes=viewset_for(Note), tags=viewset_for(Tag))


def reads_of_tasks(streams):
    return sum('"testapp_task"."title"' in sql for sql in streams.statements)


def assert_as_a_poll_has_it(copy, url="/api/sync?collections=tasks,notes,tags"):
    copy.drain()
    polled = copy.caller.get(url).json()
    assert copy.cursor == polled["meta"]["cursor"]
    assert copy.records == {
        name: {item["id"]: item for item in part["changes"]} for name, part in polled["data"].items()
    }


# Costs


@both_kinds
@pytest.mark.parametrize("queries", [0, 1])
def test_write_costs_each_stream_only_the_queries_of_its_scopes(streams, mount_all, url, queries):
    known = {"get_scopes": lambda view: ["all", view.request.user.username]}
    serve(mount_all, tasks_with(queryset=Task.objects.prefetch_related("helpers"), **{} if queries else known))
    copies = []
    costs = []
    for first in (0, 10):
        copies += [streams.open(caller, url) for caller in teammates(3, first)]
        streams.measure(lambda first=first: Task.objects.create(team="all", title=str(first)))
        assert (streams.requests, reads_of_tasks(streams)) == (0, 1)
        costs.append(len(streams.statements))
    assert costs[1] - costs[0] == 3 * queries
    assert [titles(copy) for copy in copies] == [["0", "10"]] * 6


def test_row_that_is_shared_with_many_users_is_read_once(streams, ann):
    readers = teammates(4)
    shared = {"read": [f"user:{caller.user.pk}" for caller in readers[1:]]}
    copies = [streams.open(caller, "/api/sync/stream?collections=docs") for caller in readers]
    streams.measure(lambda: Doc.objects.create(pk="a", owner=ann.user, sync_permissions=shared))
    assert (streams.requests, sum('"testapp_doc"."title"' in sql for sql in streams.statements)) == (0, 1)
    assert [len(copy.drain()) for copy in copies] == [0, 1, 1, 1]


@both_kinds
def test_write_or_change_of_access_wakes_only_those_concerned_however_few_they_are(streams, url):
    one, other = teammates(2)
    copies = [streams.open(caller, url) for caller in (one, other)]
    streams.measure(lambda: Task.objects.bulk_create(Task(team="u0") for _ in range(2100)))
    assert (set(streams.woken), streams.requests) == ({str(one.user.pk)}, 0)
    streams.measure(lambda: Task.objects.create(team="nobody"))
    assert streams.woken == []
    streams.measure(lambda: (other.join("nobody"), other.data("/api/tasks")))
    assert set(streams.woken) == {str(other.user.pk)}
    assert [len(titles(copy)) for copy in copies] == [2100, 1]


def test_idle_recheck_sends_nothing(streams, ann):
    body = {"subscriptions": {"tags": {"collection": "tags"}, "bad": {"collection": "nothing"}}}
    copy = streams.open(ann, "/api/sync/stream", body)
    streams.measure(lambda: streams.recheck(ann))
    assert (streams.requests, copy.drain()) == (1, [])


# What each stream gets


def test_row_that_moves_between_teams_is_a_tombstone_only_for_those_who_lose_it(streams):
    callers = teammates(3)
    callers[0].join("u1", "u2")
    task = Task.objects.create(team="u1")
    copies = [streams.open(caller, SYNC) for caller in callers]
    for change in ({"team": "u2"}, {"team": "all"}, {"team": None}):
        streams.measure(lambda change=change: Task.objects.update(**change))
        assert streams.requests == 0
        for copy in copies:
            assert_as_a_poll_has_it(copy)
    streams.measure(task.delete)
    assert [copy.drain() for copy in copies] == [[], [], []]


def test_transaction_comes_as_one_event_or_in_pages_that_end_at_a_checkpoint(streams, ann):
    ann.join("all")

    @transaction.atomic
    def write():
        Task.objects.bulk_create(Task(team="all") for _ in range(3))
        Tag.objects.create(code="a")

    whole, paged = streams.open(ann, SYNC), streams.open(ann, f"{SYNC}&limit=2")
    streams.measure(write)
    [event] = whole.drain()
    pages = paged.drain()
    assert (list(event.data["data"]), streams.requests) == (["tasks", "tags"], 0)
    assert [page.data["has_more"] for page in pages] == [True, True, False]
    assert (paged.records, paged.cursor) == (whole.records, whole.cursor)
    rest = ann.data(f"/api/sync?collections=tasks,notes,tags&cursor={pages[0].id}")
    assert {name: len(part["changes"]) for name, part in rest.items()} == {"tasks": 1, "tags": 1}


def test_filter_on_ids_is_sent_no_others(streams, ann):
    Tag.objects.bulk_create(Tag(code=code) for code in "ab")
    copy = streams.open(ann, "/api/tags/stream?id=a")
    streams.measure(lambda: Tag.objects.all().delete())
    assert [ids(event.data["data"]) for event in copy.drain()] == [["a"]]


@both_kinds
@pytest.mark.parametrize("trouble", ["reset", "purge", "too many"])
def test_stream_reads_for_itself_when_the_changes_do_not_tell_all(streams, ann, monkeypatch, url, trouble):
    ann.join("all")
    Task.objects.bulk_create(Task(team="all", title=title) for title in "ab")
    copy = streams.open(ann, url)
    monkeypatch.setattr(routing, "MOST_ROUTED", 2)

    @transaction.atomic
    def write():
        Task.objects.filter(title="a").delete()
        if trouble == "reset":
            feed.resync(Task)
        if trouble == "too many":
            Task.objects.bulk_create(Task(team="all", title="b") for _ in range(3))

    streams.settle()
    release = threading.Event()
    streams.loop.call_soon_threadsafe(release.wait, PATIENCE)
    write()
    if trouble == "purge":
        feed.purge(Task, timedelta(days=-1))
    release.set()
    streams.settle()
    assert (set(titles(copy)), len(titles(copy))) == ({"b"}, Task.objects.count())
    assert copy.resets.total() == (trouble != "too many")


# Access


class Remembering(TaskViewSet):
    @cached_property
    def teams(self):
        return list(super().get_scopes())

    def get_scopes(self):
        return self.teams


def on_the_user(view):
    user = view.request.user
    if not hasattr(user, "teams"):
        user.teams = list(user.groups.values_list("name", flat=True))
    return user.teams


known_teams = contextvars.ContextVar("teams", default=None)


def in_a_context_variable(view):
    if known_teams.get() is None:
        known_teams.set(list(view.request.user.groups.filter(name="all").values_list("name", flat=True)))
    return known_teams.get()


def set_by_a_guard(view, request):
    request.teams = list(request.user.groups.values_list("name", flat=True))


SCOPES = {
    "a query": TaskViewSet,
    "kept on the view": Remembering,
    "kept on the user": tasks_with(get_scopes=on_the_user),
    "kept in a context variable": tasks_with(get_scopes=in_a_context_variable),
    "set by a guard": tasks_with(check_permissions=set_by_a_guard, get_scopes=lambda view: view.request.teams),
    "a column": tasks_with(get_scopes=lambda view: [view.request.user.last_name or "all"]),
    "a method field": tasks_with(
        serializer_class=type(
            "Own",
            (serializer_for(Task, ["title", "team"]),),
            {"team": serializers.SerializerMethodField(), "get_team": lambda self, task: task.team},
        )
    ),
}


@both_kinds
@pytest.mark.parametrize("style", SCOPES)
def test_former_member_gets_no_later_write(streams, mount_all, url, style):
    serve(mount_all, SCOPES[style])
    stays, leaves = teammates(2)
    kept, lost = (streams.open(caller, url) for caller in (stays, leaves))
    streams.measure(lambda: Task.objects.create(team="all", title="before"))
    assert titles(lost) == ["before"]
    leaves.join()
    if style == "a column":
        User.objects.filter(pk=leaves.user.pk).update(last_name="none")
    streams.measure(lambda: Task.objects.create(team="all", title="after"))
    assert "after" not in str(lost.drain())
    assert (titles(kept), titles(lost)) == (["after", "before"], [])


@pytest.mark.parametrize("url", ["/api/sync/stream?collections=tags", "/api/tags/stream"])
@pytest.mark.parametrize("change", [{"is_active": False}, {"password": "another"}, None])
def test_user_who_can_no_longer_log_in_gets_no_later_write(streams, ann, url, change):
    copy = streams.open(ann, url)
    User.objects.update(**change) if change else User.objects.all().delete()
    Tag.objects.create(code="a")
    assert copy.step().name == "closed"


def test_scope_that_is_lost_after_routed_events_comes_as_tombstones(streams, ann):
    ann.join("all")
    copy = streams.open(ann, SYNC)
    streams.measure(lambda: Task.objects.create(team="all"))
    copy.drain()
    streams.close()
    ann.join()
    part = ann.data(f"/api/sync?collections=tasks&cursor={copy.cursor}")["tasks"]
    assert (part["reset"], part["changes"][0]["deleted"]) == (False, True)


CHOICES = {
    "the time": lambda view, rows: rows.filter(created__lte=timezone.now()),
    "a list": lambda view, rows: rows.filter(folder__in=list(Folder.objects.all())),
}


@pytest.mark.parametrize("style", CHOICES)
def test_queryset_that_would_now_be_another_hides_no_new_row(streams, ann, mount_all, style):
    mount_all(notes=viewset_for(Note, get_queryset=lambda view: CHOICES[style](view, Note.objects.all())))
    copy = streams.open(ann, "/api/sync/stream?collections=notes")
    note = streams.measure(lambda: Note.objects.create(owner=ann.user, folder=Folder.objects.create()))
    copy.drain()
    assert list(copy.records["notes"]) == [str(note.pk)]


def by_a_guard(view, request):
    view.queryset = Task.objects.exclude(title=request.user.username)


@pytest.mark.parametrize(
    ("attributes", "requests"),
    [
        ({"get_queryset": lambda view: Task.objects.exclude(title=view.request.user.username)}, 0),
        ({"check_permissions": by_a_guard}, 2),
    ],
)
def test_callers_whose_querysets_differ_share_no_records(streams, mount_all, attributes, requests):
    serve(mount_all, tasks_with(**attributes))
    copies = [streams.open(caller, SYNC) for caller in teammates(2)]
    streams.measure(lambda: Task.objects.bulk_create(Task(team="all", title=name) for name in ("u0", "u1")))
    assert ([titles(copy) for copy in copies], streams.requests) == ([["u1"], ["u0"]], requests)


def showing(value, **options):
    body = {"title": serializers.SerializerMethodField(), "get_title": lambda self, task: value(self.context, task)}
    return tasks_with(serializer_class=type("Own", (serializer_for(Task, ["title"]),), body), **options)


@pytest.mark.parametrize("is_declared", [True, False])
def test_serializer_with_code_of_its_own_is_shared_only_if_declared(streams, mount_all, is_declared):
    def link(context, task):
        return context["request"].build_absolute_uri(f"/{task.title}")

    serve(mount_all, showing(link, same_for_everyone=is_declared))
    copies = [streams.open(caller, SYNC) for caller in teammates(3)]
    streams.measure(lambda: Task.objects.create(team="all", title="a"))
    assert [titles(copy) for copy in copies] == [["http://testserver/a"]] * 3
    assert (streams.requests, reads_of_tasks(streams)) == ((0, 1) if is_declared else (3, 3))
    streams.measure(lambda: Tag.objects.create(code="a"))
    assert (streams.requests, reads_of_tasks(streams)) == (0, 0)


@both_kinds
@pytest.mark.parametrize("through", ["request", "view"])
def test_false_declaration_leaks_nothing_and_is_logged(streams, mount_all, caplog, url, through):
    def name(context, task):
        return (context["request"] if through == "request" else context["view"].request).user.username

    serve(mount_all, showing(name, same_for_everyone=True))
    copies = [streams.open(caller, url) for caller in teammates(2)]
    with caplog.at_level(logging.WARNING):
        streams.measure(lambda: Task.objects.create(team="all"))
    assert [titles(copy) for copy in copies] == [["u0"], ["u1"]]
    assert "although same_for_everyone is set" in caplog.text


# Those who are slow


@both_kinds
def test_slow_reader_is_queued_nothing_and_catches_up_from_its_cursor(streams, monkeypatch, url):
    monkeypatch.setattr(stream, "SLOW_CLIENT_SECONDS", 0.05)
    task = Task.objects.create(team="all", title="0")
    slow, quick = (streams.open(caller, url) for caller in teammates(2))
    streams.run(slow.reading.clear)
    for number in range(1, 21):
        Task.objects.filter(pk=task.pk).update(title=number)
        wait_until(lambda number=number: titles(quick) == [str(number)])
    streams.run(slow.reading.set)
    streams.settle()
    assert (len(slow.drain()), titles(slow), slow.resets.total()) == (2, ["20"], 0)


def test_team_whose_scopes_are_slow_to_ask_does_not_delay_another(streams, mount_all):
    jammed, cleared = threading.Event(), threading.Event()

    def get_scopes(view):
        if view.request.user.username != "u9" and threading.current_thread().name.startswith("fieldspace-worker"):
            jammed.set()
            cleared.wait(3 * PATIENCE)
        return TaskViewSet.get_scopes(view)

    serve(mount_all, tasks_with(get_scopes=get_scopes))
    team = [streams.open(caller, SYNC) for caller in teammates(6)]
    [stranger] = teammates(1, 9)
    stranger.join("u9")
    other = streams.open(stranger, SYNC)
    try:
        Task.objects.create(team="all", title="theirs")
        assert jammed.wait(PATIENCE)
        Task.objects.create(team="u9", title="mine")
        assert list(other.step().data["data"]) == ["tasks"]
    finally:
        cleared.set()
    streams.settle()
    assert [titles(copy) for copy in team] == [["theirs"]] * 6


@pytest.mark.parametrize("limit", ["filter", "reading", "values"])
def test_streams_that_a_batch_has_no_room_for_are_still_served(streams, monkeypatch, limit):
    limits = {"filter": (outputs, "FILTER_SECONDS"), "reading": (deliveries, "READING_SECONDS")}
    monkeypatch.setattr(*limits.get(limit, (router, "MOST_VALUES")), 1 if limit == "values" else 0)
    callers = teammates(3)
    copies = [streams.open(caller, f"{SYNC}&tasks.not_title={caller.user.username}") for caller in callers]
    streams.measure(lambda: Task.objects.create(team="all", title="u0"))
    assert [titles(copy) for copy in copies] == [[], ["u0"], ["u0"]]
    assert streams.requests == (3 if limit == "filter" else 0)
