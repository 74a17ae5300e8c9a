import pytest

from tests.paths.api import VIEWSETS
from tests.paths.models import Comment, Project, Reminder, Task
from tests.support.stamping import MODES, stamping


@pytest.fixture(autouse=True)
def urls(mount_all):
    mount_all(**VIEWSETS)


@pytest.fixture(params=MODES)
def mode(request, transactional_db):
    with stamping(request.param, Project, Task, Comment, Reminder):
        yield request.param
