import pytest

from tests.keys.api import VIEWSETS
from tests.keys.models import Board, Card, Cover, Label
from tests.support.stamping import MODES, stamping


@pytest.fixture(autouse=True)
def urls(mount_all):
    mount_all(**VIEWSETS)


@pytest.fixture(params=MODES)
def mode(request, transactional_db):
    with stamping(request.param, Board, Label, Card, Cover):
        yield request.param


@pytest.fixture
def board(ann):
    return Board.objects.create(owner=ann.user, name="Plans")


@pytest.fixture
def cards(board):
    """Each has the other's primary key as its number."""
    first = Card.objects.create(pk=900_001, number=900_002, board=board, title="first")
    second = Card.objects.create(pk=900_002, number=900_001, board=board, title="second", after=first)
    return first, second
