import functools
import random
import threading

import pytest
from django.db import connection, transaction

from django_fieldspace.testing import Replica
from tests.support.callers import Caller, ids
from tests.support.servers import wait_until
from tests.support.threads import Session, in_parallel, someone_waits
from tests.testapp.models import Folder, Item, Note, Sheet, Tag, Task

pytestmark = pytest.mark.django_db(transaction=True)


@pytest.mark.postgresql
def test_late_commit_reaches_next_poll(ann):
    replica = Replica(ann, "/api/notes")
    with Session() as slow:
        slow.begin()
        late = slow.run(lambda: Note.objects.create(owner=ann.user))
        early = Note.objects.create(owner=ann.user)
        assert ids(replica.poll()) == [str(early.pk)]
        slow.commit().result()
    assert ids(replica.poll()) == [str(late.pk)]
    assert late.last_modified > early.last_modified


@pytest.mark.sqlite
def test_poll_during_an_open_write_leaves_it_for_the_next(ann):
    replica = Replica(ann, "/api/notes")
    with Session() as slow:
        slow.begin()
        late = slow.run(lambda: Note.objects.create(owner=ann.user))
        assert replica.poll() == []
        slow.commit().result()
    assert ids(replica.poll()) == [str(late.pk)]


@pytest.mark.postgresql
def test_open_transaction_blocks_neither_writers_nor_pollers(ann):
    tag = Tag.objects.create(code="t")
    held, gone, linked, free = (Note.objects.create(owner=ann.user) for _ in range(4))
    with connection.cursor() as cursor:
        cursor.execute("SET lock_timeout = '2s'")
    with Session() as slow:
        slow.begin()
        for write in (held.save, gone.hard_delete, lambda: linked.tags.add(tag), lambda: Task.objects.create()):
            slow.run(write)
        assert ann.send("PATCH", f"/api/notes/{free.pk}", {"stars": 1, "tags": ["t"]}).status_code == 200
        assert ann.send("DELETE", f"/api/notes/{free.pk}").status_code == 200
        linked.save()
        Task.objects.create()
        assert len(Replica(ann, "/api/notes").poll()) == 4
    connection.close()


@pytest.mark.postgresql
@pytest.mark.parametrize("write", ["insert", "update"])
def test_commit_that_waits_for_a_parent_row_holds_no_clock(write):
    folder = Folder.objects.create()
    sheet = Sheet.objects.create(folder=folder)
    with Session() as parent, Session() as child:
        parent.begin()
        parent.run(lambda: Folder.objects.select_for_update().get())
        child.begin()
        child.run(sheet.save if write == "update" else lambda: Sheet.objects.create(folder=folder))
        waiting = child.commit()
        wait_until(someone_waits)
        parent.run(lambda: Sheet.objects.create(folder=folder))
        parent.commit().result(20)
        waiting.result(20)
    stamps = list(Sheet.objects.values_list("last_modified", flat=True))
    assert len(set(stamps)) == len(stamps) == (2 if write == "update" else 3)


@pytest.mark.postgresql
def test_link_added_while_its_target_is_deleted_is_not_left_stale(ann):
    note, tag = Note.objects.create(owner=ann.user), Tag.objects.create(code="t")
    replica = Replica(ann, "/api/notes")
    with Session() as deleter, Session() as linker:
        deleter.begin()
        deleter.run(tag.delete)
        adding = linker.start(lambda: note.tags.add("t"))
        wait_until(lambda: adding.done() or someone_waits())
        replica.poll()
        deleter.commit().result(20)
        adding.result(20)
    replica.assert_exact()


