"""What earlier requests left is freed before a large body or page is loaded."""

import contextlib
import gc
import threading
import weakref

import pytest

from django_fieldspace.models import documents, garbage
from django_fieldspace.query import expressions
from tests.testapp.api import viewset_for
from tests.testapp.models import Note


class Cycle:
    def __init__(self):
        self.itself = self


@pytest.fixture(autouse=True)
def no_automatic_collections():
    gc.disable()
    yield
    gc.enable()


@contextlib.contextmanager
def another_thread_collecting():
    """It stays in a finalizer until the event that this yields is set."""
    inside, may_finish = threading.Event(), threading.Event()

    class Slow(Cycle):
        def __del__(self):
            inside.set()
            may_finish.wait(60)

    Slow()
    thread = threading.Thread(target=gc.collect, args=[0])
    thread.start()
    try:
        assert inside.wait(60)
        yield may_finish
    finally:
        may_finish.set()
        thread.join()


@pytest.mark.parametrize("large", ["body", "page"])
def test_leftovers_are_freed_although_another_thread_is_collecting(ann, mount, monkeypatch, large):
    url = mount(viewset_for(Note, ["text"]))
    if large == "page":
        Note.objects.create(owner=ann.user, text="x" * (expressions.HEAVY_BYTES + 1))
    collect = gc.collect
    with another_thread_collecting() as may_finish:
        leftover = weakref.ref(Cycle())

        def collect_and_let_the_other_finish():
            collect()
            may_finish.set()

        monkeypatch.setattr(gc, "collect", collect_and_let_the_other_finish)
        if large == "page":
            assert len(ann.data(url)) == 1
        else:
            ann.create(url, text="x" * (documents.LARGE + 1))
        assert leftover() is None


def test_a_stuck_finalizer_does_not_hold_a_request_for_good(monkeypatch):
    monkeypatch.setattr(garbage, "PAUSE_SECONDS", 0)
    with another_thread_collecting():
        leftover = weakref.ref(Cycle())
        garbage.collect()
        assert leftover() is not None
