import pytest
from django.contrib.auth.models import User

from django_fieldspace.contrib.gpodder import subscriptions
from django_fieldspace.contrib.gpodder.models import Client, Event, Subscription, Tally
from tests.support.gpodder import FEED, App, event
from tests.support.threads import Session, in_parallel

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


def test_simultaneous_copies_of_a_subscription_are_stored_once(app):
    replies = in_parallel(*[lambda: App("ann").subscribe(FEED).status_code] * 4)
    assert (replies, Subscription.objects.count()) == ([200] * 4, 1)


def test_simultaneous_downloads_share_a_timestamp_that_misses_nothing(app):
    app.upload(event(0))
    replies = in_parallel(*[lambda: App("ann").actions()] * 4)
    app.upload(event(1))
    for reply in replies:
        assert [item["episode"] for item in app.actions(since=reply["timestamp"] + 1)["actions"]] == [
            event(1)["episode"]
        ]


@pytest.mark.postgresql
def test_subscription_committed_during_an_upload_is_not_passed(app, monkeypatch):
    user = User.objects.get()
    late = "https://example.org/late.xml"
    check_quota = subscriptions._check_quota
    app.changes()
    with Session() as slow:
        slow.begin()
        slow.run(lambda: Subscription.objects.create(user=user, url=late))

        def commit_meanwhile(*counts):
            slow.commit().result(20)
            check_quota(*counts)

        monkeypatch.setattr(subscriptions, "_check_quota", commit_meanwhile)
        since = app.subscribe(FEED).json()["timestamp"]
    assert app.changes(since + 1)["add"] == [late, FEED]
