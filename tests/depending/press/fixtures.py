import pytest
from django.contrib.contenttypes.models import ContentType

from tests.depending.press.clients import Clients
from tests.depending.press.models import SYNCED
from tests.support.stamping import MODES, stamping


@pytest.fixture(scope="module", params=MODES)
def mode(request, django_db_setup, django_db_blocker):
    with stamping(request.param, *SYNCED, unblock=django_db_blocker.unblock):
        yield request.param


@pytest.fixture(autouse=True)
def fresh_content_types():
    """A test's rollback takes the content types that it made, and leaves them in Django's cache."""
    ContentType.objects.clear_cache()


@pytest.fixture
def clients(mode, transactional_db, ann):
    return Clients(ann)
