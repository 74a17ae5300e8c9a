import uuid

import pytest
from django.db import connection

from tests.support.callers import refusal
from tests.support.icar import Follower, deletion, grant, push, pushed, resource, sent_deletion, stored
from tests.testapp.models import Folder, Lease, Note, Tag, Task

KEY = str(uuid.UUID(int=0xABC))


def task_id(task):
    return f"test/testapp.task/{task.pk}"


def note(caller, key=KEY, make=resource, **content):
    return make(key, caller.user.pk, kind="note", scheme="user", **content)


def test_a_row_is_served_with_the_properties_of_the_protocol(root):
    task = Task.objects.create(team="1", title="Milk")
    [item] = Follower(root, "own").poll()
    assert item["meta"].pop("modified").endswith("Z")
    assert item == resource(task_id(task), kind="task", source="test", title="Milk")


@pytest.mark.parametrize("change", ["DELETE FROM testapp_task", "team = NULL", "team = ''", "title = 'draft'"])
def test_a_row_that_leaves_by_raw_sql_is_a_deletion_with_its_location(root, ann, bob, change):
    grant(ann, "1")
    grant(bob, "2")
    task = Task.objects.create(team="1")
    owner, everyone, other = (Follower(caller, "own").caught_up() for caller in (ann, root, bob))
    with connection.cursor() as cursor:
        cursor.execute(change if "DELETE" in change else f"UPDATE testapp_task SET {change}")
    assert owner.poll() == everyone.poll() == [sent_deletion(task_id(task), kind="task", source="test")]
    assert other.poll() == []


def test_rows_without_a_location_do_not_end_the_feed_early(root):
    Task.objects.bulk_create([Task(team=None)] * 5 + [Task(team="1", title="last")])
    assert [item["title"] for item in Follower(root, "own", limit=2).poll()] == ["last"]


def test_locations_limit_scoped_and_unscoped_models(ann, bob):
    grant(ann, "1")
    grant(bob, "2", "far too long for the column")
    grant(bob, "1", f"0{ann.user.pk}", "x", str(10**30), scheme="user", dataset="inbox")
    grant(bob, f"0{ann.user.pk}", "x", str(10**30), scheme="user")
    Tag.objects.create(code="t")
    Note.objects.create(owner=ann.user)
    Task.objects.create(team="2")
    assert [item["resourceType"] for item in Follower(ann, "own").poll()] == ["tag"]
    assert [item["resourceType"] for item in Follower(bob, "own").poll()] == ["task"]


def test_one_token_pages_through_models_and_stores(root):
    tasks = Task.objects.bulk_create(Task(team="1") for _ in range(3))
    pushed(root, resource("a"), resource("b"))
    pushed(root, resource("c"), dataset="second")
    pages = list(iter(Follower(root, "everything", limit=2).step, []))
    assert [item["meta"]["sourceId"] for page in pages for item in page] == [*map(task_id, tasks), *"abc"]
    assert list(map(len, pages)) == [2, 2, 2]


def test_a_push_creates_replaces_and_deletes_rows(root, ann):
    items = [resource("tag-t", kind="tag"), note(ann, KEY.upper(), text="Hay", stars=5, tags=["t"], owner=root.user.pk)]
    assert pushed(root, *items, dataset="own") == {"stored": 2}
    row = Note.objects.get()
    assert (str(row.pk), row.owner, row.stars, row.tags.get().label) == (KEY, ann.user, 5, "farm")
    follower = Follower(root, "own").caught_up()
    assert pushed(root, *items, dataset="own") == pushed(root, *follower.held.values(), dataset="own")
    assert follower.poll() == []
    pushed(root, note(ann, text="Oats"), dataset="own")
    assert [(item["text"], item["stars"], item["tags"]) for item in follower.poll()] == [("Oats", 3, [])]
    gone = [deletion("tag-t", kind="tag"), note(ann, make=deletion, source="test")]
    assert pushed(root, *gone, dataset="own") == {"deleted": 2}
    assert follower.poll() == [sent_deletion("tag-t", kind="tag"), note(ann, make=sent_deletion, source="test")]


def test_a_resource_pushed_over_a_deleted_row_inherits_nothing(root):
    Note.objects.create(pk=KEY, owner=root.user, slug="old", archived=True).delete()
    pushed(root, note(root, text="New"), dataset="own")
    assert list(Note.objects.values_list("text", "slug", "archived")) == [("New", "", False)]


def test_a_foreign_row_is_not_taken_over_even_when_deleted(ann, bob):
    grant(ann, str(ann.user.pk), scheme="user")
    row = Note.objects.create(pk=KEY, owner=bob.user)
    refusal(push(ann, note(ann), dataset="own"), 403)
    row.delete()
    refusal(push(ann, note(ann), dataset="own"), 403)
    assert Note.all_objects.get().owner == bob.user


def test_a_refused_item_undoes_the_rows_before_it(root):
    folder, draft = Folder.objects.create(), Task.objects.create(team="1", title="draft")
    Lease.objects.create(folder=folder)
    for item, status, path in [
        (note(root, stars="many"), 400, "stars"),
        (note(root, stars=2_000_000), 409, None),
        (note(root, "not-a-uuid"), 400, "meta.sourceId"),
        (resource(KEY, 999_999, kind="note", scheme="user"), 400, "location"),
        (resource("tag-u", 2, kind="tag"), 400, "location"),
        (resource("tag-" + "u" * 30, kind="tag"), 400, "meta.sourceId"),
        (resource("tag-u", kind="tag", source="s" * 60), 400, "meta.source"),
        (resource("test/testapp.task/999999", kind="task"), 400, "meta.sourceId"),
        (resource(task_id(draft), kind="task", title="mine"), 409, "meta.sourceId"),
        (resource(task_id(Task.objects.create(team="1")), kind="task", title="draft"), 400, None),
        (deletion(f"test/testapp.folder/{folder.pk}", kind="folder"), 409, None),
    ]:
        error = refusal(push(root, resource("tag-t", kind="tag"), item, dataset="own"), status)
        assert (error["details"]["index"], error["details"].get("path")) == (2, path)
    assert not Tag.all_objects.exists()


def test_the_store_does_not_take_the_source_id_of_a_row(root):
    restorable = Note.objects.create(owner=root.user)
    restorable.delete()
    for taken in (task_id(Task.objects.create(team="1")), "test/testapp.task/999999", str(restorable.pk)):
        refusal(push(root, resource(taken)), 409)
    assert stored() == {}


def test_a_numbered_row_is_updated_by_its_source_id(root):
    item = resource(f"test/testapp.folder/{Folder.objects.create().pk}", kind="folder", name="Barn")
    assert [pushed(root, item, dataset="own") for _ in range(2)] == [{"stored": 1}, {"unchanged": 1}]
    assert [item["length"] for item in Follower(root, "own").poll()] == [4]
