import copy
import time

import pytest
from asgiref.sync import async_to_sync
from django.db import IntegrityError, connection, transaction
from django.db.models.signals import post_save
from django.test.utils import CaptureQueriesContext

from django_fieldspace.feed import ALL_SCOPES, Audience, Feed
from django_fieldspace.models import stamp_now
from django_fieldspace.models.stamps import mark_read
from tests.support.signals import connected
from tests.testapp.models import Folder, Task

real_transactions = pytest.mark.django_db(transaction=True)
either = pytest.mark.parametrize(
    "kind", [pytest.param("test case", marks=pytest.mark.django_db), pytest.param("commits", marks=real_transactions)]
)


def stored(row):
    return type(row)._base_manager.values_list("last_modified", flat=True).get(pk=row.pk)


@either
def test_last_modified_is_right_after_each_write(kind):
    folder = Folder.objects.create()
    stamps = [folder.last_modified]
    assert abs(stamps[0] - time.time() * 1000) < 60_000
    for write in (
        folder.save,
        lambda: folder.save(update_fields=["name"]),
        folder.touch,
        folder.delete,
        folder.restore,
    ):
        write()
        with CaptureQueriesContext(connection) as queries:
            stamps.append(folder.last_modified)
        assert (stamps[-1], len(queries)) == (stored(folder), 0)
    assert stamps == sorted(set(stamps))


@either
def test_stamp_read_inside_atomic_is_final(kind):
    with transaction.atomic():
        made = Folder.objects.create()
        seen = made.last_modified
        Folder.objects.create(name="loaded")
        loaded = Folder.objects.get(name="loaded")
        seen_loaded = loaded.last_modified
    assert (seen, seen_loaded) == (stored(made), stored(loaded))


@real_transactions
def test_stamp_is_that_of_the_instances_own_write_even_if_read_later():
    with transaction.atomic():
        folder = Folder.objects.create()
    own = stored(folder)
    Folder.objects.update(name="someone else")
    assert folder.last_modified == own < stored(folder)


@real_transactions
def test_pending_marker_is_never_shown_and_stamp_now_makes_values_final():
    with transaction.atomic():
        Folder.objects.bulk_create([Folder(), Folder()])
        assert min(Folder.objects.values_list("last_modified", flat=True)) > 1_700_000_000_000
        stamp_now()
        final = set(Folder.objects.values_list("last_modified", flat=True))
    assert len(final) == 2
    assert set(Folder.objects.values_list("last_modified", flat=True)) == final


@either
def test_bulk_created_rows_are_stamped_in_order(kind):
    folders = Folder.objects.bulk_create(Folder() for _ in range(50))
    stamps = [folder.last_modified for folder in folders]
    assert stamps == sorted(set(stamps)) == [stored(folder) for folder in folders]


@either
def test_post_save_receiver_sees_the_new_stamp(kind):
    seen = []

    def receiver(instance, **kwargs):
        seen.append(instance.last_modified)

    folder = Folder.objects.create()
    with connected(post_save, receiver, Folder):
        folder.save()
    assert seen == [stored(folder)]


@either
def test_value_written_by_save_is_not_a_forced_stamp(kind):
    folder = Folder.objects.create()
    before, folder.last_modified = folder.last_modified, 5
    folder.save()
    assert before < folder.last_modified == stored(folder)


@either
def test_backdated_row_still_reaches_the_feed_and_a_future_one_moves_the_clock(kind):
    old, new = Folder.objects.create(), Folder.objects.create()
    cursor, future = Feed(Folder).changes().cursor, int(time.time() * 1000) + 3_600_000
    old.touch(last_modified=1000)
    new.touch(last_modified=future)
    later = Folder.objects.create()
    changes = Feed(Folder).changes(cursor).changes
    assert [(change.id, change.last_modified) for change in changes] == [
        (old.pk, 1000),
        (new.pk, future),
        (later.pk, future + 1),
    ]
    assert old.last_modified == 1000


@either
def test_tombstone_shares_the_stamp_of_its_row(kind):
    folder = Folder.objects.create()
    folder.delete()
    [change] = Feed(Folder).changes().changes
    assert (change.deleted, change.last_modified) == (True, folder.last_modified)


@real_transactions
def test_stamps_are_unique_across_rows_and_tombstones():
    Task.objects.bulk_create(Task(team="a") for _ in range(30))
    with transaction.atomic():
        keys = list(Task.objects.values_list("pk", flat=True))
        Task.objects.filter(pk__in=keys[:10]).delete()
        Task.objects.filter(pk__in=keys[10:20]).update(team="b")
        Task.objects.filter(pk__in=keys[20:]).update(title="x")
    for audience in (Audience(["a"]), Audience(["a", "b"]), Audience(ALL_SCOPES)):
        changes = Feed(Task, audience).changes().changes
        assert len(changes) == len({change.position for change in changes}) == 30


@real_transactions
def test_copying_and_failed_saves_work_as_on_any_model():
    task = Task.objects.create(number=1)
    twin = copy.copy(task)
    twin.pk, twin._state.adding = None, True
    with pytest.raises(IntegrityError):
        twin.save()
    twin.number = 2
    twin.save()
    assert twin.last_modified == stored(twin) > task.last_modified
    assert Task.objects.only("title").get(pk=twin.pk).last_modified == twin.last_modified


@real_transactions
def test_async_twins():
    async def work():
        folder = await Folder.objects.acreate()
        stamps = [folder.last_modified]
        for write in (folder.atouch, folder.adelete, folder.arestore):
            await write()
            stamps.append(folder.last_modified)
        assert stamps == sorted(set(stamps))
        assert await Folder.objects.atouch() == 1
        assert (await Folder.objects.all().adelete())[0] == (await Folder.all_objects.arestore())[0] == 1
        await Folder.objects.acreate()
        await folder.ahard_delete()
        assert (await Folder.objects.all().ahard_delete())[0] == 1

    async_to_sync(work)()
    assert not Folder.all_objects.exists()


@pytest.mark.postgresql
@real_transactions
def test_commit_fetches_no_stamp_for_an_instance_marked_read():
    with CaptureQueriesContext(connection) as queries, transaction.atomic():
        marked = Folder.objects.create()
        unmarked = Folder.objects.create()
        mark_read(marked)
    [fetch] = [query["sql"] for query in queries if query["sql"].startswith('SELECT "testapp_folder"')]
    assert str(unmarked.pk).replace("-", "") in fetch.replace("-", "").partition("WHERE")[2]


@either
def test_async_bulk_writes_leave_the_stamps_readable(kind):
    async def work():
        folders = await Folder.objects.abulk_create(Folder() for _ in range(3))
        created = [folder.last_modified for folder in folders]
        await Folder.objects.abulk_update(folders, ["name"])
        updated = [folder.last_modified for folder in folders]
        assert min(updated) > max(created) > 0
        got, _ = await Folder.objects.aget_or_create(name="got")
        changed, _ = await Folder.objects.aupdate_or_create(name="changed")
        await changed.asave()
        return {folder.pk: folder.last_modified for folder in (*folders, got, changed)}

    assert async_to_sync(work)() == dict(Folder.objects.values_list("pk", "last_modified"))
