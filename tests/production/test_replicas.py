"""A primary and a replica that lags: a PostgreSQL standby, or an old copy of an SQLite file."""

import contextlib

import pytest
from django.db import connection

from tests.support.servers import manage
from tests.support.services import PostgreSQL, own_postgresql, service_folder

pytestmark = pytest.mark.slow


@contextlib.contextmanager
def standby_of(primary):
    with service_folder() as folder:
        standby = PostgreSQL(folder, {})
        standby.run("pg_basebackup", "-d", primary.url, "--write-recovery-conf", "--no-sync", "--checkpoint=fast")
        try:
            standby.start()
            yield standby
        finally:
            standby.crash(check=False)


def test_records_and_principals_come_from_the_primary_and_a_failover_is_a_resync(tmp_path):
    with contextlib.ExitStack() as stack:
        urls = [f"sqlite:///{tmp_path / name}" for name in ("primary", "replica")]
        if connection.vendor == "postgresql":
            primary = stack.enter_context(own_postgresql())
            urls = [primary.url, stack.enter_context(standby_of(primary)).url]
        options = {"DJANGO_SETTINGS_MODULE": "tests.production.replicated.settings", "REPLICA_URL": urls[1]}
        manage(urls[0], "migrate", "--run-syncdb", **options)
        done = manage(urls[0], "shell", "-v", "0", "-c", "import tests.production.replicated.scenario", **options)
    assert done.stdout == "exact\n"
