import pytest
from django.contrib.auth.models import User

from tests.support.gpodder import App


@pytest.fixture(autouse=True)
def _urls(settings):
    settings.ROOT_URLCONF = "tests.contrib.gpodder.urls"


@pytest.fixture
def configure(settings):
    def configure(**values):
        settings.FIELDSPACE = {"GPODDER": values}

    return configure


@pytest.fixture
def app(db):
    User.objects.create_user("ann", password="secret")
    return App("ann")


@pytest.fixture
def other(db):
    User.objects.create_user("bob", password="secret")
    return App("bob")
