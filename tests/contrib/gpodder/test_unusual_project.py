import pytest

from tests.support.servers import manage

pytestmark = pytest.mark.slow

PROJECT = "tests.contrib.gpodder.unusual"


def test_custom_user_naive_times_atomic_requests_and_a_url_prefix(database_url):
    code = f"from {PROJECT}.scenario import run; run()"
    done = manage(database_url, "shell", "-v", "0", "-c", code, DJANGO_SETTINGS_MODULE=f"{PROJECT}.settings")
    assert done.stdout.endswith("finished\n")
    assert done.stderr == ""
