"""How a stream hears of a change, and what it does when it cannot."""

import asyncio
import contextlib
import json
import threading

import dj_database_url
import psycopg
import psycopg2
import pytest
from asgiref.sync import sync_to_async
from django.db import OperationalError, connection, connections, transaction
from django.db.backends.signals import connection_created

from django_fieldspace import compat
from django_fieldspace.live import watcher
from django_fieldspace.live.hub import get_hub
from django_fieldspace.live.watcher import Listener
from tests.support.consumers import PATIENCE, event_source, on_event_loop
from tests.support.servers import Server, wait_until
from tests.support.services import own_postgresql
from tests.support.signals import connected
from tests.support.streams import Copy, events
from tests.testapp.models import Folder

committing = pytest.mark.django_db(transaction=True)


def another_connection(driver=psycopg):
    parameters = connection.get_connection_params()
    other = driver.connect(**{name: parameters.get(name) for name in ("dbname", "user", "password", "host", "port")})
    other.autocommit = True
    return contextlib.closing(other)


@pytest.fixture
def announced(monkeypatch):
    """Counts the announcements since it was last called. None is held back for following another."""
    monkeypatch.setattr(watcher, "QUIET_SECONDS", 0)
    monkeypatch.setattr(watcher, "_quiet_until", {})
    Folder.objects.create()
    with another_connection() as other:
        other.execute("LISTEN fieldspace")

        def count():
            other.execute("NOTIFY fieldspace, 'end'")
            payloads = []
            while "end" not in payloads:
                payloads += [notice.payload for notice in other.notifies(timeout=PATIENCE, stop_after=1)]
            return len(payloads) - 1

        yield count


def raw(sql):
    with connection.cursor() as cursor:
        cursor.execute(sql)


def raw_many():
    with connection.cursor() as cursor:
        cursor.executemany("UPDATE testapp_folder SET name = %s", [["a"], ["b"]])


WRITES = {
    "save": lambda: Folder().save(),
    "update": lambda: Folder.objects.update(name="x"),
    "bulk_create": lambda: Folder.objects.bulk_create([Folder(), Folder()]),
    "raw": lambda: raw("/* Any text. */ delete from testapp_folder"),
    "raw_many": raw_many,
}


@pytest.mark.postgresql
@committing
@pytest.mark.parametrize("write", WRITES)
def test_write_through_django_is_announced_once_and_after_its_commit(announced, write):
    with transaction.atomic():
        with contextlib.suppress(ZeroDivisionError), transaction.atomic():
            WRITES[write]()
            raise ZeroDivisionError
        WRITES[write]()
        WRITES[write]()
        assert not compat.is_in_test_case(connection)
        assert announced() == 0
    assert announced() == 1
    WRITES[write]()
    assert announced() == 1


@pytest.mark.postgresql
@committing
def test_reads_rollbacks_and_transactions_managed_by_hand_are_not_announced(announced):
    list(Folder.objects.all())
    with transaction.atomic():
        Folder.objects.create()
        transaction.set_rollback(True)
    raw("BEGIN")
    raw("UPDATE testapp_folder SET name = 'x'")
    raw("COMMIT")
    transaction.set_autocommit(False)
    Folder.objects.update(name="y")
    transaction.commit()
    transaction.set_autocommit(True)
    assert announced() == 0


@pytest.mark.postgresql
@committing
def test_process_announces_once_for_writes_that_follow_closely(announced, monkeypatch):
    monkeypatch.setattr(watcher, "QUIET_SECONDS", 3600)
    for _ in range(3):
        Folder.objects.create()
    assert announced() == 1


@pytest.mark.postgresql
@committing
def test_announcement_waits_neither_for_a_standby_nor_for_another_programs_notify(monkeypatch):
    monkeypatch.setattr(watcher, "QUIET_SECONDS", 0)
    monkeypatch.setattr(watcher, "_quiet_until", {})
    with own_postgresql() as database, psycopg.connect(database.url, autocommit=True) as observer:
        # With a standby that never answers, a commit waits for ever unless it opts out.
        observer.execute("CREATE TABLE things (n int)")
        observer.execute("ALTER SYSTEM SET synchronous_standby_names = 'absent'")
        observer.execute("SELECT pg_reload_conf()")
        observer.execute("LISTEN fieldspace")
        writer = connection.copy()
        writer.settings_dict.update(dj_database_url.parse(database.url))
        with contextlib.closing(writer), writer.cursor() as cursor, psycopg.connect(database.url) as other:
            write = "INSERT INTO things SELECT length(set_config('synchronous_commit', 'local', true))"
            cursor.execute(write)
            assert len(list(observer.notifies(timeout=PATIENCE, stop_after=1))) == 1
            other.pgconn.send_query(b"INSERT INTO things VALUES (0); NOTIFY theirs")
            waiting = "SELECT 1 FROM pg_stat_activity WHERE wait_event = 'SyncRep'"
            wait_until(lambda: observer.execute(waiting).fetchone())
            cursor.execute(write)
            cursor.execute("SELECT count(*), current_setting('lock_timeout') FROM things")
            assert cursor.fetchone() == (2, "0")
            assert "lock timeout" in (database.folder / "log").read_text()
            other.close()


