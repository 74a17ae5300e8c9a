"""A page costs the same however many rows are behind it. The database's work is counted, and not timed."""

import contextlib
import itertools
import random
from urllib.parse import urlencode

import pytest
from django.db import connection, transaction

from django_fieldspace import feed
from django_fieldspace.models.tables import Clock
from tests.support.callers import ids
from tests.testapp.models import Doc, Task

pytestmark = pytest.mark.django_db(transaction=True)

ROWS = 6_000
SIZE = 20
#: In SQLite's steps, or in the rows and index entries that PostgreSQL reads. One pass over a scope takes more:
#: over 40,000 steps. The same page takes a quarter more steps on SQLite 3.54 than on 3.40.
MOST_WORK = {"sqlite": 6_000, "postgresql": 700}[connection.vendor]
READ_SO_FAR = """SELECT sum(pg_stat_get_xact_tuples_returned(oid)) FROM pg_class
WHERE relname ~ '^(testapp|fieldspace)_'"""


@pytest.fixture(autouse=True)
def fast_paths_and_new_clocks(settings, transactional_db):
    """The flush after an earlier test can leave stamps that count as forced."""
    settings.FIELDSPACE = {"FAST_PATHS": True}
    Clock.objects.update(diverged=0)


class Meter:
    """Leaves out the total, which is counted once and remembered where no transaction is open."""

    def __init__(self):
        self.work, self.is_on = 0, True

    def step(self):
        self.work += 10 * self.is_on

    def __call__(self, execute, sql, params, many, context):
        self.is_on = not sql.startswith("SELECT COUNT(")
        if connection.vendor == "sqlite" or not self.is_on:
            return execute(sql, params, many, context)
        [before] = connection.connection.execute(READ_SO_FAR).fetchone()
        result = execute(sql, params, many, context)
        self.work += int(connection.connection.execute(READ_SO_FAR).fetchone()[0] - before)
        return result


def measured(caller, url):
    meter = Meter()
    # PostgreSQL counts for each transaction.
    with transaction.atomic(), connection.execute_wrapper(meter), contextlib.ExitStack() as stack:
        if connection.vendor == "sqlite":
            connection.connection.set_progress_handler(meter.step, 10)
            stack.callback(connection.connection.set_progress_handler, None, 0)
        response = caller.get(url)
    assert response.status_code == 200, response.content
    return meter.work, response


def work_of_lists(caller, name, queries):
    """For the first page of each, and for one that is far from both ends."""
    work = {}
    for query in queries:
        url = f"/api/{name}?{query}"
        far = caller.get(f"{url}&_limit=700")["Next-Page"].replace("_limit=700", f"_limit={SIZE}")
        for label, page in (("first", f"{url}&_limit={SIZE}"), ("later", far)):
            work[f"{query} {label}"], response = measured(caller, page)
            assert len(set(ids(response.json()["data"]))) == SIZE
    return work


def work_of_sync(caller, name):
    url = f"/api/sync?collections={name}"
    far = urlencode({"cursor": caller.get(f"{url}&limit=700").json()["meta"]["cursor"]})
    pages = {"sync first": f"{url}&limit={SIZE}", "sync later": f"{url}&limit={SIZE}&{far}"}
    return {label: measured(caller, page)[0] for label, page in pages.items()}


def above_the_limit(work):
    return ", ".join(f"{page}: {amount}" for page, amount in work.items() if amount > MOST_WORK)


def costly_pages(caller, name):
    analyze()
    queries = ["_since=0", "_since=1", "", "_sort=last_modified", "_since=1&_sort=last_modified"]
    origin = str(int(caller.data(f"/api/{name}?_sort=last_modified&_limit=1")[0]["last_modified"]))
    work = work_of_lists(caller, name, [query.replace("=1", f"={origin}") for query in queries])
    return above_the_limit(work | work_of_sync(caller, name))


