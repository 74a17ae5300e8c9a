"""What the API, the ORM and fixtures can do to a row whose scope is a path."""

import json

import pytest
from asgiref.sync import async_to_sync
from django.contrib import admin
from django.contrib.auth.models import Group
from django.core import serializers
from django.core.management import call_command
from django.forms import modelform_factory
from drf_spectacular.generators import SchemaGenerator

from django_fieldspace.admin import SyncAdminMixin
from django_fieldspace.feed import Audience, Feed
from django_fieldspace.models.tables import Tombstone
from django_fieldspace.testing import Replica
from tests.live.test_hub import listening
from tests.paths.api import VIEWSETS
from tests.paths.models import Comment, Project, Remark, Reminder, Task
from tests.support import icar
from tests.support.callers import ids, refusal
from tests.support.stamping import sql

#: Each is the key of a team, of its project, of that one's task and of the task's comment.
OURS, THEIRS, ARCHIVE = 900_001, 900_002, 900_003


@pytest.fixture(autouse=True)
def tree(ann, bob):
    for key, name in ((OURS, "ours"), (THEIRS, "theirs"), (ARCHIVE, "archive")):
        Group.objects.create(pk=key, name=name)
        Project.objects.create(pk=key, team_id=key)
        Task.objects.create(pk=key, project_id=key)
        Comment.objects.create(pk=key, task_id=key)
    ann.join("ours", "archive")
    bob.join("theirs")


def places():
    return list(Comment.all_objects.order_by("pk").values_list("pk", "task", "sync_scope_team"))


def test_a_moved_project_takes_its_comments_along_without_a_resync(ann, bob):
    since = {caller: caller.get("/api/comments").headers["ETag"].strip('"') for caller in (ann, bob)}
    sql("UPDATE paths_project SET team_id = %s WHERE id = %s", THEIRS, OURS)
    [lost] = ann.data(f"/api/comments?_since={since[ann]}")
    [gained] = bob.data(f"/api/comments?_since={since[bob]}")
    assert (lost["id"], lost["deleted"]) == (gained["id"], True)
    assert gained["task"] == OURS


@pytest.mark.parametrize("method", ["GET", "PATCH", "DELETE"])
def test_a_record_is_out_of_reach_as_soon_as_its_project_has_moved(ann, method):
    Project.objects.filter(pk=OURS).update(team=THEIRS)
    refusal(ann.send(method, f"/api/comments/{OURS}", {"text": "x"} if method == "PATCH" else None), 404)


@pytest.mark.django_db(transaction=True)
def test_streams_hear_of_a_move_above_their_rows(ann, bob):
    async def scenario():
        async with listening((ann, "/api/comments/stream"), (bob, "/api/comments/stream")) as listeners:
            await Project.objects.filter(pk=OURS).aupdate(team=THEIRS)
            return [(await listener.next())["data"] for listener in listeners]

    [lost], [gained] = async_to_sync(scenario)()
    assert (lost["id"], lost["deleted"], gained["task"]) == (gained["id"], True, OURS)


def test_a_path_that_ends_at_a_user_needs_no_viewset_code(ann, bob):
    Project.objects.filter(pk=OURS).update(lead=ann.user)
    reminder = ann.create("/api/reminders", project=OURS)
    replica = Replica(ann, "/api/reminders")
    replica.poll()
    assert len(replica.records) == 1
    Project.objects.filter(pk=OURS).update(lead=bob.user)
    replica.poll()
    assert not replica.records
    assert ids(bob.data("/api/reminders")) == [reminder["id"]]


def write(caller, way, task):
    data = {"task": task}
    if way == "batch":
        requests = [{"method": "POST", "path": "/comments", "body": {"data": data}}]
        return caller.send("POST", "/api/batch", body={"requests": requests}).json()["responses"][0]["status"]
    method, url = way.split()
    return caller.send(method, url, data).status_code


@pytest.mark.parametrize(
    "way",
    [
        "POST /api/comments",
        f"PUT /api/comments/{OURS}",
        f"PATCH /api/comments/{OURS}",
        "POST /v1/buckets/default/collections/comments/records",
        "batch",
    ],
)
def test_a_write_cannot_place_a_row_outside_the_writable_scopes(ann, way):
    before = places()
    assert [write(ann, way, task) for task in (THEIRS, ARCHIVE, None)] == [400, 403, 403]
    assert places() == before
    assert write(ann, way, Task.objects.create(project_id=OURS).pk) in (200, 201)


def test_a_hook_cannot_place_a_row_elsewhere(ann, mount):
    class Straying(VIEWSETS["comments"]):
        def perform_create(self, serializer):
            serializer.save(task_id=THEIRS, task=Task.objects.get(pk=THEIRS))

        def perform_update(self, serializer):
            serializer.save()
            Task.objects.filter(pk=OURS).update(project=THEIRS)

    url = mount(Straying)
    before = places()
    refusal(ann.send("POST", url, {"task": OURS}), 403)
    refusal(ann.send("PATCH", f"{url}/{OURS}", {"text": "x"}), 403)
    assert places() == before


def test_without_a_viewset_for_the_parent_the_callers_scopes_say_what_they_see(ann, mount):
    url = mount(VIEWSETS["comments"])
    assert [write(ann, f"POST {url}", task) for task in (THEIRS, ARCHIVE, OURS)] == [400, 403, 201]