@pytest.mark.postgresql
@pytest.mark.django_db
def test_projects_test_case_sees_no_commit_hook_of_ours(django_capture_on_commit_callbacks):
    with django_capture_on_commit_callbacks() as callbacks, transaction.atomic():
        Folder.objects.update(name="x")
        assert compat.is_in_test_case(connection)
    assert callbacks == []


@pytest.mark.postgresql
@committing
@pytest.mark.filterwarnings("ignore:using .notifies")
@pytest.mark.parametrize("driver", [psycopg, psycopg2])
def test_notifications_are_heard_and_do_not_pile_up(driver):
    with another_connection(driver) as other:
        listener = Listener(type("Wrapper", (), {"connection": other}))
        for number in range(50):
            raw(f"NOTIFY fieldspace, '{number}'")
        assert listener.wait(PATIENCE)
        other.cursor().execute("SELECT 1")
        assert [listener.was_notified(), listener.was_notified()] == [True, False]
        assert list(other.notifies(timeout=0) if driver is psycopg else other.notifies) == []


@pytest.mark.postgresql
def test_announcements_deliver_across_processes_on_psycopg2(database_url, tmp_path):
    environment = {
        "DJANGO_SETTINGS_MODULE": "tests.live.psycopg2_settings",
        "FIELDSPACE": json.dumps({"STREAM_POLL_SECONDS": 3600}),
    }
    with Server(database_url, tmp_path, **environment) as server, events(server, "/api/articles/stream") as stream:
        assert not next(stream).data["has_more"]
        server.run(
            "from django.db import connection\n"
            "for title in ('first', connection.Database.__name__):\n"
            "    Article.objects.update(title=title)"
        )
        copy = Copy()
        while {record["title"] for record in copy.values()} != {"psycopg2"}:
            copy.apply(next(stream))


def on_thread(name):
    return threading.current_thread().name.startswith(name)


@committing
@on_event_loop
async def test_watchers_connection_is_set_up_as_djangos_own_are(ann, caplog):
    def divert(connection, **kwargs):
        """A receiver's work shows: the watcher reads a table that only it has."""
        if on_thread("fieldspace-watcher"):
            with connections[connection.alias].cursor() as cursor:
                cursor.execute("CREATE TEMPORARY TABLE fieldspace_clock AS SELECT 'ours' AS model, 1 AS head")

    with connected(connection_created, divert):
        async with event_source("/api/folders/stream", ann), asyncio.timeout(PATIENCE):
            watch = get_hub()._watches["default"]
            while not watch._heads:
                await asyncio.sleep(0.01)
    assert (watch._heads, caplog.records) == ({"ours": 1}, [])


@committing
@pytest.mark.parametrize("fault", ["fails", "hangs"])
@on_event_loop
async def test_changes_arrive_while_the_watcher_cannot_connect(ann, fault):
    over = threading.Event()

    def refuse(**kwargs):
        if on_thread("fieldspace-watcher"):
            over.wait(3 * PATIENCE if fault == "hangs" else 0)
            raise OperationalError("Too many connections.")

    with connected(connection_created, refuse), contextlib.ExitStack() as stack:
        stack.callback(over.set)
        async with event_source("/api/folders/stream", ann) as stream:
            await stream.records()
            for name in "ab":
                await sync_to_async(ann.create)("/api/folders", name=name)
                assert [record["name"] for record in await stream.records()] == [name]


@committing
@on_event_loop
async def test_idle_stream_is_closed_when_the_database_stays_away(ann, settings):
    settings.FIELDSPACE = {"STREAM_OUTAGE_SECONDS": 0.1, "STREAM_HEARTBEAT_SECONDS": 0.05}
    away = threading.Event()

    def refuse(connection, **kwargs):
        if on_thread("fieldspace-watcher") or away.is_set():
            connection.close()
            raise OperationalError("The database is away.")

    with connected(connection_created, refuse):
        async with event_source("/api/folders/stream", ann) as stream:
            await stream.records()
            away.set()
            closed = await stream.next()
    assert (closed.name, closed.data["error"]["code"]) == ("closed", "unavailable")
    assert "STREAM_OUTAGE_SECONDS" in closed.data["error"]["message"]
