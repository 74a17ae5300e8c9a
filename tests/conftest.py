import json
import os
import sys
import types
from pathlib import Path

import pytest
from django.conf import settings as django_settings
from django.contrib.auth.models import Group, User
from django.contrib.contenttypes.management import create_contenttypes
from django.contrib.contenttypes.models import ContentType
from django.db.models.signals import post_migrate
from django.test import Client
from django.urls import include, path
from hypothesis import HealthCheck
from hypothesis import settings as hypothesis_settings

from django_fieldspace.routers import FieldSpaceRouter

pytest_plugins = ["tests.servers"]

hypothesis_settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
hypothesis_settings.load_profile("seeded")


def pytest_collection_modifyitems(config, items):
    other = "sqlite" if "postgresql" in django_settings.DATABASES["default"]["ENGINE"] else "postgresql"
    config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker(other)])
    items[:] = [item for item in items if not item.get_closest_marker(other)]


class Caller(Client):
    """A test client that is logged in and sends records."""

    def __init__(self, user=None, **defaults):
        super().__init__(**defaults)
        self.user = user
        if user:
            self.force_login(user)

    def send(self, method, url, data=None, *, body=None, content_type="application/json", **headers):
        body = {"data": data} if data is not None else body
        raw = body if isinstance(body, bytes | str) else "" if body is None else json.dumps(body)
        headers = {name.replace("_", "-"): value for name, value in headers.items()}
        return self.generic(method, url, raw, content_type=content_type, headers=headers)

    def create(self, url, **data):
        response = self.send("POST", url, data)
        assert response.status_code == 201, response.content
        return response.json()["data"]

    def data(self, url):
        response = self.get(url)
        assert response.status_code == 200, response.content
        return response.json()["data"]

    def walk(self, url):
        """Every page's response, following Next-Page."""
        pages = []
        while url:
            pages.append(response := self.get(url))
            assert response.status_code == 200, response.content
            assert len(pages) < 500
            url = response.headers.get("Next-Page")
        return pages

    def everything(self, url):
        return [record for page in self.walk(url) for record in page.json()["data"]]

    def join(self, *teams):
        self.user.groups.set(Group.objects.get_or_create(name=team)[0] for team in teams)


def refusal(response, status):
    """The error in a response, which must have this status and the envelope."""
    assert response.status_code == status, response.content
    assert response["Content-Type"] == "application/json; charset=utf-8"
    assert list(response.json()) == ["error"]
    assert list(response.json()["error"]) == ["code", "message", "details"]
    return response.json()["error"]


def ids(records):
    return [record["id"] for record in records]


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
def mount(settings, monkeypatch):
    """Serve a viewset of the test's own at /api/things."""

    def mount(viewset, prefix="api/"):
        router = FieldSpaceRouter()
        router.register("things", viewset, "thing")
        module = types.ModuleType(f"urls_{id(router)}")
        module.urlpatterns = [path(prefix, include(router.urls))]
        monkeypatch.setitem(sys.modules, module.__name__, module)
        settings.ROOT_URLCONF = module.__name__
        return f"/{prefix}things"

    return mount


@pytest.fixture(scope="session")
def third_party_data():
    """The folder of ICAR and FieldSpace schemas and samples, in `icar/` and `fieldspace/`."""
    if not (folder := os.environ.get("FIELDSPACE_TEST_DATA")):
        pytest.skip("FIELDSPACE_TEST_DATA is not set.")
    assert Path(folder).is_dir(), f"FIELDSPACE_TEST_DATA names {folder}, which is not a folder."
    return Path(folder)


@pytest.fixture(scope="session")
def django_db_setup(django_db_setup):
    """Permissions are made once. Making them again after each flush would double the suite's time."""
    post_migrate.disconnect(dispatch_uid="django.contrib.auth.management.create_permissions")
    post_migrate.disconnect(create_contenttypes)
    post_migrate.connect(lambda **kwargs: ContentType.objects.clear_cache(), weak=False)