def analyze():
    """Stamping leaves PostgreSQL a dead version of each row."""
    tables = "testapp_task, testapp_doc, fieldspace_grant, fieldspace_tombstone"
    connection.cursor().execute("ANALYZE" if connection.vendor == "sqlite" else f"VACUUM ANALYZE {tables}")


def create_tasks():
    Task.objects.bulk_create(Task(team="abcc"[number % 4]) for number in range(ROWS))


def test_pages_of_one_scope(ann):
    create_tasks()
    ann.join("c")
    assert costly_pages(ann, "tasks") == ""


def test_pages_of_several_scopes(ann):
    create_tasks()
    ann.join("a", "b", "empty")
    assert costly_pages(ann, "tasks") == ""


def test_pages_of_every_scope(root):
    create_tasks()
    assert costly_pages(root, "tasks") == ""


def test_pages_of_shared_rows(ann, bob):
    shared = {"read": [f"user:{ann.user.pk}"]}
    kinds = [{"owner": ann.user}, {"owner": bob.user, "sync_permissions": shared}, {"owner": bob.user}]
    Doc.objects.bulk_create(Doc(pk=f"{number:05}", **kinds[number % 3]) for number in range(ROWS))
    assert costly_pages(ann, "docs") == ""


@pytest.mark.parametrize("teams", ["c", pytest.param("ab", marks=pytest.mark.sqlite)])
def test_pages_of_tombstones(ann, teams):
    """With two scopes and so few rows, PostgreSQL prefers hashing them all to a look-up for each of a page."""
    create_tasks()
    ann.join(*teams)
    etag = ann.get("/api/tasks")["ETag"].strip('"')
    connection.cursor().execute("DELETE FROM testapp_task")
    analyze()
    queries = ["_since=0", f"_since={etag}", f"_since={etag}&_sort=last_modified"]
    assert above_the_limit(work_of_lists(ann, "tasks", queries)) == ""


@pytest.mark.parametrize("teams", ["c", "ab"])
def test_first_pass_after_a_resync(ann, teams):
    create_tasks()
    feed.resync(Task)
    ann.join(*teams)
    analyze()
    work = work_of_lists(ann, "tasks", ["_since=0", ""]) | work_of_sync(ann, "tasks")
    assert above_the_limit(work) == ""


@pytest.mark.parametrize("name", ["tasks", "docs"])
def test_narrowed_pages_are_those_of_the_whole_range(ann, bob, settings, name):
    chance = random.Random(0)
    ann.join("a", "b")
    readers = [[], [f"user:{ann.user.pk}"], ["system.Authenticated", f"user:{ann.user.pk}"]]
    for step in range(90):
        key, title = chance.randrange(1, 50), chance.choice("xxy")
        if name == "tasks":
            row, _ = Task.objects.update_or_create(pk=key, defaults={"team": chance.choice("aabz"), "title": title})
        else:
            facts = {"owner": chance.choice([ann.user, bob.user]), "sync_permissions": {"read": chance.choice(readers)}}
            row, _ = Doc.objects.update_or_create(pk=str(key), defaults=facts | {"title": title})
        if step == 20:
            row.touch(last_modified=1000)
        if step == 30:
            since = row.last_modified
        if step % 4 == 0:
            row.delete()

    def read(fast_paths):
        settings.FIELDSPACE = {"FAST_PATHS": fast_paths}
        queries = itertools.product(["", "_since=0", f"_since={since}", "title=x"], ["", "&_sort=last_modified"])
        lists = [ann.everything(f"/api/{name}?_limit=3&{''.join(query)}") for query in queries]
        changes = feed.Feed(type(row), feed.Audience(scopes, principals=readers[2]))
        pages = [changes.changes(limit=3)]
        while pages[-1].has_more:
            pages.append(changes.changes(pages[-1].cursor, limit=3))
        return lists, pages, ann.data(f"/api/{name}?limit=3&offset=4")

    scopes = ["a", "b"] if name == "tasks" else [ann.user]
    assert read(fast_paths=True) == read(fast_paths=False)