@pytest.mark.postgresql
def test_transactions_on_different_rows_never_deadlock(ann):
    ann.join("a")
    folder, tags = Folder.objects.create(), Tag.objects.bulk_create(Tag(code=str(n)) for n in range(8))
    shared = [Item.objects.create() for _ in range(3)]

    def work(number):
        chance = random.Random(number)
        note, task = Note.objects.create(owner=ann.user, folder=folder), Task.objects.create(team="a")
        sheet = Sheet.objects.create(folder=folder)
        writes = [note.save, task.save, sheet.save, lambda: Task.objects.create(team="a").delete()]
        writes.append(lambda: Note.objects.create(owner=ann.user).delete())
        for item in shared:  # Different link rows, of the same records.
            writes.append(lambda item=item: item.tags.remove(tags[number]) or item.tags.add(tags[number]))
        for _ in range(25):
            with transaction.atomic():
                for write in chance.sample(writes, chance.randint(1, 5)):
                    write()

    replicas = [Replica(Caller(ann.user), url) for url in ("/api/notes", "/api/tasks", "/api/items")]
    done = threading.Event()

    def follow():
        while not done.wait(0.05):
            for replica in replicas:
                replica.poll()

    def write_all():
        try:
            in_parallel(*(functools.partial(work, number) for number in range(8)))
        finally:
            done.set()

    in_parallel(follow, write_all)
    for replica in replicas:
        replica.assert_exact()
        assert replica.records


def test_two_patches_with_one_if_match(ann):
    callers, barrier = [Caller(ann.user), Caller(ann.user)], threading.Barrier(2)
    for _ in range(10):
        note = Note.objects.create(owner=ann.user)

        def patch(caller, stars, note=note):
            barrier.wait()
            return caller.send("PATCH", f"/api/notes/{note.pk}", {"stars": stars}, If_Match=f'"{note.last_modified}"')

        responses = in_parallel(lambda: patch(callers[0], 0), lambda: patch(callers[1], 1))
        statuses = [response.status_code for response in responses]
        assert sorted(statuses) == [200, 412]
        assert Note.objects.get(pk=note.pk).stars == statuses.index(200)


@pytest.mark.parametrize(
    ("method", "url", "data", "headers", "expected"),
    [
        ("PUT", "/api/tags/same", {}, {"If_None_Match": "*"}, [201, 412, 412, 412]),
        ("PUT", "/api/tags/same", {}, {}, [200, 200, 200, 201]),
        ("POST", "/api/tags", {"id": "same"}, {}, [200, 200, 200, 201]),
        ("POST", "/api/notes", {"slug": "same"}, {}, [201, 409, 409, 409]),
        ("POST", "/api/notes", {}, {"If_Match": None}, [201, 412, 412, 412]),
    ],
)
def test_racing_creates_have_one_winner(ann, method, url, data, headers, expected):
    if "If_Match" in headers:
        headers = {"If_Match": ann.get(url)["ETag"]}
    barrier = threading.Barrier(4)

    def send(caller):
        barrier.wait()
        return caller.send(method, url, data, **headers).status_code

    assert sorted(in_parallel(*(functools.partial(send, Caller(ann.user)) for _ in range(4)))) == expected
    assert Tag.objects.count() + Note.objects.count() == 1


@pytest.mark.postgresql
def test_collection_precondition_sees_a_write_that_commits_during_the_request(ann, mount):
    from tests.testapp.api import NoteViewSet

    class Interrupted(NoteViewSet):
        def perform_create(self, serializer):
            serializer.save()
            in_parallel(lambda: Note.objects.create(owner=ann.user, text="meanwhile"))

    url = mount(Interrupted)
    assert ann.send("POST", url, {"text": "mine"}, If_Match=ann.get(url)["ETag"]).status_code == 412
    assert [note.text for note in Note.objects.all()] == ["meanwhile"]


@pytest.mark.postgresql
def test_refreshing_and_validating_a_saved_row_takes_no_clock():
    connection.cursor().execute("SET lock_timeout = '2s'")
    with Session() as slow:
        slow.begin()
        folder = slow.run(Folder.objects.create)
        slow.run(folder.refresh_from_db)
        slow.run(folder.full_clean)
        other = Folder.objects.create()
        slow.commit().result()
    connection.close()
    assert folder.last_modified == Folder.objects.get(pk=folder.pk).last_modified > other.last_modified
