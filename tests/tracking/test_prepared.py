"""Statements are prepared on a direct connection, and nothing depends on their staying so."""

import pytest
from django.db import connection

from django_fieldspace.backends.postgresql import operations
from tests.support.callers import refusal
from tests.testapp.models import Folder

pytestmark = [pytest.mark.postgresql, pytest.mark.django_db(transaction=True)]


def run(sql):
    with connection.cursor() as cursor:
        cursor.execute(sql)
        return cursor.fetchall() if cursor.description else None


def prepared_count():
    return run("SELECT count(*) FROM pg_prepared_statements")[0][0]


@pytest.fixture
def warm(ann, settings):
    """A caller whose head, first page and read-back have been prepared."""
    settings.FIELDSPACE = {"FAST_PATHS": True}
    connection.close()
    for _ in range(operations.USES_BEFORE_PREPARING):
        ann.create("/api/folders", name="x")
        ann.data("/api/folders")
    assert prepared_count() == 3
    yield ann
    connection.close()


def test_nothing_is_prepared_with_fast_paths_off(ann, settings):
    settings.FIELDSPACE = {"FAST_PATHS": False}
    connection.close()
    for _ in range(operations.USES_BEFORE_PREPARING):
        ann.create("/api/folders", name="x")
        ann.data("/api/folders")
    assert prepared_count() == 0


def test_prepared_statements_see_new_rows(warm):
    record = warm.create("/api/folders", name="100%")
    assert (record["name"], warm.data("/api/folders")[0]) == ("100%", record)


def test_read_recovers_when_the_session_is_reset(warm):
    run("DEALLOCATE ALL")
    assert [len(warm.data("/api/folders")) for _ in range(5)] == [3] * 5
    assert prepared_count() == 0


def test_write_that_meets_a_reset_session_is_undone_and_can_be_retried(warm):
    run("DEALLOCATE ALL")
    refusal(warm.send("POST", "/api/folders", {"name": "once"}), 503)
    warm.create("/api/folders", name="once")
    assert Folder.objects.filter(name="once").count() == 1


def test_change_to_a_results_type_is_survived():
    connection.close()
    run("CREATE TEMPORARY TABLE altered AS SELECT 'a'::varchar(5) AS name")
    for _ in range(operations.USES_BEFORE_PREPARING):
        operations.fetch_prepared(connection, "SELECT name FROM altered", ())
    assert prepared_count() == 1
    run("ALTER TABLE altered ALTER name TYPE text")
    assert operations.fetch_prepared(connection, "SELECT name FROM altered", ()) == [("a",)]
    connection.close()


def test_clients_cannot_fill_a_session_with_statements(warm, monkeypatch):
    monkeypatch.setattr(operations, "MOST_STATEMENTS", 5)
    for size in [*range(1, 8)] * operations.USES_BEFORE_PREPARING:
        assert len(warm.data(f"/api/folders?_limit={size}")) == min(size, 3)
    assert prepared_count() == 5