def test_a_new_row_needs_its_parent_and_a_put_keeps_it(ann):
    assert "task" in refusal(ann.send("POST", "/api/comments", {"text": "x"}), 400)["details"]["fields"]
    assert ann.send("PUT", f"/api/comments/{OURS}", {"text": "x"}).json()["data"]["task"] == OURS


def test_a_reader_of_a_team_cannot_write_below_it(ann):
    error = refusal(ann.send("PATCH", f"/api/comments/{ARCHIVE}", {"task": OURS}), 403)
    assert error["message"] == "You may only read the records of this team."


def test_a_shared_row_is_edited_where_it_is(ann, bob):
    Comment.objects.get(pk=OURS).grant("write", bob.user)
    assert bob.send("PATCH", f"/api/comments/{OURS}", {"text": "x"}).status_code == 200
    refusal(bob.send("PATCH", f"/api/comments/{OURS}", {"task": THEIRS}), 403)
    assert places()[0] == (OURS, OURS, OURS)


def test_a_creator_keeps_no_grant_that_would_outlast_their_team(ann):
    created = ann.create("/api/comments", task=OURS)
    assert Comment.objects.get(pk=created["id"]).sync_permissions == {}


def test_the_column_is_not_shown_filtered_on_or_written(ann, root, rf, settings):
    assert set(ann.data(f"/api/comments/{OURS}")) == {"id", "last_modified", "task", "text"}
    refusal(ann.get(f"/api/comments?sync_scope_team={OURS}"), 400)
    refusal(ann.send("PATCH", f"/api/comments/{OURS}", {"sync_scope_team": THEIRS}), 400)
    settings.REST_FRAMEWORK = {"DEFAULT_SCHEMA_CLASS": "drf_spectacular.openapi.AutoSchema"}
    request = rf.get("/")
    request.user = root.user
    model_admin = type("CommentAdmin", (SyncAdminMixin, admin.ModelAdmin), {})(Comment, admin.AdminSite())
    shown = [
        model_admin.get_fields(request, Comment.objects.first()),
        list(modelform_factory(Comment, fields="__all__")().fields),
        serializers.serialize("json", Comment.objects.all()),
        SchemaGenerator().get_schema(public=True),
    ]
    for text in map(str, shown):
        assert "task" in text
        assert "sync_scope" not in text


def test_a_serializer_that_names_the_column_does_not_show_it(ann, mount):
    class Telling(VIEWSETS["comments"].serializer_class):
        class Meta:
            model = Comment
            fields = ["id", "sync_scope_team"]

    url = mount(type("Things", (VIEWSETS["comments"],), {"serializer_class": Telling}))
    assert set(ann.data(f"{url}/{OURS}")) == set(ann.data(url)[0]) == {"id", "last_modified"}


def test_a_stale_or_forged_scope_is_ignored_and_tells_nobody_of_the_row():
    stale = Remark.objects.get(pk=OURS)
    stale.sync_scope_team_id = THEIRS
    stale.save()
    assert stale.sync_scope_team_id == OURS
    sql("UPDATE paths_comment SET sync_scope_team_id = %s", THEIRS)
    Comment.objects.bulk_create([Comment(task_id=OURS, sync_scope_team_id=THEIRS)])
    assert [change.id for change in Feed(Comment, Audience([THEIRS])).changes(0).changes] == [THEIRS]
    assert not Tombstone.objects.exists()


def test_a_child_can_be_loaded_before_its_parents(tmp_path):
    rows = [
        {"model": "paths.comment", "pk": 9, "fields": {"task": 9}},
        {"model": "paths.task", "pk": 9, "fields": {"project": 9}},
        {"model": "paths.project", "pk": 9, "fields": {"team": THEIRS}},
    ]
    (tmp_path / "rows.json").write_text(json.dumps(rows))
    call_command("loaddata", tmp_path / "rows.json", verbosity=0)
    assert {change.id for change in Feed(Comment, Audience([THEIRS])).changes(0).changes} == {9, THEIRS}


def test_get_or_create_replaces_a_deleted_row_below_the_same_parent():
    Comment.objects.filter(pk=OURS).delete()
    assert Comment.objects.get_or_create(pk=OURS, task_id=OURS)[1]


def test_deleting_the_end_of_the_path_leaves_a_null_scope(ann):
    Project.objects.filter(pk=OURS).update(lead=ann.user)
    Reminder.objects.create(project_id=OURS)
    ann.user.delete()
    assert Feed(Reminder, Audience([])).changes(0).changes == []
    assert Reminder.objects.get().sync_scope_lead_id is None


def test_an_icar_push_cannot_hang_a_row_below_another_location(ann, settings):
    datasets = {"own": {"PUSH": True, "MODELS": ["tests.paths.api.Comments"]}}
    settings.FIELDSPACE = {"ICAR": {"SOURCE": "test", "DATASETS": datasets}}
    settings.ROOT_URLCONF = "tests.contrib.icar.urls"
    icar.grant(ann, str(OURS))

    def push(task):
        item = icar.resource(f"test/paths.comment/{OURS}", OURS, kind="comment", source="test", task=task, text="x")
        return icar.push(ann, item, dataset="own")

    before = places()
    refusal(push(THEIRS), 403)
    assert places() == before
    assert push(OURS).status_code == 200
    assert [item["text"] for item in icar.Follower(ann, "own").poll()] == ["x"]
