import pytest

from tests.support.icar import DATASETS, Scripted, serving


@pytest.fixture(autouse=True)
def configure(settings):
    def configure(**icar):
        settings.FIELDSPACE = {"ICAR": {"SOURCE": "test", "DATASETS": DATASETS, **icar}}

    settings.ROOT_URLCONF = "tests.contrib.icar.urls"
    configure()
    return configure


@pytest.fixture
def remote():
    with serving(Scripted()) as server:
        yield server


@pytest.fixture
def stranger():
    with serving(Scripted()) as server:
        yield server
