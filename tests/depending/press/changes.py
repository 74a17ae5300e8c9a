"""Each kind of change restamps the records that depend on it, and no others."""

import contextlib
import random
from types import SimpleNamespace

import pytest
from django.contrib.auth.models import User
from django.contrib.contenttypes.models import ContentType
from django.core.management import call_command
from django.db import connection, transaction
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, rule, run_state_machine_as_test
from taggit.models import Tag

from django_fieldspace.backends.transactions import stamp_now
from tests.depending.press.clients import Clients
from tests.depending.press.models import Attachment, Blog, Bookmark, Post, Remark, Site, Topic
from tests.support.stamping import replaced, sql

pytest_plugins = ["tests.depending.press.fixtures"]


def populate(name):
    owner = User.objects.create(username=name)
    blog = Blog.objects.create(name=name, owner=owner)
    post = Post.objects.create(title=name, blog=blog)
    topic = Topic.objects.create(name=name)
    child = Topic.objects.create(name="child", parent=topic)
    post.topics.add(topic)
    bookmark = Bookmark.objects.create(title=name)
    bookmark.tags.add(name)
    attachment = post.attachments.create(name=name)
    remark = post.remarks.create(text=name)
    bookmark.remarks.create(text=name)
    return SimpleNamespace(**locals())


def update(row, **values):
    return type(row)._base_manager.filter(pk=row.pk).update(**values)


def tag_another_model(a, b):
    content_type = ContentType.objects.get_for_model(Blog)
    Bookmark.tags.through.objects.create(content_type=content_type, object_id=a.bookmark.pk, tag=Tag.objects.first())


def remark_on_garbage(a, b):
    remark = Remark.objects.create(content_type=ContentType.objects.get_for_model(Bookmark), object_id="no key")
    update(remark, text="x")
    remark.delete()


CHANGES = {
    "a column two steps away": (lambda a, b: update(a.owner, username="x"), {"posts": 1}),
    "only its case": (lambda a, b: update(a.owner, username="A"), {"posts": 1}),
    "another column there": (lambda a, b: update(a.owner, email="x@example.com"), {}),
    "a save that changes nothing": (lambda a, b: (a.owner.save(), a.attachment.save()), {}),
    "a column in a parent's table": (lambda a, b: sql("UPDATE press_site SET name = 'x'"), {"posts": 2}),
    "another column in that table": (lambda a, b: Site.objects.update(visits=1), {}),
    "a key on the way": (lambda a, b: update(a.blog, owner=b.owner), {"posts": 1}),
    "what get_queryset() narrows by": (lambda a, b: update(a.blog, hidden=True), {"posts": 1}),
    "a child is added": (lambda a, b: a.post.attachments.create(), {"posts": 1}),
    "a child's JSON": (lambda a, b: update(a.attachment, details={"x": 1}), {"posts": 1}),
    "a child moves": (lambda a, b: update(a.attachment, post=b.post), {"posts": 2}),
    "a child is soft-deleted": (lambda a, b: a.attachment.delete(), {"posts": 1}),
    "children are deleted by SQL": (lambda a, b: sql("DELETE FROM press_attachment"), {"posts": 2}),
    "a link is added": (lambda a, b: b.topic.posts.add(a.post), {"posts": 1, "topics": 1}),
    "links are deleted by SQL": (lambda a, b: sql("DELETE FROM press_post_topics"), {"posts": 2, "topics": 2}),
    "one side of a cycle": (lambda a, b: update(a.topic, name="x"), {"posts": 1, "topics": 2}),
    "its other side": (lambda a, b: update(a.post, title="x"), {"posts": 1, "topics": 1, "remarks": 1}),
    "a row becomes its own parent": (lambda a, b: update(a.child, parent=a.child, name="x"), {"topics": 1}),
    "a related row is touched": (lambda a, b: a.topic.touch(), {"topics": 1}),
    "a generic child": (lambda a, b: update(a.remark, text="x"), {"posts": 1, "remarks": 1}),
    "a generic child moves to another model": (
        lambda a, b: b.bookmark.remarks.add(a.remark),
        {"posts": 1, "remarks": 1, "bookmarks": 1},
    ),
    "a generic key that is no key": (remark_on_garbage, {"remarks": 1}),
    "taggit adds a tag": (lambda a, b: a.bookmark.tags.add("new", "b"), {"bookmarks": 1}),
    "taggit removes a tag": (lambda a, b: a.bookmark.tags.remove("a"), {"bookmarks": 1}),
    "a tag is renamed": (lambda a, b: sql("UPDATE taggit_tag SET name = 'x' WHERE name = 'a'"), {"bookmarks": 1}),
    "a tag is deleted": (lambda a, b: Tag.objects.filter(name="a").delete(), {"bookmarks": 1}),
    "a row of another model with the same key is tagged": (tag_another_model, {}),
}


@pytest.mark.parametrize(("change", "restamped"), CHANGES.values(), ids=CHANGES)
def test_a_change_reaches_exactly_the_records_that_depend_on_it(mode, ann, change, restamped):
    a = populate("a")
    b = populate("b")
    clients = Clients(ann)
    change(a, b)
    assert clients.poll() == restamped
    clients.assert_exact()


def test_a_write_of_tags_answers_with_the_stamp_that_stays(clients, ann):
    created = ann.create("/bookmarks", title="x", tags=["a"])
    url = f"/bookmarks/{created['id']}"
    assert ann.data(url) == created
    patched = ann.send("PATCH", url, {"tags": ["a", "b"]}, If_Match=f'"{created["last_modified"]}"').json()["data"]
    assert patched["tags"] == ["a", "b"]
    assert patched["last_modified"] > created["last_modified"]
    assert ann.data(url) == patched


