import pytest

from tests.rules.api import FIELDS, VIEWSETS
from tests.support.stamping import MODES, stamping


@pytest.fixture(autouse=True)
def urls(mount_all):
    mount_all(**VIEWSETS)


@pytest.fixture(params=MODES)
def mode(request, transactional_db):
    with stamping(request.param, *FIELDS):
        yield request.param
