import gc
import os
import sys
import types
import uuid
from pathlib import Path

import pytest
from django.conf import settings as django_settings
from django.contrib.auth.models import User
from django.core.signals import setting_changed
from django.dispatch import receiver
from django.urls import include, path
from django.utils import translation
from hypothesis import HealthCheck
from hypothesis import settings as hypothesis_settings

from django_fieldspace.contrib.kinto.urls import kinto_urls
from django_fieldspace.routers import FieldSpaceRouter
from tests.support.callers import Caller
from tests.support.repeats import FAST_PATHS_SETTING, SEED

pytest_plugins = ["tests.support.servers", "tests.support.flushing", "tests.support.following"]

hypothesis_settings.register_profile(
    "seeded", derandomize=not SEED, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
hypothesis_settings.load_profile("seeded")


@receiver(setting_changed)
def keep_fast_paths_off(setting, value, enter, **kwargs):
    if setting == "FIELDSPACE" and enter and isinstance(value, dict) and FAST_PATHS_SETTING:
        django_settings.FIELDSPACE = FAST_PATHS_SETTING | value


@pytest.hookimpl(tryfirst=True)
def pytest_configure(config):
    if SEED:
        config.option.hypothesis_seed = SEED
    # xdist would begin with the files that have most tests, and leave the slowest to the end.
    config.option.loadscopereorder = False


def pytest_itemcollected(item):
    if "server" in item.fixturenames:
        item.add_marker(pytest.mark.slow)
    if hasattr(item, "callspec") and "seed" in item.callspec.params:
        item.callspec.params["seed"] += SEED


def pytest_collection_modifyitems(config, items):
    other = "sqlite" if "postgresql" in django_settings.DATABASES["default"]["ENGINE"] else "postgresql"
    config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker(other)])
    items[:] = [item for item in items if not item.get_closest_marker(other)]
    if hasattr(config, "workerinput"):
        # Files with slow tests go first, so that the workers finish together.
        slow_files = {item.path for item in items if item.get_closest_marker("slow")}
        items.sort(key=lambda item: item.path not in slow_files)


def pytest_collection_finish():
    """Spare the garbage collector from walking every imported module and collected test again and again."""
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def default_language():
    """LocaleMiddleware leaves its language active in the test client's thread, and cursors depend on it."""
    translation.deactivate()


@pytest.fixture
def ann(db):
    return Caller(User.objects.create_user("ann", password="secret"))


@pytest.fixture
def bob(db):
    return Caller(User.objects.create_user("bob", password="secret"))


@pytest.fixture
def root(db):
    return Caller(User.objects.create_superuser("root", password="secret"))


@pytest.fixture
def use_urls(settings, monkeypatch):
    def use_urls(mounts):
        module = types.ModuleType(f"urls_{uuid.uuid4().hex}")
        module.urlpatterns = [path(prefix, include(urls)) for prefix, urls in mounts.items()]
        monkeypatch.setitem(sys.modules, module.__name__, module)
        settings.ROOT_URLCONF = module.__name__

    return use_urls


@pytest.fixture
def mount(use_urls):
    """Serve a viewset of the test's own at /api/things."""

    def mount(viewset, prefix="api/"):
        router = FieldSpaceRouter()
        router.register("things", viewset, "thing")
        use_urls({prefix: router.urls})
        return f"/{prefix}things"

    return mount


@pytest.fixture
def mount_all(use_urls):
    """Serve viewsets by name on one router, at /api/ and on the Kinto mount."""

    def mount_all(**viewsets):
        router = FieldSpaceRouter()
        for name, viewset in viewsets.items():
            router.register(name, viewset, name)
        use_urls({"api/": router.urls, "v1/": kinto_urls(router)})

    return mount_all


@pytest.fixture(scope="session")
def third_party_data():
    """The folder of ICAR and FieldSpace schemas and samples, in `icar/` and `fieldspace/`."""
    if not (folder := os.environ.get("FIELDSPACE_TEST_DATA")):
        pytest.skip("FIELDSPACE_TEST_DATA is not set.")
    assert Path(folder).is_dir(), f"FIELDSPACE_TEST_DATA names {folder}, which is not a folder."
    return Path(folder)