def test_a_change_that_is_rolled_back_restamps_nothing(clients):
    a = populate("a")
    clients.poll()
    with transaction.atomic(), transaction.atomic():
        update(a.owner, username="x")
        transaction.set_rollback(True)
    assert clients.poll() == {}


def test_a_child_can_be_loaded_before_its_parent(clients):
    with transaction.atomic():
        Post.objects.create(blog_id=900)
        stamp_now()
        clients.poll()
        Blog.objects.create(pk=900, name="late")
    clients.assert_exact()


@pytest.mark.sqlite
def test_a_child_that_is_replaced_leaves_its_old_parent(clients):
    a = populate("a")
    b = populate("b")
    clients.poll()
    statement = "REPLACE INTO press_attachment (id, post_id, name, details) VALUES (%s, %s, 'x', '{}')"
    sql(statement, a.attachment.pk, b.post.pk.hex)
    clients.assert_exact()


@pytest.mark.sqlite
def test_a_cycle_settles_with_recursive_triggers(clients):
    a = populate("a")
    sql("PRAGMA recursive_triggers = ON")
    try:
        update(a.topic, parent=a.child, name="x")
        update(a.post, title="x")
    finally:
        sql("PRAGMA recursive_triggers = OFF")
    clients.assert_exact()


@pytest.mark.postgresql
def test_truncating_a_related_table_makes_clients_resync(clients):
    populate("a")
    clients.poll()
    sql("TRUNCATE press_attachment")
    clients.assert_exact(resyncs=1)


@pytest.mark.postgresql
def test_immediate_constraints_stamp_each_change_and_leave_nothing_pending(clients):
    a = populate("a")
    clients.poll()
    with transaction.atomic():
        sql("SET CONSTRAINTS ALL IMMEDIATE")
        update(a.owner, username="x")
        update(a.topic, name="x")
    clients.assert_exact()
    assert sql("SELECT * FROM fieldspace_pending") == []


PARTITIONED = """
CREATE TABLE press_attachment (LIKE aside INCLUDING DEFAULTS INCLUDING IDENTITY) PARTITION BY LIST (name);
CREATE TABLE doc_a PARTITION OF press_attachment FOR VALUES IN ('a');
CREATE TABLE doc_rest PARTITION OF press_attachment DEFAULT"""


@pytest.mark.postgresql
@pytest.mark.parametrize("mode", ["commit"], indirect=True)
def test_a_related_table_can_be_partitioned(mode, transactional_db, ann):
    with replaced("press_attachment", PARTITIONED):
        call_command("migrate", verbosity=0)
        populate("a")
        populate("b")
        clients = Clients(ann)
        for statement in ("UPDATE doc_a SET details = '[]'", "UPDATE press_attachment SET name = 'a'"):
            sql(statement)
            clients.assert_exact()
        sql("TRUNCATE doc_a")
        clients.assert_exact(resyncs=1)


def any_row(model, chance):
    """Posts have random keys, so they are ordered by their stamps."""
    order = "sync_position" if model is Post else "pk"
    return chance.choice(list(model._base_manager.order_by(order)))


def rename(chance):
    columns = [(User, "username"), (Site, "name"), (Topic, "name"), (Tag, "name"), (Attachment, "name")]
    model, column = chance.choice([*columns, (Post, "title"), (Bookmark, "title"), (Remark, "text")])
    key = model._meta.pk.get_db_prep_value(any_row(model, chance).pk, connection)
    sql(f"UPDATE {model._meta.db_table} SET {column} = %s WHERE id = %s", f"n{chance.getrandbits(48)}", key)


def repoint(chance):
    model, key, target = chance.choice(
        [(Post, "blog", Blog), (Blog, "owner", User), (Topic, "parent", Topic), (Attachment, "post", Post)]
    )
    update(any_row(model, chance), **{key: any_row(target, chance)})


def link(chance):
    post = any_row(Post, chance)
    topic = any_row(Topic, chance)
    chance.choice([post.topics.add, post.topics.remove])(topic)


def tag(chance):
    tags = any_row(Bookmark, chance).tags
    chance.choice([tags.add, tags.remove])(any_row(Tag, chance).name)


def remark(chance):
    remarks = any_row(chance.choice([Post, Bookmark]), chance).remarks
    if chance.random() < 0.5:
        remarks.create(text="new")
    else:
        remarks.add(any_row(Remark, chance))


def flip(chance):
    model, column = chance.choice([(Post, "deleted"), (Topic, "deleted"), (Attachment, "deleted"), (Blog, "hidden")])
    row = any_row(model, chance)
    update(row, **{column: not getattr(row, column)})


def add_post(chance):
    Post.objects.create(blog=any_row(Blog, chance)).attachments.create()


def unlink_by_sql(chance):
    table = chance.choice(["press_post_topics", "taggit_taggeditem"])
    sql(f"DELETE FROM {table} WHERE id = (SELECT min(id) FROM {table})")


WRITES = [rename, rename, repoint, link, tag, remark, flip, add_post, unlink_by_sql]


def test_replicas_equal_freshly_rendered_records_after_any_writes(clients):
    for name in "ab":
        populate(name)

    class Machine(RuleBasedStateMachine):
        @rule(seed=st.integers(), count=st.integers(1, 4), is_atomic=st.booleans())
        def write(self, seed, count, is_atomic):
            chance = random.Random(seed)
            with transaction.atomic() if is_atomic else contextlib.nullcontext():
                for write in chance.choices(WRITES, k=count):
                    write(chance)

        @rule(name=st.sampled_from(sorted(clients.replicas)))
        def poll(self, name):
            clients.replicas[name].step()

        def teardown(self):
            clients.assert_exact()

    run_state_machine_as_test(Machine, settings=settings(max_examples=20, stateful_step_count=8))
