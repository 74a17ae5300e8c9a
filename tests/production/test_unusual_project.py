"""The record API with a UUID user key, no time zones, ATOMIC_REQUESTS, server-side binding and other DRF settings."""

import pytest

from tests.support.servers import manage

pytestmark = pytest.mark.slow


def test_core_works_there(database_url):
    options = {"DJANGO_SETTINGS_MODULE": "tests.production.unusual.settings"}
    manage(database_url, "migrate", "--run-syncdb", **options)
    done = manage(database_url, "shell", "-v", "0", "-c", "import tests.production.unusual.scenario", **options)
    assert done.stdout == "exact\n"
