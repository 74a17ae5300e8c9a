import pytest
from django.contrib.auth.models import User

from django_fieldspace.contrib.gpodder.models import Client, Event, Tally
from tests.contrib.gpodder.conftest import FEED, App, event
from tests.threads import Session, in_parallel

pytestmark = pytest.mark.django_db(transaction=True)


@pytest.mark.postgresql
def test_late_commit_reaches_next_poll(app):
    user = User.objects.get()
    with Session() as slow:
        slow.begin()
        slow.run(lambda: Event.objects.create(user=user, action="play", occurred=0, podcast=FEED, episode="late"))
        app.upload(event())
        first = app.device("phone")
        slow.commit().result()
    assert first["events"] == [event()]
    assert [item["episode"] for item in app.since(first["timestamp"])["events"]] == ["late"]
    assert [item["episode"] for item in app.device("phone")["events"]] == ["late"]


def test_simultaneous_copies_of_an_upload_are_stored_once(app):
    sent = [event(n, device=f"device-{n % 7}") for n in range(300)]
    in_parallel(*[lambda step=step: App("ann").upload(*sent[::step]) for step in (1, -1, 1, -1)])
    assert app.since()["events"] in (sent, sent[::-1])


def test_simultaneous_polls_of_one_device_share_no_event(app):
    for number in range(5):
        app.upload(event(number))
        replies = in_parallel(*[lambda: App("ann").device("phone")["events"]] * 4)
        assert sorted(replies, key=len) == [[], [], [], [event(number)]]


@pytest.mark.parametrize("registered", [True, False])
def test_simultaneous_violations_are_all_counted(app, other, registered):
    key = Client.objects.create(name="Podder").key if registered else None

    def offend(name):
        return [App(name, key=key).send([]).status_code for _ in range(5)]

    assert in_parallel(*[lambda name=name: offend(name) for name in ("ann", "bob") * 2]) == [[400] * 5] * 4
    assert list(Tally.objects.values_list("count", flat=True)) == [10, 10]
