"""PostgreSQL: a record comes to depend on a row while another transaction changes that row."""

import random

import pytest
from django.contrib.auth.models import User
from django.db import transaction

from django_fieldspace.backends.sql import DEADLOCK, sqlstate
from django_fieldspace.backends.transactions import stamp_now
from tests.depending.press.changes import populate, update
from tests.depending.press.models import Bookmark, Post, Site
from tests.support.servers import wait_until
from tests.support.stamping import altered, sql
from tests.support.threads import Session, in_parallel, someone_waits

pytest_plugins = ["tests.depending.press.fixtures"]
pytestmark = pytest.mark.postgresql

at_commit = pytest.mark.parametrize("mode", ["commit"], indirect=True)


def rename_site(rows):
    return Site.objects.filter(pk=rows.blog.pk).update(name="new")


RACES = {
    "created": (rename_site, lambda a, b: Post.objects.create(blog=a.blog)),
    "repointed": (rename_site, lambda a, b: update(b.post, blog=a.blog)),
    "restored": (rename_site, lambda a, b: update(a.deleted_post, deleted=False)),
    "linked": (lambda a: update(a.topic, name="new"), lambda a, b: b.post.topics.add(a.topic)),
    "given a generic child": (
        lambda a: update(a.bookmark, title="new"),
        lambda a, b: a.bookmark.remarks.create(),
    ),
}


@pytest.mark.parametrize("changer_commits_first", [False, True])
@pytest.mark.parametrize(("change", "depend"), RACES.values(), ids=RACES)
def test_no_client_keeps_the_old_value(clients, mode, change, depend, changer_commits_first):
    """The first to commit holds its clocks until the second waits for one, or has finished."""
    a = populate("a")
    b = populate("b")
    a.deleted_post = Post.objects.create(blog=a.blog, deleted=True)
    jobs = [lambda: depend(a, b), lambda: change(a)]
    if changer_commits_first:
        jobs.reverse()
    with Session() as first, Session() as second:
        first.begin()
        first.run(jobs[0])
        first.run(stamp_now)
        second.begin()
        second.start(jobs[1])
        stamped = second.start(stamp_now)
        wait_until(lambda: stamped.done() or someone_waits())
        first.commit().result(20)
        stamped.result(20)
        clients.assert_exact()
        second.commit().result(20)
    clients.assert_exact()


@at_commit
def test_an_open_change_to_a_related_row_makes_no_writer_wait(clients):
    a = populate("a")
    with Session() as changer, Session() as writer:
        changer.begin()
        changer.run(lambda: rename_site(a))
        writer.run(lambda: Post.objects.create(blog=a.blog))
        writer.run(lambda: update(a.post, title="x"))
        clients.assert_exact()
        changer.commit().result(20)
    clients.assert_exact()


def waits_for_a_post():
    return sql("SELECT 1 FROM pg_locks WHERE locktype = 'tuple' AND relation = 'press_post'::regclass")


@at_commit
def test_a_commit_gives_the_clock_back_to_wait_for_a_record_that_it_found_late(clients):
    a = populate("a")
    late = Post.objects.create()
    with Session() as mover, Session() as changer, Session() as holder:
        mover.begin()
        mover.run(lambda: update(late, blog=a.blog))
        mover.run(stamp_now)
        # The changer takes its first look, and stops at the post that the holder has.
        holder.begin()
        holder.run(lambda: list(Post.objects.filter(pk=a.post.pk).select_for_update(no_key=True)))
        renamed = changer.start(lambda: rename_site(a))
        wait_until(waits_for_a_post)
        mover.commit().result(20)
        clients.poll()
        with Session() as editor:
            editor.begin()
            editor.run(lambda: list(Post.objects.filter(pk=late.pk).select_for_update(no_key=True)))
            holder.commit().result(20)
            wait_until(waits_for_a_post)
            # This needs the clock, and fails if it waits long enough to be a deadlock.
            editor.run(lambda: sql("SET LOCAL lock_timeout = '900ms'"))
            editor.run(lambda: Post.objects.create())
            editor.commit().result(20)
        assert renamed.result(20) == 1
    clients.assert_exact()


def test_changing_a_unique_column_under_an_edited_record_loses_no_change(clients, mode):
    """The deadlock that the manual describes, and its remedy."""
    a = populate("a")
    unique = altered("CREATE UNIQUE INDEX topic_name ON press_topic (name)", "DROP INDEX topic_name")
    with unique, Session() as changer, Session() as editor:
        changer.begin()
        changer.run(lambda: update(a.topic, name="new"))
        edited = editor.start(a.child.touch)
        wait_until(someone_waits)
        errors = [job.exception(20) for job in (changer.commit(), edited)]
    assert [sqlstate(error) for error in errors if error] == {"commit": [DEADLOCK], "write": []}[mode]
    clients.assert_exact()


def test_eight_writers_all_commit_and_replicas_stay_exact(clients):
    rows = [populate(name) for name in "abcd"]

    def write(chance):
        a, b = chance.sample(rows, 2)
        name = f"n{chance.getrandbits(48)}"
        writes = [
            lambda: Site.objects.filter(pk=a.blog.pk).update(name=name),
            lambda: User.objects.filter(pk=a.owner.pk).update(username=name),
            lambda: sql("UPDATE press_blog SET owner_id = %s WHERE site_ptr_id = %s", b.owner.pk, a.blog.pk),
            lambda: Post.objects.create(blog=a.blog),
            lambda: update(a.post, blog=b.blog),
            lambda: update(a.attachment, post=b.post, name=name),
            lambda: Bookmark.objects.create().tags.add(name[:2]),
        ]
        with transaction.atomic():
            chance.choice(writes)()

    def writer(seed):
        chance = random.Random(seed)
        for _ in range(4):
            write(chance)

    def follow():
        for _ in range(4):
            clients.replicas["posts"].poll()

    for turn in range(4):
        writers = [lambda seed=turn * 8 + number: writer(seed) for number in range(8)]
        in_parallel(follow, *writers)
        clients.assert_exact()
