"""All that differs between databases is inside `backends/`."""

import re
from pathlib import Path

import pytest
from django.db import NotSupportedError, OperationalError, ProgrammingError, connection

import django_fieldspace
from django_fieldspace import backends
from django_fieldspace.backends.features import DatabaseFeatures
from tests.testapp.models import Folder

PACKAGE = Path(django_fieldspace.__file__).parent
ASKS_FOR_A_VENDOR = re.compile(
    r"""\.vendor\b|["'](sqlite|postgresql)["']|\bas_(sqlite|postgresql)\b|(import|from) (sqlite3|psycopg)"""
    r"|backends\.(sqlite|postgresql)|\bpg_\w+"
)


def test_only_backends_ask_for_a_vendor():
    sources = [path for path in PACKAGE.rglob("*.py") if not path.is_relative_to(PACKAGE / "backends")]
    asking = {path.relative_to(PACKAGE).as_posix() for path in sources if ASKS_FOR_A_VENDOR.search(path.read_text())}
    assert asking == set()


def test_each_backend_has_the_same_files():
    names = [{path.name for path in (PACKAGE / "backends" / vendor).glob("*.py")} for vendor in backends.OPERATIONS]
    assert "tracker.py" in names[0]
    assert names[0] == names[1]


def test_another_database_has_no_features_and_needs_no_setting_up(monkeypatch):
    monkeypatch.setattr(connection, "vendor", "mysql")
    operations = backends.operations_for("default")
    assert operations.features == DatabaseFeatures()
    backends.prepare_connection(connection)
    assert operations.table_context("any") is None
    assert [*operations.settings_problems(), *operations.deployment_problems()] == []
    with pytest.raises(NotSupportedError, match="Matching a pattern"):
        operations.like_sql(("name", ()), ["a"])


@pytest.mark.django_db(transaction=True)
def test_mistake_in_sql_is_not_taken_for_an_outage():
    with pytest.raises((OperationalError, ProgrammingError)) as caught:
        connection.cursor().execute("SELECT * FROM nowhere")
    assert not backends.is_unavailable(caught.value)
    assert not backends.is_too_complex(caught.value)
    assert backends.is_unavailable(OperationalError("database is locked"))


@pytest.mark.django_db(transaction=True)
def test_snapshot_is_refused_inside_another_transaction():
    operations = backends.operations_for("default")
    with operations.snapshot() as outer, operations.snapshot() as inner:
        assert (outer, inner, Folder.objects.count()) == (True, False, 0)
